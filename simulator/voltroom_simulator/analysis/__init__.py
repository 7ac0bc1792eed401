"""What is computed from solved states: alarms, totals, stability, harmonics and hunting."""
