"""How far a feeder is from voltage collapse."""
