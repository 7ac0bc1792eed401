"""Solving every size and mode of plant at every set of sites, and ranking the sets as rows."""

import math
from datetime import datetime
from itertools import combinations
from typing import NamedTuple

import numpy as np

from voltroom_simulator.analysis.stability.impact import impact_indices, losses_and_drops
from voltroom_simulator.analysis.stability.indices import Branches, branches_of, fill_indices
from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.devices.device import Setup
from voltroom_simulator.devices.load.loads import Loads
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.scenario.input_profiles import InputProfiles
from voltroom_studies.planning.base_case import (
    BaseCase,
    complex_kva_per_kw,
    ids_of,
    new_plant,
    with_plants,
)
from voltroom_studies.planning.limits import DAY_LIMITS, LIMIT_WORDS, DayLimits
from voltroom_studies.planning.network import Network, VoltageControl
from voltroom_studies.planning.siting.options import MEASURES, PlantOption, SiteOptions, payback
from voltroom_studies.planning.workers import Workers
from voltroom_studies.reporting.results import Row, for_json

MAX_VALUES = 20_000_000
"""The limit on steps × buses. It keeps each complex array within 320 MB."""


class OperatingPoints(NamedTuple):
    """The load and sunlight at which sites are compared: one snapshot, or a day's steps."""

    description: str
    times: list[datetime] | None
    load_kva: ComplexArray  # [step, bus]
    available_kw: FloatArray  # [step, plant]: the existing plants, then a new one of 1 kWp


def _operating_points(base: BaseCase, network: Network, options: SiteOptions) -> OperatingPoints:
    """Return peak load in full sun, or for a daily study each step at which PV generates."""
    if not options.is_daily:
        rated_kw = np.append(network.plants.rated_kw, 1.0)
        return OperatingPoints(
            "full sun, at peak load", None, network.load_kva[None], rated_kw[None]
        )
    unit_plant = new_plant(network.feeder.bus_ids[0], 1.0, options.model, None)
    scenario = with_plants(base.scenario, [unit_plant])
    scenario = scenario.model_copy(update={"step_s": options.step_s})
    setup = Setup(*assemble(scenario))
    profiles, loads = InputProfiles(scenario, setup.model), Loads(setup)
    base.notes += profiles.notes
    if (steps := profiles.steps or 0) * len(network.load_kva) > MAX_VALUES:
        raise InputError(
            f"{steps:,} steps of {len(network.load_kva):,} buses are more than the "
            f"{MAX_VALUES:,} values that a study holds. Give fewer --days or a longer --step."
        )
    weather, daytime, loads_kva = profiles.weather, [], []
    for inputs in (profiles.at(step, options.step_s, []) for step in range(steps)):
        demand_kva = loads.demand_kva(inputs)
        if inputs.available_kw[-1] > 0:
            daytime.append(inputs)
            loads_kva.append(demand_kva)
    if not daytime:
        raise InputError(f"there is no light in {weather.description}. Give --day or --irradiance.")
    return OperatingPoints(
        weather.description,
        [each.time.astimezone(weather.start.tzinfo) for each in daytime],
        np.array(loads_kva),
        np.array([each.available_kw for each in daytime]),
    )


FIGURES = (
    "v_rms_deviation_pu", "pqvsi", "pli", "qli", "vdi", "moi", "loss_kw",
    "v_max_pu", "v_min_pu", "loading_pct", "pqvsi_step", "pqvsi_branch", "limit",
)  # fmt: skip
LIMITS = (None, *DAY_LIMITS, "no_solution")  # by the number in the "limit" figure

# Columns of the array that holds each step's results.
_SQUARED_DEVIATION, _PQVSI, _BRANCH = range(3)
_MOI_TERMS, _EXTREMES, _LOSS = slice(3, 6), slice(6, 9), 9


class SiteEvaluator:
    """Computes the `FIGURES` of one plant option at many sets of sites.

    Over the n buses and all operating points, with V in pu:

      v_rms_deviation_pu = √(mean of Σ (1 − V)² / n)      Eth 2014, sections 3.3 and 4.2
      pqvsi = that of the worst branch at the worst step  Tong 2014, section 3.2.4
      moi = mean of 0.5 PLI + 0.25 QLI + 0.25 VDI         Tong 2014, section 5.2

    PLI, QLI and VDI are the real loss, the reactive loss and the sum of squared voltage drops, each
    with the new PV over that without.
    """

    def __init__(self, base: BaseCase, network: Network, points: OperatingPoints) -> None:
        self._network, self._points = network, points
        self._branches = branches_of(network.feeder)
        no_sites = np.empty((1, 0), np.int64)
        self._without_pv = self._solve_steps(no_sites, PlantOption(0.0, 1.0, None))[0]
        if np.isnan(self._without_pv[:, _LOSS]).all():
            raise NoSolutionError("the feeder cannot carry its load, even without new PV")
        extremes = self._without_pv[:, _EXTREMES]
        self._limits = DayLimits(base.scenario.band_pu, base.options.max_loading_pct, extremes)
        base.notes += self._limits.notes
        self.without_pv = self._figures(self._without_pv[None])[0]

    def __call__(self, case: tuple[IntArray, PlantOption]) -> FloatArray:
        """Return [set, figure] for sites [set, plant]. One unsolved step makes its set NaN."""
        return self._figures(self._solve_steps(*case))

    def _figures(self, steps: FloatArray) -> FloatArray:
        sets, worst_step = np.arange(len(steps)), steps[..., _PQVSI].argmax(axis=1)
        extremes, loss_kw = steps[..., _EXTREMES], steps[..., _LOSS].mean(axis=1)
        is_broken = self._limits.excess(extremes).max(axis=1) > 0
        limit = np.where(is_broken.any(axis=1), 1 + is_broken.argmax(axis=1), 0)
        without_pv = self._without_pv[:, _MOI_TERMS]
        impacts = impact_indices(steps[..., _MOI_TERMS], without_pv)
        is_defined = np.isfinite(impact_indices(without_pv, without_pv)[:, 0])
        return np.column_stack(
            [
                np.sqrt(steps[..., _SQUARED_DEVIATION].mean(axis=1)),
                steps[sets, worst_step, _PQVSI],
                impacts[:, is_defined].mean(axis=1),
                loss_kw,
                extremes[..., 0].max(axis=1),
                extremes[..., 1].min(axis=1),
                100 * extremes[..., 2].max(axis=1),
                worst_step,
                steps[sets, worst_step, _BRANCH],
                np.where(np.isnan(loss_kw), LIMITS.index("no_solution"), limit),
            ]
        )

    def _solve_steps(self, sites: IntArray, option: PlantOption) -> FloatArray:
        """Return each step's results, [set, step, column]."""
        steps, each = len(self._points.load_kva), self._network.rows_per_batch
        of_set, of_step = np.indices((len(sites), steps)).reshape(2, -1)
        batches = (slice(first, first + each) for first in range(0, len(of_set), each))
        parts = [self._solve_batch(sites[of_set[rows]], of_step[rows], option) for rows in batches]
        return np.concatenate(parts).reshape(len(sites), steps, -1)

    def _solve_batch(self, sites: IntArray, step: IntArray, option: PlantOption) -> FloatArray:
        network, points, plants = self._network, self._points, max(sites.shape[1], 1)
        available_kw, each_kw, control = points.available_kw[step], option.size_kw / plants, None
        full_output_kva = each_kw * complex_kva_per_kw(option.power_factor)
        pv_kva = network.generation_kva(available_kw, sites, full_output_kva)
        if option.hold_v_pu:
            p_kw = available_kw[:, -1:] * each_kw
            q_max_kvar = np.sqrt((option.rated_kva / plants) ** 2 - p_kw**2)
            v_pu = np.full(sites.shape, option.hold_v_pu)
            control = VoltageControl(sites, v_pu, np.repeat(q_max_kvar, plants, axis=1))
        voltage, totals = network.solve(points.load_kva[step], pv_kva, network.source_pu, control)
        indices = _deviation_and_pqvsi(self._branches, voltage)
        moi_terms = losses_and_drops(self._branches, voltage)
        extremes = totals.v_max_pu, totals.v_min_pu, totals.loading
        return np.column_stack([indices, moi_terms, *extremes, totals.loss_kva.real])


@compiled
def _deviation_and_pqvsi(branches: Branches, voltages: ComplexArray) -> FloatArray:
    """Return, for each sample, the mean of (1 − V)², the worst PQVSI, and its branch."""
    out = np.zeros((len(voltages), 3))
    by_branch, bus_vsi = np.empty((5, len(branches.z_pu))), np.empty(voltages.shape[1])
    for row, voltage in enumerate(voltages):
        if np.isnan(voltage[0].real):
            out[row] = np.nan
            continue
        for v in voltage:
            out[row, _SQUARED_DEVIATION] += (1 - np.sqrt(v.real**2 + v.imag**2)) ** 2 / len(voltage)
        fill_indices(branches, voltage, by_branch, bus_vsi)
        for branch, pqvsi in enumerate(by_branch[0]):
            if pqvsi > out[row, _PQVSI]:
                out[row, _PQVSI], out[row, _BRANCH] = pqvsi, branch
    return out


MAX_SETS = 6000
"""With more sets of sites than this, only the best smaller sets are extended. It is a judgement on
run time, and covers every three of 33 buses (5,456).
"""
_VALUES_PER_CASE = 1_000_000
"""The sets × steps × buses that a worker gets at once. It is a judgement: large enough to outweigh
the dispatch, and small enough to share between cores.
"""


class Ranking(NamedTuple):
    """Sets of sites with their figures, best first."""

    sites: IntArray  # [set, plant]
    figures: FloatArray  # [set, plant option, figure]
    best_option: IntArray

    def in_order(self, order: IntArray) -> "Ranking":
        return Ranking(self.sites[order], self.figures[order], self.best_option[order])


class Sweep:
    """Ranks sets of sites, each with its best plant option, and gives the rows of the result."""

    def __init__(
        self, base: BaseCase, network: Network, options: SiteOptions, workers: Workers
    ) -> None:
        self.points = _operating_points(base, network, options)
        self.evaluator = SiteEvaluator(base, network, self.points)
        self.plant_options = options.plant_options(base.peak_load_kw, network.source_pu)
        self._workers, self._prices, self._feeder = workers, options.prices, network.feeder
        self._by = FIGURES.index(MEASURES[options.by])
        self._sets_per_case = max(1, _VALUES_PER_CASE // self.points.load_kva.size)

    def rank(self, sites: IntArray) -> Ranking:
        """Rank sites [set, plant]. Plants within the limits come before all that break one."""
        parts = np.array_split(sites, -(-len(sites) // self._sets_per_case))
        cases = [(part, option) for option in self.plant_options for part in parts]
        label = ("one plant", "two plants", "three plants")[sites.shape[1] - 1]
        answers = np.concatenate(self._workers.map(label, self.evaluator, cases))
        figures = answers.reshape(len(self.plant_options), len(sites), -1).swapaxes(0, 1)
        score = np.nan_to_num(figures[..., self._by], nan=np.inf)
        breaks = figures[..., FIGURES.index("limit")] > 0
        # Many sets share a worst PQVSI, on a branch that none of them relieves. Losses break ties.
        keys = np.array([figures[..., FIGURES.index("loss_kw")], score.round(7), breaks])
        best = np.lexsort(keys)[:, 0]
        order = np.lexsort(keys[:, np.arange(len(sites)), best])
        return Ranking(sites, figures, best).in_order(order)

    def best_rows(self, ranking: Ranking, max_rows: int | None = None) -> list[Row]:
        """Return a row for each set of sites, with its best plant option."""
        sets = zip(*(each[:max_rows] for each in ranking), strict=True)
        return [self.row(sites, best, figures[best]) for sites, figures, best in sets]

    def row(self, sites: IntArray, which: int, figures: FloatArray) -> Row:
        buses, option = ids_of(self._feeder, sites), self.plant_options[which]
        return {
            "bus": buses[0],
            "buses": buses,
            **option._asdict(),
            "rated_kva": option.rated_kva,
            **self.figures(figures),
            **payback(self._prices, option.size_kw, option.rated_kva),
        }

    def figures(self, figures: FloatArray) -> Row:
        named = dict(zip(FIGURES, for_json(figures), strict=True))
        step, branch = int(named.pop("pqvsi_step")), named["pqvsi_branch"]
        return named | {
            "loading_pct": named["loading_pct"] or None,
            "pqvsi_time": times[step].isoformat() if (times := self.points.times) else None,
            "pqvsi_branch": None if branch is None else self._feeder.branch_names[int(branch)],
            "limit": LIMITS[int(named["limit"])],
        }


def mode_in_words(row: Row) -> str:
    if row["hold_v_pu"]:
        return f"holding {row['hold_v_pu']:g} pu"
    return f"power factor {row['power_factor']:g}"


def conclusion_of(best: Row) -> str:
    several = len(best["buses"]) > 1
    where = f"{'shared between buses' if several else 'at bus'} {', '.join(best['buses'])}"
    plant = f"{best['size_kw']:,g} kW {where}, {mode_in_words(best)}"
    if best["limit"]:
        return f"No answer: the best plant, {plant}, is stopped by {LIMIT_WORDS[best['limit']]}."
    years = best["payback_years"]
    return f"Best: {plant}." + (f" It repays its cost in {years:.1f} years." if years else "")


def with_one_more(ranked: IntArray, candidates: IntArray) -> tuple[IntArray, bool]:
    """Return sets with one more plant than those in `ranked`, and whether that is all of them."""
    plants = ranked.shape[1] + 1
    if math.comb(len(candidates), plants) <= MAX_SETS:
        return np.array(list(combinations(candidates, plants))), True
    best_sets = ranked[: max(3, MAX_SETS // len(candidates))].tolist()
    extra = candidates.tolist()
    sets = [sorted([*buses, bus]) for buses in best_sets for bus in extra if bus not in buses]
    return np.unique(sets, axis=0), False
