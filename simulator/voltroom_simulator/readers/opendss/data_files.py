"""Files of numbers that the engine reads itself, such as a load shape's."""

import re
import shutil
from pathlib import Path

from voltroom_simulator.readers.tables.text import opening_bytes, read_text

_ENDS_A_VALUE = re.compile(r"""['")\]}]""")
_BINARY_PROPERTIES = ("sngfile", "dblfile")


class DataFiles:
    """The engine takes no byte-order mark, nor a path such as `Feeder (1)`. It gets a copy then."""

    def __init__(self, engine_folder: Path, max_bytes: int) -> None:
        self._folder, self._max_bytes = engine_folder, max_bytes
        self._copies: dict[Path, str] = {}

    def name_for_the_engine(self, path: Path, property_name: str) -> str:
        opening = opening_bytes(path, self._max_bytes)
        is_binary = property_name.lower().startswith(_BINARY_PROPERTIES)
        needs_decoding = not is_binary and (not opening.isascii() or b"\0" in opening)
        if not needs_decoding and not _ENDS_A_VALUE.search(str(path)):
            return str(path)
        if path not in self._copies:
            name = f"copy{len(self._copies)}-{_ENDS_A_VALUE.sub('_', path.name)}"
            if needs_decoding:
                (self._folder / name).write_text(read_text(path, self._max_bytes), "utf-8")
            else:
                shutil.copyfile(path, self._folder / name)
            self._copies[path] = name
        return self._copies[path]
