"""Volt-var and volt-watt type tests, after IEEE 1547.1."""
