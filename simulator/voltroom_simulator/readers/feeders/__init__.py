"""Balanced feeders: the built-in ones, and readers of users' files."""
