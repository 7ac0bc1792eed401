"""What each unit id holds: an inverter, or the feeder."""
