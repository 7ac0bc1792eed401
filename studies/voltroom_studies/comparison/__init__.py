"""The same day under several controllers."""
