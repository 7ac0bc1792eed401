"""Shipping the journal to InfluxDB."""
