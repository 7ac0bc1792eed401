"""The hosting capacity of one bus, or of the whole feeder, in one mode."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.base.read_once import ReadCache, caching_reads
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.play import with_controller
from voltroom_studies.closed_loop.subject import without_watches
from voltroom_studies.planning.base_case import BaseCase
from voltroom_studies.planning.hosting.day import Day, play_day
from voltroom_studies.planning.hosting.options import HostingOptions, Mode, controller_for, plant_in
from voltroom_studies.planning.limits import DAY_LIMITS, DayLimits
from voltroom_studies.planning.plants import with_plants

LIMITS = ("no_solution", *DAY_LIMITS, "wasted_energy")
MOST_TIMES_LOAD = 20.0
_LEAST_TIMES_LOAD = 0.001
# `optimal` acts one step late, and so passes what it steers for by this much in a step this long.
_LATENESS_PU, _LATENESS_LOADING, LATENESS_STEP_S = 0.0005, 0.06, 900.0
_SWEEP_SHARES = (0.25, 0.5, 0.75, 1.25)  # of the feeder's capacity


class Case(NamedTuple):
    mode: Mode
    bus: str | None  # None: at every load point, in proportion to its load


class Capacity:
    """It carries what was read from the scenario's files, so that a worker needs none of them."""

    def __init__(self, setting: BaseCase, options: HostingOptions) -> None:
        self._scenario, self._options = setting.scenario, options
        self._peak_load_kw, feeder = setting.peak_load_kw, setting.feeder
        loads = [
            (bus, kw) for bus, kw in zip(feeder.bus_ids, feeder.load_kw, strict=True) if kw > 0
        ]
        total_kw = sum(kw for _, kw in loads)
        self._shares = {bus: float(kw / total_kw) for bus, kw in loads}
        self.optimal_holds_loading = (
            feeder.is_balanced and options.max_loading_pct == 100 and not options.rating_kva
        )
        self._readings: ReadCache = {}
        with caching_reads(self._readings):
            # Setting up a case of each kind reads all that any case will.
            at_one_bus = Case("unity", next(iter(self._shares)))
            Simulation(self._quick(self.scenario(Case("unity", None), 1.0)))
            conditions = Simulation(self._quick(self.scenario(at_one_bus, 1.0))).inputs
            self.weather = conditions.weather.description
            setting.notes += conditions.notes
            if (conditions.steps or 0) < 2:
                raise InputError(f"{self.weather} is too short for this step. Shorten --step.")
            self._without_pv = {
                name: play_day(self._quick(with_controller(self._scenario, name=name)), options)
                for name in dict.fromkeys(map(self._controller_without_pv, options.modes))
            }
            first = next(iter(self._without_pv.values()))
            if np.isnan(first.head_kvar).any():
                raise NoSolutionError("the feeder cannot carry its load, even without new PV")
            if not self._play(at_one_bus, 1e-3).offered_kwh[-1]:
                raise InputError(
                    f"there is no light in {self.weather}. Give --day or --irradiance."
                )
        self.without_pv = _figures(first, first, len(self._scenario.pv))
        setting.notes += self._limits(first).notes

    def scenario(self, case: Case, size_kw: float) -> Scenario:
        """What `voltroom run` plays to see this case."""
        options, scenario = self._options, self._scenario
        shares = {case.bus: 1.0} if case.bus else self._shares
        plants = (
            plant_in(
                case.mode, bus, _kw(share * size_kw), options.model, options.power_factor, scenario
            )
            for bus, share in shares.items()
        )
        return with_controller(with_plants(scenario, plants), name=controller_for(case.mode))

    def __call__(self, case: Case) -> dict[str, Any]:
        without_pv = self._without_pv[self._controller_without_pv(case.mode)]
        load_kw = self._peak_load_kw
        limits, existing = self._limits(without_pv), len(self._scenario.pv)
        allowance = self._lateness() if case.mode == "optimal" else 0.0

        @cache
        def day_at(size_kw: float) -> Day:
            return self._play(case, size_kw) if size_kw else without_pv

        def figures_at(size_kw: float) -> dict[str, Any]:
            return _figures(day_at(size_kw), without_pv, existing)

        def excess_at(size_kw: float) -> FloatArray:
            by_step = limits.excess(day_at(size_kw).extremes) - allowance
            unsolved = np.inf if np.isnan(by_step).any() else -1.0
            wasted_pct = figures_at(size_kw)["wasted_pct"] - self._options.max_waste_pct
            return np.array([unsolved, *np.fmax.reduce(by_step), wasted_pct - 1e-6])

        with caching_reads(self._readings):
            bounds_kw = _LEAST_TIMES_LOAD * load_kw, min(MOST_TIMES_LOAD * load_kw, 1e7)
            capacity_kw, too_much_kw = largest_within(excess_at, load_kw, *bounds_kw)
            row = {"capacity_kw": capacity_kw, "times_load": capacity_kw / load_kw}
            met = {"limit": "largest_size", "limit_at": None, "limit_time": None}
            if too_much_kw:
                limit = LIMITS[int(np.argmax(excess_at(too_much_kw) > 0))]
                met = {"limit": limit} | _where_and_when(limit, day_at(too_much_kw), limits)
            if case.bus:
                return row | met | figures_at(capacity_kw)
            levels_kw = sorted({0.0, capacity_kw, *(each * capacity_kw for each in _SWEEP_SHARES)})
            sweep = [{"size_kw": level_kw} | figures_at(level_kw) for level_kw in levels_kw]
        return row | met | figures_at(capacity_kw) | {"sweep": sweep}

    def _lateness(self) -> FloatArray:
        loading = _LATENESS_LOADING if self.optimal_holds_loading else 0.0
        share = min(self._options.step_s / LATENESS_STEP_S, 1.0)
        return share * np.array([_LATENESS_PU, _LATENESS_PU, loading])

    def _controller_without_pv(self, mode: Mode) -> str:
        is_needed = any(plant.controlled for plant in self._scenario.pv)
        return controller_for(mode) if is_needed else "none"

    def _limits(self, without_pv: Day) -> DayLimits:
        return DayLimits(self._scenario.band_pu, self._options.max_loading_pct, without_pv.extremes)

    def _play(self, case: Case, size_kw: float) -> Day:
        return play_day(self._quick(self.scenario(case, size_kw)), self._options)

    def _quick(self, scenario: Scenario) -> Scenario:
        return without_watches(scenario).model_copy(update={"step_s": self._options.step_s})


def _kw(size_kw: float) -> float:
    return float(f"{size_kw:.6g}")


def _figures(day: Day, without_pv: Day, existing: int) -> dict[str, Any]:
    """Shares are of the new PV's energy. Waste is the curtailment and the losses that it adds."""
    summary, offered_kwh = day.summary, float(day.offered_kwh[existing:].sum())
    curtailed_kwh = max(summary["curtailed_kwh"] - without_pv.summary["curtailed_kwh"], 0.0)
    wasted_kwh = curtailed_kwh + summary["loss_kwh"] - without_pv.summary["loss_kwh"]
    loading, head_kvar = np.fmax.reduce(day.extremes[:, 2]), np.fmax.reduce(day.head_kvar)
    extremes = {
        "v_max_pu": np.fmax.reduce(day.extremes[:, 0]),
        "v_min_pu": np.fmin.reduce(day.extremes[:, 1]),
        "loading_pct": 100 * loading if day.branch_names else np.nan,
        "peak_head_kvar": head_kvar,
    }
    return {name: None if np.isnan(each) else float(each) for name, each in extremes.items()} | {
        "pv_kwh": offered_kwh - curtailed_kwh,
        "curtailed_pct": 100 * curtailed_kwh / offered_kwh if offered_kwh else 0.0,
        "wasted_pct": 100 * wasted_kwh / offered_kwh if offered_kwh else 0.0,
        "loss_kwh": summary["loss_kwh"],
        "unsolved_steps": summary["unsolved_steps"],
    }


def _where_and_when(limit: str, day: Day, limits: DayLimits) -> dict[str, str | None]:
    if limit == "wasted_energy":
        return {"limit_at": None, "limit_time": None}
    if limit == "no_solution":
        first_unsolved = np.isnan(day.head_kvar).argmax()
        return {"limit_at": None, "limit_time": day.times[first_unsolved].isoformat()}
    column = DAY_LIMITS.index(limit)
    step = limits.excess(day.extremes)[:, column].argmax()
    names = day.branch_names if limit == "loading" else day.bus_ids
    return {"limit_at": names[day.places[step, column]], "limit_time": day.times[step].isoformat()}


PRECISION = 1.01
_GROWTH = (1.3, 4.0)


def largest_within(
    excess_at: Callable[[float], FloatArray], first: float, least: float, most: float
) -> tuple[float, float | None]:
    """A size that holds, and one within `PRECISION` of it that does not, unless `most` holds.

    `excess_at` gives each limit's excess, positive where it is broken. Sizes have three digits.
    """
    held, held_excess, broke, broke_excess = 0.0, excess_at(0.0), math.inf, np.empty(0)
    size, streak = _rounded(first), 0  # how often in a row the same end has moved
    while True:
        if ((excess := excess_at(size)) > 0).any():
            broke, broke_excess, streak = size, excess, min(streak, 0) - 1
        else:
            line = held, held_excess, size, excess
            held, held_excess, streak = size, excess, max(streak, 0) + 1
        if broke == math.inf:
            if held >= _rounded(most):
                return held, None
            wanted = min(max(1.05 * _crossing(*line), _GROWTH[0] * held), _GROWTH[1] * held, most)
        elif broke <= PRECISION * max(least, held):
            return held, broke
        else:
            wanted = _crossing(held, held_excess, broke, broke_excess)
            # A limit that is flat and then steep would draw the line to one end for ever.
            if abs(streak) > 1 or not wanted < broke:
                wanted = math.sqrt(held * broke) if held else broke / 4
            wanted = min(max(wanted, held * 1.008, least), broke / 1.008)
        if not held < (size := _rounded(wanted)) < broke:
            return held, broke


def _crossing(small: float, small_excess: FloatArray, large: float, excess: FloatArray) -> float:
    """Where the first limit that grows would be met, along straight lines."""
    grows = np.isfinite(excess - small_excess) & (excess > small_excess)
    share = -small_excess[grows] / (excess - small_excess)[grows]
    return small + (large - small) * float(share.min(initial=math.inf))


def _rounded(size: float) -> float:
    return float(f"{size:.3g}")
