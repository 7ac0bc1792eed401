"""Weather formats whose columns have no names. pvlib reads them into ordinary rows."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.rows import Blocks, Row, row_blocks
from voltroom_simulator.readers.tables.series import MAX_BYTES
from voltroom_simulator.readers.tables.text import opening_bytes, opening_text, read_text

_MAX_BYTES = 200_000_000
"""A guard against a wrong file. It is a judgement, since pvlib holds these in memory whole."""


def publisher_blocks(path: Path) -> Blocks | None:
    """Return an EPW, SURFRAD or TMY2 file as a table with a header, or None for another format."""
    if opening_bytes(path, MAX_BYTES).startswith((b"PK", b"\xd0\xcf")):
        return None
    opening = opening_text(path, MAX_BYTES)
    for kind, signature, read in _FORMATS:
        if re.match(signature, opening):
            return iter([_through_pvlib(path, kind, read)])
    return None


def _through_pvlib(path: Path, kind: str, read: Callable[[Any, str], list[Row]]) -> list[Row]:
    from pvlib import iotools

    text = _epw_text(path) if kind == "EPW" else read_text(path, _MAX_BYTES)
    # pvlib opens a path in the system's encoding, so it gets a plain copy.
    lines = [line for line in text.splitlines() if line.strip(" \t,")]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "weather"
        copy.write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")
        try:
            return read(iotools, str(copy))
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
            cause = str(error).strip().split("\n")[0][:100]
            raise InputError(
                f"{path.name} starts like {kind} but is damaged ({cause}). Fetch it again."
            ) from None


def _epw_text(path: Path) -> str:
    """Return an EPW file's text with commas and decimal points, even if a spreadsheet saved it."""
    rows = (row for block in row_blocks(path, _MAX_BYTES) for row in block)
    return "\n".join(
        ",".join(cell.strip().replace(",", ".").replace('"', "") for cell in row).rstrip(",")
        for row in rows
    )


def _table(site: dict[str, Any], columns: dict[str, Any]) -> list[Row]:
    """Return the rows of pvlib's columns, below rows that state the site and its time zone."""
    rows = [[f"{key}: {site[key]}"] for key in ("latitude", "longitude", "TZ")]
    records = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [*rows, list(columns), *([*map(str, row)] for row in records)]


def _irradiances(frame: Any, *names: str) -> dict[str, Any]:
    return {f"{name.lower()} (W/m2)": frame[name] for name in names}


def _epw(iotools: Any, path: str) -> list[Row]:
    frame, site = iotools.read_epw(path)
    # Hours count from 1. An hourly file writes 0 or 60 for the minute, meaning the same.
    minutes = frame["minute"] if frame["minute"].nunique() > 1 else 60
    columns = dict(frame[["year", "month", "day"]])
    columns["hour ending"] = frame["hour"] - 1 + minutes / 60
    columns |= _irradiances(frame, "ghi", "dni", "dhi") | {"temp_air (C)": frame["temp_air"]}
    return _table(site, columns)


def _surfrad(iotools: Any, path: str) -> list[Row]:
    frame, site = iotools.read_surfrad(path)
    columns = {"time": frame.index.strftime("%Y-%m-%d %H:%M")}
    columns["dw_solar ghi (W/m2)"] = frame["ghi"]  # the publisher's name and pvlib's
    columns |= _irradiances(frame, "dni", "dhi") | {"temp_air (C)": frame["temp_air"]}
    # Every station is in the west, whichever sign the file has.
    return _table(site | {"longitude": -abs(site["longitude"]), "TZ": 0}, columns)


def _tmy2(iotools: Any, path: str) -> list[Row]:
    frame, site = iotools.read_tmy2(path)
    columns = {"year": frame["year"] + 1900, "month": frame["month"], "day": frame["day"]}
    columns["hour ending"] = frame["hour"]
    columns |= _irradiances(frame, "GHI", "DNI", "DHI") | {"temp_air (C)": frame["DryBulb"] / 10}
    return _table(site, columns)


_FORMATS = (
    ("EPW", r'(?s)\s*"?LOCATION"?[,;\t].*\n"?DATA PERIODS', _epw),
    ("SURFRAD", r"\s*.*\n\s*-?[\d.]+\s+-?[\d.]+\s+\d+\s+m\s+version\s+\d", _surfrad),
    ("TMY2", r"\s*\d{5} .{22} [A-Z]{2} +-?\d+ [NS] +\d+ +\d+ [EW] ", _tmy2),
)
