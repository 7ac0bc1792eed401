"""Inverters: what they are told, and how they answer their terminal voltage."""
