"""Irradiance and air temperature: read from a file, or constant, and replayed."""
