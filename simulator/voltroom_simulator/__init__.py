"""The physics: feeders, power flow, PV, loads, inverters and weather."""
