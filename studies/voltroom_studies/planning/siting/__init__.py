"""Where to put PV."""
