"""What watches each state, and raises alarms."""
