"""SunSpec information models as registers. Server and client share this."""

BASE_ADDRESS, MARKER, END_MODEL = 40_000, b"SunS", 0xFFFF
"""A device's registers start here with the marker. Its models follow, up to this model id."""
