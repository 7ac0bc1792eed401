"""What every service shows of itself: its health, its metrics and its log."""
