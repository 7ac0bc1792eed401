"""Networks saved by pandapower.to_json, read as plain data."""
