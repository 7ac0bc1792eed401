"""SunSpec information models as registers. Server and client share this."""
