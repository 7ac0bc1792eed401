"""The tables of a network saved by `pandapower.to_json`.

The file is read as plain data: the modules and classes that it names are never imported.
"""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from voltroom_simulator.base.errors import InputError

MAX_BYTES = 300_000_000
"""A guard against a wrong file. It is a judgement, since the document is held in memory whole."""


class Element(NamedTuple):
    """One row of a pandapower table."""

    table: str
    key: Any  # its index there
    cells: dict[str, Any]

    def __str__(self) -> str:
        name = self.cells.get("name")
        return f"{self.table} {self.key}" + (f' ("{name[:60]}")' if isinstance(name, str) else "")

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column)
        if isinstance(value, int | float) and abs(value) < 1e15:
            return float(value)
        is_blank = value is None or (isinstance(value, float) and not math.isfinite(value))
        if is_blank and default is not None:
            return default
        raise self.error(f"{column} is {'missing' if is_blank else 'no number'}. Give it one.")

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-9:
            raise self.error(f"{column} is {value:g}, and must be above 0.")
        return value

    def pair(self, real: str, imaginary: str, default: float | None = None) -> complex:
        return complex(self.number(real, default), self.number(imaginary, default))

    def power_kva(self, real: str = "p_mw", reactive: str = "q_mvar") -> complex:
        return 1000 * complex(self.number(real), self.number(reactive, 0.0))

    @property
    def in_service(self) -> bool:
        return bool(self.cells.get("in_service", True))


class Net:
    """The tables of a saved network."""

    def __init__(self, text: str) -> None:
        saved = _parsed(text, "it")
        if isinstance(saved, dict) and saved.get("_class") == "pandapowerNet":
            saved = _parsed(saved.get("_object"), "the network")
        if not isinstance(saved, dict) or not _is_table(saved.get("bus")):
            raise InputError("it is not a network. Save one with pandapower.to_json.")
        self._saved: dict[str, Any] = saved
        self.table_names = [name for name, each in saved.items() if _is_table(each)]
        self.frequency_hz = Element("the", "network", saved).positive("f_hz", 50.0)
        if not 10 <= self.frequency_hz <= 400:
            raise InputError(f"f_hz is {self.frequency_hz:g}, and must be from 10 to 400.")
        options = saved.get("user_pf_options")
        self.has_pi_transformers = isinstance(options, dict) and options.get("trafo_model") == "pi"

    def profile_table(self, name: str) -> tuple[list[str], list[list[Any]]]:
        """Return the columns and rows of one of SimBench's tables of profiles, if it is there."""
        profiles = self._saved.get("profiles")
        saved = profiles.get(name) if isinstance(profiles, dict) else None
        frame = _parsed(saved.get("_object"), name) if saved and _is_table(saved) else None
        parts = [frame.get(part) for part in ("columns", "data")] if isinstance(frame, dict) else []
        if parts and isinstance(parts[0], list) and isinstance(parts[1], list):
            return list(map(str, parts[0])), parts[1]
        return [], []

    def rows(self, table: str) -> Iterator[Element]:
        if table not in self._saved:
            return
        damaged = InputError(f"table {table} is damaged. Save it again with pandapower.to_json.")
        saved = self._saved[table]
        frame = _parsed(saved.get("_object"), f"table {table}") if _is_table(saved) else None
        if not isinstance(frame, dict):
            raise damaged
        if not any(frame.values()):  # empty, however it is oriented
            return
        if not all(isinstance(frame.get(part), list) for part in ("columns", "index", "data")):
            raise damaged
        try:
            for key, row in zip(frame["index"], frame["data"], strict=True):
                yield Element(table, key, dict(zip(frame["columns"], row, strict=True)))
        except (TypeError, ValueError):
            raise damaged from None


def coordinates_of(bus: Element) -> tuple[float, float] | None:
    """Return a bus's position from its GeoJSON, or from an older file's bus_geodata."""
    try:
        geo = _parsed(bus.cells.get("geo"), "geo")
        x, y = map(float, geo["coordinates"][:2] if geo else (bus.cells["x"], bus.cells["y"]))
    except (ValueError, TypeError, LookupError, OverflowError):
        return None
    return (x, y) if math.isfinite(x + y) else None


def _parsed(saved: Any, what: str) -> Any:
    try:
        return json.loads(saved) if isinstance(saved, str) else saved
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} is not valid JSON ({error}). Save it again.") from None


def _is_table(saved: Any) -> bool:
    return isinstance(saved, dict) and saved.get("_class") in ("DataFrame", "GeoDataFrame")
