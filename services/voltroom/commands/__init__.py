"""The commands of the CLI: their flags, and how they print."""
