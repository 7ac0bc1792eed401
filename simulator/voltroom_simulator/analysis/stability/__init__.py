"""Voltage stability in a run: indices, the load margin, and the effect of PV on losses."""
