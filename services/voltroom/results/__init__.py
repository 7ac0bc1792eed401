"""Runs for Python: played with no network or read from a journal, and returned as DataFrames."""
