"""The file's tables. The modules and classes that it names are only ever text here."""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from voltroom_simulator.base.errors import InputError

MAX_BYTES = 300_000_000


class Element(NamedTuple):
    """One row of a table."""

    table: str
    key: Any  # its index there
    cells: dict[str, Any]

    def __str__(self) -> str:
        name = self.cells.get("name")
        return f"{self.table} {self.key}" + (f' ("{name[:60]}")' if isinstance(name, str) else "")

    def fault(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column)
        if isinstance(value, int | float) and abs(value) < 1e15:
            return float(value)
        is_blank = value is None or (isinstance(value, float) and not math.isfinite(value))
        if is_blank and default is not None:
            return default
        raise self.fault(f"{column} is {'missing' if is_blank else 'no number'}. Give it one.")

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-9:
            raise self.fault(f"{column} is {value:g}, and must be above 0.")
        return value

    def power_kva(self, real: str = "p_mw", reactive: str = "q_mvar") -> complex:
        return 1000 * complex(self.number(real), self.number(reactive, 0.0))

    @property
    def in_service(self) -> bool:
        return bool(self.cells.get("in_service", True))


class Net:
    def __init__(self, text: str) -> None:
        saved = _parsed(text, "it")
        if isinstance(saved, dict) and saved.get("_class") == "pandapowerNet":
            saved = _parsed(saved.get("_object"), "the network")
        if not isinstance(saved, dict) or not _is_table(saved.get("bus")):
            raise InputError("it is not a network. Save one with pandapower.to_json.")
        self._saved: dict[str, Any] = saved
        self.frequency_hz = Element("the", "network", saved).positive("f_hz", 50.0)
        options = saved.get("user_pf_options")
        self.has_pi_transformers = isinstance(options, dict) and options.get("trafo_model") == "pi"

    @property
    def table_names(self) -> list[str]:
        return [name for name, saved in self._saved.items() if _is_table(saved)]

    def count(self, table: str) -> int:
        return len(self._split(table)[1])

    def rows(self, table: str) -> Iterator[Element]:
        columns, keys, rows = self._split(table)
        try:
            for key, row in zip(keys, rows, strict=True):
                yield Element(table, key, dict(zip(columns, row, strict=True)))
        except (TypeError, ValueError):
            raise _damaged(table) from None

    def _split(self, table: str) -> list[list[Any]]:
        if table not in self._saved:
            return [[], [], []]
        if not _is_table(self._saved[table]):
            raise _damaged(table)
        frame = _parsed(self._saved[table].get("_object"), f"table {table}")
        if not isinstance(frame, dict):
            raise _damaged(table)
        if not any(frame.values()):  # empty, however it is oriented
            return [[], [], []]
        parts: list[Any] = [frame.get(part) for part in ("columns", "index", "data")]
        if not all(isinstance(part, list) for part in parts):
            raise _damaged(table)
        return parts


def point_of(bus: Element) -> tuple[float, float] | None:
    """From GeoJSON, or from the columns of an older file's bus_geodata."""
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


def _damaged(table: str) -> InputError:
    return InputError(f"table {table} is damaged. Save it again with pandapower.to_json.")
