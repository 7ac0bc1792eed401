"""Collecting a run's states into time series, by the table of points."""

from collections.abc import Callable, Iterable, Sequence
from datetime import tzinfo
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from voltroom.messages.wire import Json
from voltroom.recorder.tables import StateTables
from voltroom_simulator.analysis.stability.indices import BRANCH_INDICES
from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.model.points import POINTS, Point
from voltroom_simulator.model.state import State

MAX_BYTES = 4_000_000_000
"""The most that a result may hold. A judgement: a laptop's memory has room for it."""

_VALUES_PER_BLOCK = 8_000
"""States are kept until they hold this many bus voltages, and then copied together. A judgement:
copying many at once is quick, and the states themselves take little room.
"""

_LINK_ONLY = ("answered_step", "alarms")  # of which `feeder` has the count
_CLOCK = "lag_s", "late_steps", "timeouts"

SECTIONS = {
    "stability": (*BRANCH_INDICES, "vsi", "load_margin_pct"),
    "harmonics": ("thd_pct", "current_pct"),
}
"""The sections of a state's `extras` that a result has, and the figures that it keeps of each."""

_NO_SECTION: Json = {}

Clock = tuple[float, int, int]
Frames = dict[str, dict[str, pd.DataFrame]]


class SeriesCollector:
    """Keeps the wanted quantities of each state, and nothing else of it.

    A quantity is named like "bus.v_pu". "bus" stands for all of that kind's, and "feeder" for the
    whole feeder's table. Each of `SECTIONS` is such a table too.
    """

    def __init__(
        self,
        model: Json,
        points: Sequence[Point],
        steps: int,
        quantities: Iterable[str] | None = None,
    ) -> None:
        """`model` is the run's model message, and `points` its table of points."""
        self._band_pu, self._steps, self._done = model["band_pu"], steps, 0
        machines = tuple(each["id"] for each in model.get("machines", ()))
        self._ids = StateTables(model).ids | {"machine": machines}
        # Today's points too, so that a run of an earlier release has the same tables.
        by_name = {
            f"{point.element}.{point.name}": point
            for point in (*points, *POINTS)
            if point.link and not point.is_command and point.type != "table"
            if point.name not in _LINK_ONLY
        }
        self._singles = [point for point in by_name.values() if point.element == "feeder"]
        by_name = {name: point for name, point in by_name.items() if point.element != "feeder"}
        wanted = _chosen(quantities, ["feeder", *SECTIONS, *by_name])
        self.has_feeder = "feeder" in wanted
        self.points = [by_name[name] for name in wanted if name in by_name]
        widths = [len(self._ids.get(point.element, ())) for point in self.points]
        if (size := 8 * steps * (sum(widths) + 30)) > MAX_BYTES:
            raise InputError(
                f"the result would take {size / 1e9:,.0f} GB, and the most is {MAX_BYTES / 1e9:g}. "
                'Ask for fewer steps, or for less, as in quantities=["feeder", "pv.p_kw"].'
            )
        self._values = [
            np.empty((steps, width), object if point.type == "list" else np.float64)
            for point, width in zip(self.points, widths, strict=True)
        ]
        self._feeder: dict[str, NDArray[Any]] = {}
        self._sections = {
            name: np.full((steps, len(keys)), np.nan)
            for name, keys in SECTIONS.items()
            if name in wanted
        }
        self._times_us = np.zeros(steps, np.int64)
        self._block_steps = max(_VALUES_PER_BLOCK // len(self._ids["bus"]), 1)
        self._states: list[State] = []
        self._clocks: list[Clock] = []

    def add(self, state: State, clock: Clock = (0.0, 0, 0)) -> None:
        """Take the next state. `clock` is how well a live run kept time, as `_CLOCK` names it."""
        self._states.append(state)
        self._clocks.append(clock)
        if len(self._states) >= self._block_steps:
            self._copy_block()

    def frames(self, zone: tzinfo) -> tuple[dict[str, pd.DataFrame], Frames]:
        """The whole feeder's tables by name, and the others by kind of element and name."""
        self._copy_block()
        done = self._done
        index = (
            pd.to_datetime(self._times_us[:done] * 1000, utc=True).tz_convert(zone).rename("time")
        )
        found: Frames = {}
        for point, values in zip(self.points, self._values, strict=True):
            ids = pd.Index(self._ids.get(point.element, ()), dtype=str, name=point.element)
            frame = pd.DataFrame(values[:done], index, ids, values.dtype, copy=False)
            is_text = values.size and isinstance(values.flat[0], str)
            found.setdefault(point.element, {})[point.name] = (
                frame.infer_objects() if point.type == "list" and not is_text else frame
            )
        tables = {
            name: pd.DataFrame(values[:done], index, list(SECTIONS[name]), copy=False)
            for name, values in self._sections.items()
        }
        if self.has_feeder:
            columns = {name: values[:done] for name, values in self._feeder.items()}
            tables = {"feeder": pd.DataFrame(columns, index, copy=False), **tables}
        return tables, found

    def _copy_block(self) -> None:
        if not (states := self._states):
            return
        rows = slice(self._done, self._done + len(states))
        times_s = np.array([state.time.timestamp() for state in states])
        self._times_us[rows] = np.round(times_s * 1e6)
        copied = {}
        for point, values in zip(self.points, self._values, strict=True):
            if values.size:
                _fill(values[rows], [*map(_getter(point), states)])
                copied[point.attribute] = values[rows]
        for name, values in self._sections.items():
            sections = [state.extras.get(name, _NO_SECTION) for state in states]
            for k, key in enumerate(SECTIONS[name]):
                values[rows, k] = [section.get(key) for section in sections]  # None becomes NaN
        if self.has_feeder:
            for name, column in self._feeder_columns(times_s, copied).items():
                if name not in self._feeder:
                    self._feeder[name] = np.zeros(self._steps, np.asarray(column).dtype)
                self._feeder[name][rows] = column
        self._done, self._states, self._clocks = rows.stop, [], []

    def _feeder_columns(
        self, times_s: NDArray[np.float64], copied: dict[str | None, NDArray[Any]]
    ) -> dict[str, Any]:
        """The fields of InfluxDB's `feeder` measurement, but for two of a live run alone.

        `copied` has the states' attributes that are already in arrays.
        """
        states = self._states

        def of(attribute: str) -> NDArray[Any]:
            if attribute in copied:
                return copied[attribute]
            return np.array([*map(attrgetter(attribute), states)])

        v_pu = of("v_pu")
        v_pu = np.where(v_pu == 0, np.nan, v_pu)  # a bus that is cut off
        lag_s, *counts = np.array(self._clocks).T
        return {
            "step": of("step"),
            "sim_time_s": times_s,
            "solved": of("solved"),
            "v_min_pu": np.fmin.reduce(v_pu, axis=1),
            "v_max_pu": np.fmax.reduce(v_pu, axis=1),
            "band_low_pu": float(self._band_pu[0]),
            "band_high_pu": float(self._band_pu[1]),
            "load_kw": of("load_kw").sum(axis=1),
            "pv_kw": of("p_kw").sum(axis=1),
            "pv_kvar": of("q_kvar").sum(axis=1),
            "available_kw": of("available_kw").sum(axis=1),
            **{each.name: np.array([*map(_getter(each), states)], float) for each in self._singles},
            "alarms": [len(state.alarms) for state in states],
            **dict(zip(_CLOCK, (lag_s, *np.array(counts, np.int64)), strict=True)),
        }


def _getter(point: Point) -> Callable[[State], Any]:
    if point.attribute:
        return attrgetter(point.attribute)
    if point.element == "machine":
        return lambda state: state.value(point)
    element, name = point.element, point.name
    return lambda state: state.tables.get(element, _NO_SECTION).get(name)


def _fill(block: NDArray[Any], rows: list[Any]) -> None:
    """Copy the rows. One that a state does not have is NaN."""
    if (types := {*map(type, rows)}) == {np.ndarray}:
        np.concatenate(rows, out=block.reshape(-1))
    elif types == {tuple} and rows.count(rows[0]) == len(rows):
        block[:] = np.array(rows[0], block.dtype)  # a status seldom changes
    else:
        block[:] = np.nan
        if present := [k for k, row in enumerate(rows) if row is not None]:
            block[present] = np.array([rows[k] for k in present], block.dtype)


def _chosen(quantities: Iterable[str] | None, known: list[str]) -> list[str]:
    if quantities is None:
        return known
    kinds = dict.fromkeys(name.partition(".")[0] for name in known)
    wanted = [quantities] if isinstance(quantities, str) else list(quantities)
    for name in wanted:
        if name not in known and name not in kinds:
            hint = suggestion(str(name), [*kinds, *known])
            raise InputError(f'there is no quantity "{name}". {hint}')
    return [name for name in known if name in wanted or name.partition(".")[0] in wanted]
