"""A planner's questions: where to put PV, how much, and in which mode."""
