"""Customers' loads."""
