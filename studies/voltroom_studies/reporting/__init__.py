"""What the studies' results and reports have in common."""
