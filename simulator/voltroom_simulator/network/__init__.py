"""The feeder: its buses, branches, terminals and switching."""
