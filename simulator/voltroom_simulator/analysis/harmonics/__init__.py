"""Harmonic currents, and the voltages that they cause."""
