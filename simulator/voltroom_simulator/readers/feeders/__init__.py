"""Feeders: the network, the built-in ones, and readers of users' files."""
