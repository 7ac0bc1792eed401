"""Serving registers over TCP and RTU."""
