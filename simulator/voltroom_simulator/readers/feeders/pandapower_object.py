"""A pandapower network from Python, saved so that it can stand where a file would."""

import hashlib
import re
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any


def is_pandapower(value: Any) -> bool:
    pandapower = sys.modules.get("pandapower")  # a caller who holds a network has imported it
    return pandapower is not None and isinstance(value, pandapower.pandapowerNet)


def saved_copy(net: Any) -> Path:
    """A file of the network as it is now, which lasts as long as this process.

    Other processes can then read it too, as a sweep's workers must.
    """
    text = sys.modules["pandapower"].to_json(net)
    name = re.sub(r"[^\w-]+", "_", str(net.name or ""), flags=re.ASCII).strip("_")[:60] or "network"
    folder = Path(_folder().name, hashlib.sha256(text.encode()).hexdigest()[:16])
    folder.mkdir(exist_ok=True)
    if not (path := folder / f"{name}.json").exists():
        path.write_text(text, encoding="utf-8")
    return path


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="voltroom-")
