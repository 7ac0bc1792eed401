"""Loads through the day: shapes, recordings and noise."""
