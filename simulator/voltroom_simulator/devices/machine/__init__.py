"""Induction and synchronous generators."""
