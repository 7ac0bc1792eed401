"""Studies of voltage stability, machines, transients and harmonics."""
