"""Unbalanced feeders, solved by the OpenDSS engine."""
