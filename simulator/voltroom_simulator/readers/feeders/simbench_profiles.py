"""The profiles that SimBench keeps in a pandapower network: factors on each element's power."""

from contextlib import suppress
from datetime import date, datetime
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.base.checked import errors_in
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.network.load_shapes import Shape
from voltroom_simulator.readers.feeders.pandapower_json import MAX_BYTES, Element, Net
from voltroom_simulator.readers.tables.text import read_text

_TABLES_FOR = {"load": ("load",), "storage": ("storage",), "sgen": ("renewables", "powerplants")}
_MOST_VALUES = 2_000_000  # of a profile: over fifty years of quarter hours


class Profiles:
    """A network's profiles. A load has one column for P and one for Q, and others one for both."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self._tables: dict[str, _Table] = {}
        self._shapes: dict[tuple[str, str], Shape | None] = {}

    def shape_of(self, element: Element) -> Shape | None:
        """Return the shape that the element's `profile` names, if the network holds it."""
        key = element.table, str(element.cells.get("profile"))
        if key not in self._shapes:
            shapes = (self.table(each).shape(key[1]) for each in _TABLES_FOR[element.table])
            self._shapes[key] = next(filter(None, shapes), None)
        return self._shapes[key]

    def table(self, name: str) -> "_Table":
        if name not in self._tables:
            self._tables[name] = _Table(name, *self._net.profile_table(name))
        return self._tables[name]


class _Table:
    """One table of profiles. Its times are local, so an hour may be missing or come twice."""

    def __init__(self, name: str, columns: list[str], rows: list[list[Any]]) -> None:
        self._name, self._rows = name, rows
        self.columns = columns if rows else []

    def shape(self, profile: str) -> Shape | None:
        column = f"{profile}_pload" if f"{profile}_pload" in self.columns else profile
        if column not in self.columns:
            return None
        p = self.factors(column)
        q = self.factors(f"{profile}_qload") if f"{profile}_qload" in self.columns else p
        rows, interval_s, first_day = self._even_times
        return Shape(p[rows], q[rows], interval_s, first_day)

    @cached_property
    def _even_times(self) -> tuple[IntArray, float, date]:
        """The row that holds in each interval from the first midnight; the interval; the day."""
        midnight = self.times[0].astype("datetime64[D]")
        since_s = np.maximum.accumulate((self.times - midnight).astype(np.int64))
        interval_s = float(np.median(np.diff(since_s))) if len(since_s) > 1 else 0.0
        if not 0 <= since_s[-1] < _MOST_VALUES * interval_s:
            raise InputError(f"the times of profiles.{self._name} do not rise evenly.")
        starts_s = np.arange(0, since_s[-1] + 1, interval_s)
        latest_s = since_s[np.maximum(np.searchsorted(since_s, starts_s, "right") - 1, 0)]
        return np.searchsorted(since_s, latest_s), interval_s, midnight.item()

    def factors(self, column: str) -> FloatArray:
        place = self.columns.index(column)
        with suppress(TypeError, ValueError, LookupError):
            if np.isfinite(values := np.array([row[place] for row in self._rows], float)).all():
                return values
        raise InputError(f"profile {column} has a value that is missing or is no number.")

    @cached_property
    def times(self) -> Any:
        try:
            place = self.columns.index("time")
            return np.array([_time(row[place]) for row in self._rows], "datetime64[s]")
        except (TypeError, ValueError, LookupError, OverflowError):
            raise InputError(
                f"profiles.{self._name} needs a column of times such as 06.06.2016 00:15."
            ) from None


def _time(saved: Any) -> Any:
    """Read SimBench's own text, or ISO text or milliseconds, as pandas saves parsed times."""
    if not isinstance(saved, str):
        return np.datetime64(int(saved) // 1000, "s")
    if saved[2:3] == ".":
        saved = f"{saved[6:10]}-{saved[3:5]}-{saved[:2]}{saved[10:]}"
    return datetime.fromisoformat(saved).replace(tzinfo=None)


def generation_rows(path: Path) -> list[list[str]]:
    """Return the profiles of a saved network's renewables as a table, for a plant's `profile`."""
    saved = path.stat()
    return [*_generation_rows(path, saved.st_mtime_ns, saved.st_size)]


@lru_cache(1)  # every plant of a network reads the same file
def _generation_rows(path: Path, *_: int) -> list[list[str]]:
    text = read_text(path, MAX_BYTES)
    with errors_in(path.name):
        table = Profiles(Net(text)).table("renewables")
        if not (names := [name for name in table.columns if name != "time"]):
            raise InputError("it is a pandapower network with no profiles of renewables.")
        columns = table.times.tolist(), *(table.factors(name).tolist() for name in names)
        return [["time", *names], *(list(map(str, row)) for row in zip(*columns, strict=True))]
