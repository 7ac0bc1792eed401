"""Inverters: their response to commands and to their terminal voltage, and their protection."""
