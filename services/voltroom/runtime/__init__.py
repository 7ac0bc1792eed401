"""Putting services together in one process."""
