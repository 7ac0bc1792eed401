"""Offline work on the same physics and laws that run live."""
