"""Readers of users' files: tables, weather, load profiles and feeders."""
