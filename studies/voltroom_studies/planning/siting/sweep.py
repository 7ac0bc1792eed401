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
from voltroom_studies.planning.siting.options import MEASURES, Design, SiteOptions, payback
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
        np.pad(loads_kva, ((0, 0), (0, len(network.load_kva) - len(loads_kva[0])))),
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
    """Computes the `FIGURES` of one design at many sets of sites.

    Over the n buses and all operating points, with V in pu:

      v_rms_deviation_pu = √(mean of Σ (1 − V)² / n)      Eth 2014, sections 3.3 and 4.2
      pqvsi = that of the worst branch at the worst step  Tong 2014, section 3.2.4
      moi = mean of 0.5 PLI + 0.25 QLI + 0.25 VDI         Tong 2014, section 5.2

    PLI, QLI and VDI are the real loss, the reactive loss and the sum of squared voltage drops, each
    with the new PV over that without. The weights are an option. A step-up transformer counts as a
    branch, and its plant's bus is held to the band but is not among the n.
    """

    def __init__(
        self, base: BaseCase, network: Network, points: OperatingPoints, options: SiteOptions
    ) -> None:
        self._weights, self._bus_count = options.moi_weights, len(base.feeder.bus_ids)
        self._network, self._points = network, points
        self._branches = branches_of(network.feeder)
        no_sites = np.empty((1, 0), np.int64)
        self._without_pv = self._solve_steps(no_sites, ())[0]
        if np.isnan(self._without_pv[:, _LOSS]).all():
            raise NoSolutionError("the feeder cannot carry its load, even without new PV")
        extremes = self._without_pv[:, _EXTREMES]
        self._limits = DayLimits(base.scenario.band_pu, base.options.max_loading_pct, extremes)
        base.notes += self._limits.notes
        self.without_pv = self._figures(self._without_pv[None])[0]

    def __call__(self, case: tuple[IntArray, Design]) -> FloatArray:
        """Return [set, figure] for sites [set, plant]. One unsolved step makes its set NaN."""
        return self._figures(self._solve_steps(*case))

    def _figures(self, steps: FloatArray) -> FloatArray:
        sets, worst_step = np.arange(len(steps)), steps[..., _PQVSI].argmax(axis=1)
        extremes, loss_kw = steps[..., _EXTREMES], steps[..., _LOSS].mean(axis=1)
        is_broken = self._limits.excess(extremes).max(axis=1) > 0
        limit = np.where(is_broken.any(axis=1), 1 + is_broken.argmax(axis=1), 0)
        without_pv = self._without_pv[:, _MOI_TERMS]
        impacts = impact_indices(steps[..., _MOI_TERMS], without_pv, self._weights)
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

    def _solve_steps(self, sites: IntArray, design: Design) -> FloatArray:
        """Return each step's results, [set, step, column]."""
        steps, each = len(self._points.load_kva), self._network.rows_per_batch
        of_set, of_step = np.indices((len(sites), steps)).reshape(2, -1)
        batches = (slice(first, first + each) for first in range(0, len(of_set), each))
        parts = [self._solve_batch(sites[of_set[rows]], of_step[rows], design) for rows in batches]
        return np.concatenate(parts).reshape(len(sites), steps, -1)

    def _solve_batch(self, sites: IntArray, step: IntArray, design: Design) -> FloatArray:
        network, points, control = self._network, self._points, None
        available_kw, buses = points.available_kw[step], network.plant_bus[sites]
        full_output_kva = [each.size_kw * complex_kva_per_kw(each.power_factor) for each in design]
        pv_kva = network.generation_kva(available_kw, buses, np.array(full_output_kva))
        if holding := [k for k, each in enumerate(design) if each.hold_v_pu]:
            size_kw, rated_kva, v_pu = np.array(
                [(design[k].size_kw, design[k].rated_kva, design[k].hold_v_pu) for k in holding]
            ).T
            q_max_kvar = np.sqrt(rated_kva**2 - (available_kw[:, -1:] * size_kw) ** 2)
            held_buses = np.ascontiguousarray(buses[:, holding])
            control = VoltageControl(held_buses, np.tile(v_pu, (len(step), 1)), q_max_kvar)
        voltage, totals = network.solve(points.load_kva[step], pv_kva, network.source_pu, control)
        indices = _deviation_and_pqvsi(self._branches, voltage, self._bus_count)
        moi_terms = losses_and_drops(self._branches, voltage)
        extremes = totals.v_max_pu, totals.v_min_pu, totals.loading
        return np.column_stack([indices, moi_terms, *extremes, totals.loss_kva.real])


@compiled
def _deviation_and_pqvsi(branches: Branches, voltages: ComplexArray, buses: int) -> FloatArray:
    """Return each sample's mean (1 − V)² of the first `buses`, worst PQVSI, and its branch."""
    out = np.zeros((len(voltages), 3))
    by_branch, bus_vsi = np.empty((5, len(branches.z_pu))), np.empty(voltages.shape[1])
    for row, voltage in enumerate(voltages):
        if np.isnan(voltage[0].real):
            out[row] = np.nan
            continue
        for v in voltage[:buses]:
            out[row, _SQUARED_DEVIATION] += (1 - np.sqrt(v.real**2 + v.imag**2)) ** 2 / buses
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
    figures: FloatArray  # [set, design, figure]
    best_design: IntArray

    def in_order(self, order: IntArray) -> "Ranking":
        return Ranking(self.sites[order], self.figures[order], self.best_design[order])


class Sweep:
    """Ranks sets of sites, each with its best design, and gives the rows of the result."""

    def __init__(
        self, base: BaseCase, network: Network, options: SiteOptions, workers: Workers
    ) -> None:
        self.points = _operating_points(base, network, options)
        self.evaluator = SiteEvaluator(base, network, self.points, options)
        self.designs = {  # by the number of plants
            count: options.designs(count, base.peak_load_kw, network.source_pu)
            for count in range(1, options.count + 1)
        }
        self._workers, self._prices, self._feeder = workers, options.prices, network.feeder
        self._by = FIGURES.index(MEASURES[options.by])
        self._sets_per_case = max(1, _VALUES_PER_CASE // self.points.load_kva.size)

    def rank(self, sites: IntArray) -> Ranking:
        """Rank sites [set, plant]. Plants within the limits come before all that break one."""
        parts = np.array_split(sites, -(-len(sites) // self._sets_per_case))
        designs = self.designs[sites.shape[1]]
        cases = [(part, design) for design in designs for part in parts]
        label = ("one plant", "two plants", "three plants")[sites.shape[1] - 1]
        answers = np.concatenate(self._workers.map(label, self.evaluator, cases))
        figures = answers.reshape(len(designs), len(sites), -1).swapaxes(0, 1)
        score = np.nan_to_num(figures[..., self._by], nan=np.inf)
        breaks = figures[..., FIGURES.index("limit")] > 0
        # Many sets share a worst PQVSI, on a branch that none of them relieves. Losses break ties.
        keys = np.array([figures[..., FIGURES.index("loss_kw")], score.round(7), breaks])
        best = np.lexsort(keys)[:, 0]
        order = np.lexsort(keys[:, np.arange(len(sites)), best])
        return Ranking(sites, figures, best).in_order(order)

    def best_rows(self, ranking: Ranking, max_rows: int | None = None) -> list[Row]:
        """Return a row for each set of sites, with its best design."""
        sets = zip(*(each[:max_rows] for each in ranking), strict=True)
        return [self.row(sites, best, figures[best]) for sites, figures, best in sets]

    def row(self, sites: IntArray, which: int, figures: FloatArray) -> Row:
        buses, design = ids_of(self._feeder, sites), self.designs[len(sites)][which]
        plants = [
            {"bus": bus, **each._asdict(), "rated_kva": each.rated_kva}
            for bus, each in zip(buses, design, strict=True)
        ]
        size_kw, rated_kva = (
            round(sum(each[key] for each in plants), 9) for key in ("size_kw", "rated_kva")
        )
        has_one_mode = len({each[1:] for each in design}) == 1
        return {
            "bus": buses[0],
            "buses": buses,
            "size_kw": size_kw,
            "power_factor": design[0].power_factor if has_one_mode else None,
            "hold_v_pu": design[0].hold_v_pu if has_one_mode else None,
            "rated_kva": rated_kva,
            "plants": plants,
            **self.figures(figures),
            **payback(self._prices, size_kw, rated_kva),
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


def are_unequal(row: Row) -> bool:
    """Tell whether a row's plants differ in size or mode."""
    plants = row.get("plants", ())
    return len({(each["size_kw"], each["power_factor"], each["hold_v_pu"]) for each in plants}) > 1


def mode_in_words(row: Row) -> str:
    if are_unequal(row):
        plants = row["plants"]
        return " + ".join(f"{each['size_kw']:,g} kW, {mode_in_words(each)}" for each in plants)
    if row["hold_v_pu"]:
        return f"holding {row['hold_v_pu']:g} pu"
    return f"power factor {row['power_factor']:g}"


def conclusion_of(best: Row) -> str:
    several = len(best["buses"]) > 1
    where = f"{'shared between buses' if several else 'at bus'} {', '.join(best['buses'])}"
    plant = f"{best['size_kw']:,g} kW {where}, {mode_in_words(best)}"
    if are_unequal(best):
        plant = " and ".join(
            f"{each['size_kw']:,g} kW at bus {each['bus']}, {mode_in_words(each)}"
            for each in best["plants"]
        )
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
