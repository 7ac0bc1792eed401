"""Scenarios: their format, their files, and the model that they describe."""
