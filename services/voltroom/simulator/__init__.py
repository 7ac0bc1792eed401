"""The simulator as a service: its clock, its topics, an operator's actions and its checkpoint."""
