"""Where the journal is kept, unless a command or a caller says otherwise."""

from pathlib import Path

DEFAULT_DATA_DIR = Path("voltroom-data")
DATA_DIR_VARIABLE = "VOLTROOM_DATA_DIR"
