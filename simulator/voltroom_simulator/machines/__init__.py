"""Induction and synchronous generators, at rest and in motion."""
