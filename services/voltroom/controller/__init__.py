"""A built-in controller as a service."""
