"""The hosting capacity of one bus, or of the whole feeder, in one mode."""

import math
from collections.abc import Callable
from datetime import datetime
from functools import cache
from typing import NamedTuple

import numpy as np

from voltroom_controllers.registry import make_controller
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.base.read_once import ReadCache, caching_reads
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.play import play, with_controller
from voltroom_studies.closed_loop.subject import without_watches
from voltroom_studies.planning.base_case import BaseCase, rating_kva, with_plants
from voltroom_studies.planning.hosting.options import (
    HostingOptions,
    Mode,
    controller_for,
    plant_for_mode,
)
from voltroom_studies.planning.limits import DAY_LIMITS, DayLimits
from voltroom_studies.reporting.results import Row, for_json

LIMITS = ("no_solution", *DAY_LIMITS, "wasted_energy")
_MAX_TIMES_LOAD = 20.0
_MIN_TIMES_LOAD = 0.001
"""The range of sizes searched, as multiples of the peak load. It is a judgement, meant only to end
the search.
"""
_OVERSHOOT_PU, _OVERSHOOT_LOADING, OVERSHOOT_STEP_S = 0.0005, 0.06, 900.0
"""How far `optimal` may exceed the band, and a rating, at steps of this length.

It acts one step late, so in long steps it overshoots limits that it holds in live operation. The
allowances are judgements, and shrink in proportion for shorter steps.
"""
_SWEEP_LEVELS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25)
"""The sizes at which the report plots each mode, as fractions of its capacity."""


class DayResult(NamedTuple):
    """A day's extremes at each step, NaN where there is no solution.

    State 0 is left out, because it comes before any setpoints.
    """

    times: list[datetime]
    extremes: FloatArray  # [step, 3], as `DayLimits` takes them
    locations: IntArray  # [step, 3]: the two buses and the branch
    head_kvar: FloatArray
    available_kwh: FloatArray  # by plant
    summary: Summary
    bus_ids: tuple[str, ...]
    branch_names: list[str]  # of the rated ones


def _simulation_of(scenario: Scenario, options: HostingOptions) -> Simulation:
    return Simulation(without_watches(scenario).model_copy(update={"step_s": options.step_s}))


def play_day(scenario: Scenario, options: HostingOptions) -> DayResult:
    """Play the scenario under its own controller, at the study's step."""
    simulation = _simulation_of(scenario, options)
    feeder, zone = simulation.model.feeder, simulation.inputs.weather.start.tzinfo
    ratings_kva = rating_kva(feeder, options)
    if len(rated := np.flatnonzero(ratings_kva < np.inf)):
        simulation.measure_branches()
    from_bus, to_bus, per_kva = feeder.from_bus[rated], feeder.to_bus[rated], 1 / ratings_kva[rated]
    states = play(simulation, make_controller(scenario.controller, simulation.model))
    available_kw = next(states).available_kw.copy()
    times, extremes, locations, head_kvar = [], [], [], []
    for state in states:
        v_pu, loading = np.where(state.v_pu == 0, 1.0, state.v_pu), np.zeros(1)  # 0: de-energised
        if state.branch_kva is not None:
            # Above 1 pu the power reaches a rating first, and below it the current does.
            terminal_pu = np.maximum(np.maximum(v_pu[from_bus], v_pu[to_bus]), 1.0)
            loading = np.abs(state.branch_kva[rated]) * per_kva * terminal_pu / v_pu[from_bus]
        locations.append(at := (v_pu.argmax(), v_pu.argmin(), loading.argmax()))
        extremes.append((v_pu[at[0]], v_pu[at[1]], loading[at[2]]))
        times.append(state.time.astimezone(zone))
        head_kvar.append(state.head_kvar)
        available_kw += state.available_kw
    return DayResult(
        times,
        np.array(extremes).reshape(-1, 3),
        np.array(locations),
        np.array(head_kvar),
        available_kw * options.step_s / 3600,
        simulation.totals.summary(),
        feeder.bus_ids,
        [feeder.branch_names[branch] for branch in rated],
    )


class Case(NamedTuple):
    """One search: an inverter mode, and where the new PV goes."""

    mode: Mode
    bus: str | None  # None: at every load point, in proportion to its load


class CapacitySearch:
    """Finds the hosting capacity: the largest new PV for which a whole day breaks no limit.

    The PV is at one bus, or at every load point in proportion to its load. The limits are the
    voltage band, branch loading, the existence of a solution, and wasted energy:

      wasted_pct = 100 (added curtailment + added losses) / the new PV's available energy

    Source: Ruangchan 2019, sections 4.3 to 4.5. The limit on waste is Voltroom's own.

    It carries what was read from the scenario's files, so that a worker needs none of them.
    """

    def __init__(self, base: BaseCase, options: HostingOptions) -> None:
        self._scenario, self._options = base.scenario, options
        self._peak_load_kw, feeder = base.peak_load_kw, base.feeder
        loaded = np.flatnonzero(feeder.load_kw > 0)
        total_kw = sum(feeder.load_kw[loaded])
        self._shares = {feeder.bus_ids[k]: float(feeder.load_kw[k] / total_kw) for k in loaded}
        self.optimal_holds_loading = (
            feeder.is_balanced and options.max_loading_pct == 100 and not options.rating_kva
        )
        self._read_cache: ReadCache = {}
        with caching_reads(self._read_cache):
            # Setting up a case of each kind reads all that any case will.
            at_one_bus = Case("unity", next(iter(self._shares)))
            _simulation_of(self.scenario(Case("unity", None), 1.0), options)
            profiles = _simulation_of(self.scenario(at_one_bus, 1.0), options).inputs
            self.weather = profiles.weather.description
            base.notes += profiles.notes
            if (profiles.steps or 0) < 2:
                raise InputError(f"{self.weather} is too short for this step. Shorten --step.")
            self._without_pv = {
                name: play_day(with_controller(self._scenario, name=name), options)
                for name in dict.fromkeys(map(self._controller_without_pv, options.modes))
            }
            first = next(iter(self._without_pv.values()))
            if np.isnan(first.head_kvar).any():
                raise NoSolutionError("the feeder cannot carry its load, even without new PV")
            if not play_day(self.scenario(at_one_bus, 1e-3), options).available_kwh[-1]:
                raise InputError(
                    f"there is no light in {self.weather}. Give --day or --irradiance."
                )
        self.without_pv = _figures(first, first, len(self._scenario.pv))
        base.notes += self._limits(first).notes

    def scenario(self, case: Case, size_kw: float) -> Scenario:
        """Return the scenario with this case's new PV, as `voltroom run` would play it."""
        options, scenario = self._options, self._scenario
        shares = {case.bus: 1.0} if case.bus else self._shares
        plants = (
            plant_for_mode(case.mode, bus, _rounded(share * size_kw, 6), options, scenario)
            for bus, share in shares.items()
        )
        return with_controller(with_plants(scenario, plants), name=controller_for(case.mode))

    def __call__(self, case: Case) -> Row:
        """Return the case's capacity, the limit that binds, and the day's figures at that size."""
        without_pv = self._without_pv[self._controller_without_pv(case.mode)]
        load_kw = self._peak_load_kw
        limits, existing = self._limits(without_pv), len(self._scenario.pv)
        allowance = self._overshoot_allowance() if case.mode == "optimal" else 0.0

        @cache
        def day_at(size_kw: float) -> DayResult:
            return play_day(self.scenario(case, size_kw), self._options) if size_kw else without_pv

        def figures_at(size_kw: float) -> Row:
            return _figures(day_at(size_kw), without_pv, existing)

        def excess_at(size_kw: float) -> FloatArray:
            by_step = limits.excess(day_at(size_kw).extremes) - allowance
            unsolved = np.inf if np.isnan(by_step).any() else -1.0
            wasted_pct = figures_at(size_kw)["wasted_pct"] - self._options.max_waste_pct
            return np.array([unsolved, *np.fmax.reduce(by_step), wasted_pct - 1e-6])

        with caching_reads(self._read_cache):
            bounds_kw = _MIN_TIMES_LOAD * load_kw, min(_MAX_TIMES_LOAD * load_kw, 1e7)
            capacity_kw, infeasible_kw = largest_within(excess_at, load_kw, *bounds_kw)
            row: Row = {"capacity_kw": capacity_kw, "times_load": capacity_kw / load_kw}
            row |= {"limit": "largest_size", "limit_at": None, "limit_time": None}
            if infeasible_kw:
                row["limit"] = LIMITS[int(np.argmax(excess_at(infeasible_kw) > 0))]
                row |= _where_and_when(row["limit"], day_at(infeasible_kw), limits)
            row |= figures_at(capacity_kw)
            if not case.bus:
                levels_kw = sorted({fraction * capacity_kw for fraction in _SWEEP_LEVELS})
                row["sweep"] = [{"size_kw": each} | figures_at(each) for each in levels_kw]
        return row

    def _overshoot_allowance(self) -> FloatArray:
        loading = _OVERSHOOT_LOADING if self.optimal_holds_loading else 0.0
        share = min(self._options.step_s / OVERSHOOT_STEP_S, 1.0)
        return share * np.array([_OVERSHOOT_PU, _OVERSHOOT_PU, loading])

    def _controller_without_pv(self, mode: Mode) -> str:
        is_needed = any(plant.controlled for plant in self._scenario.pv)
        return controller_for(mode) if is_needed else "none"

    def _limits(self, without_pv: DayResult) -> DayLimits:
        return DayLimits(self._scenario.band_pu, self._options.max_loading_pct, without_pv.extremes)


def _figures(day: DayResult, without_pv: DayResult, existing: int) -> Row:
    """Summarise a day. Percentages are of the new PV's available energy."""
    summary, available_kwh = day.summary, float(day.available_kwh[existing:].sum())
    curtailed_kwh = max(summary["curtailed_kwh"] - without_pv.summary["curtailed_kwh"], 0.0)
    wasted_kwh = curtailed_kwh + summary["loss_kwh"] - without_pv.summary["loss_kwh"]
    v_max_pu, _, loading = np.fmax.reduce(day.extremes)
    return {
        "v_max_pu": for_json(v_max_pu),
        "v_min_pu": for_json(np.fmin.reduce(day.extremes[:, 1])),
        "loading_pct": for_json(100 * loading) if day.branch_names else None,
        "peak_head_kvar": for_json(np.fmax.reduce(day.head_kvar)),
        "pv_kwh": available_kwh - curtailed_kwh,
        "curtailed_pct": 100 * curtailed_kwh / available_kwh if available_kwh else 0.0,
        "wasted_pct": 100 * wasted_kwh / available_kwh if available_kwh else 0.0,
        "loss_kwh": summary["loss_kwh"],
        "unsolved_steps": summary["unsolved_steps"],
    }


def _where_and_when(limit: str, day: DayResult, limits: DayLimits) -> dict[str, str]:
    if limit == "wasted_energy":
        return {}
    if limit == "no_solution":
        first_unsolved = np.isnan(day.head_kvar).argmax()
        return {"limit_time": day.times[first_unsolved].isoformat()}
    column = DAY_LIMITS.index(limit)
    step = limits.excess(day.extremes)[:, column].argmax()
    names = day.branch_names if limit == "loading" else day.bus_ids
    location = names[day.locations[step, column]]
    return {"limit_at": location, "limit_time": day.times[step].isoformat()}


PRECISION = 1.01
"""The search ends when the capacity is bracketed within this ratio: about its third digit."""
_MIN_GROWTH, _MAX_GROWTH = 1.3, 4.0
"""The least and greatest factor by which the size grows until a limit breaks. It is a judgement: a
small factor costs more tries, and a large one a wider bracket.
"""


def largest_within(
    excess_at: Callable[[float], FloatArray], first: float, min_size: float, max_size: float
) -> tuple[float, float | None]:
    """Return the largest size that breaks no limit, and a size just above it that does.

    The second is within `PRECISION` of the first, or None if `max_size` breaks no limit.
    `excess_at` gives each limit's excess, which is positive where it is broken. The method is false
    position, safeguarded by geometric bisection. Sizes have three digits.

    While growing it aims 5 % past the estimate, so as to bracket it. Then it stays 0.8 % inside the
    bracket, just under `PRECISION`, so that a try beside one end can finish the search.
    """
    low, low_excess, high, high_excess = 0.0, excess_at(0.0), math.inf, np.empty(0)
    size, streak = _rounded(first), 0  # how often in a row the same end has moved
    while True:
        if ((excess := excess_at(size)) > 0).any():
            high, high_excess, streak = size, excess, min(streak, 0) - 1
        else:
            line = low, low_excess, size, excess
            low, low_excess, streak = size, excess, max(streak, 0) + 1
        if high == math.inf:
            if low >= _rounded(max_size):
                return low, None
            next_size = max(1.05 * _crossing(*line), _MIN_GROWTH * low)
            next_size = min(next_size, _MAX_GROWTH * low, max_size)
        elif high <= PRECISION * max(min_size, low):
            return low, high
        else:
            next_size = _crossing(low, low_excess, high, high_excess)
            # Bisect where interpolation stalls, as on a limit that is flat and then steep.
            if abs(streak) > 1 or not next_size < high:
                next_size = math.sqrt(low * high) if low else high / 4
            next_size = min(max(next_size, low * 1.008, min_size), high / 1.008)
        if not low < (size := _rounded(next_size)) < high:
            return low, high


def _crossing(small: float, small_excess: FloatArray, large: float, excess: FloatArray) -> float:
    """Return the size at which the first limit would be met, by a line through two sizes."""
    grows = np.isfinite(excess - small_excess) & (excess > small_excess)
    share = -small_excess[grows] / (excess - small_excess)[grows]
    return small + (large - small) * float(share.min(initial=math.inf))


def _rounded(size: float, digits: int = 3) -> float:
    return float(f"{size:.{digits}g}")
