"""Balanced power flow, and the voltage sensitivities that follow from it."""
