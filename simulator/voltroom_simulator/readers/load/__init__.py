"""The load through the day: its settings, built-in shapes and recorded profiles."""
