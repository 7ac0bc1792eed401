"""Trying every kind of plant at every set of sites, and ranking the sets."""

import math
from datetime import datetime
from itertools import combinations
from typing import NamedTuple

import numpy as np

from voltroom_simulator.analysis.stability.impact import impact_indices, losses_and_drops
from voltroom_simulator.analysis.stability.indices import Branches, branches_of, fill_indices
from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.scenario.input_profiles import InputProfiles
from voltroom_studies.planning.base_case import BaseCase
from voltroom_studies.planning.holding import Holders
from voltroom_studies.planning.limits import DAY_LIMITS, DayLimits
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.plants import new_plant, q_per_p, with_plants
from voltroom_studies.planning.siting.options import Variant
from voltroom_studies.planning.workers import Workers

MAX_VALUES = 20_000_000  # steps × buses


class Moments(NamedTuple):
    description: str
    times: list[datetime] | None
    load_kva: ComplexArray  # [step, bus]
    existing_kva: ComplexArray
    kw_per_kwp: FloatArray  # [step], of a new plant


def peak_in_full_sun(network: Network) -> Moments:
    existing_kva = network.existing_kva(network.plants.rated_kw[None])
    return Moments("full sun, at peak load", None, network.load_kva[None], existing_kva, np.ones(1))


def daylight(setting: BaseCase, network: Network, step_s: float) -> Moments:
    probe = new_plant(network.feeder.bus_ids[0], 1.0, setting.options.model, None)
    scenario = with_plants(setting.scenario, [probe]).model_copy(update={"step_s": step_s})
    conditions = InputProfiles(scenario, assemble(scenario)[1])
    setting.notes += conditions.notes
    if (steps := conditions.steps or 0) * len(network.load_kva) > MAX_VALUES:
        raise InputError(
            f"{steps:,} steps of {len(network.load_kva):,} buses are more than the "
            f"{MAX_VALUES:,} values that a study holds. Give fewer --days or a longer --step."
        )
    lit = [each for each in map(conditions.at, range(steps)) if each.available_kw[-1] > 0]
    if not lit:
        raise InputError(
            f"there is no light in {conditions.weather.description}. Give --day or --irradiance."
        )
    available_kw = np.array([each.available_kw for each in lit])
    return Moments(
        conditions.weather.description,
        [each.time.astimezone(conditions.weather.start.tzinfo) for each in lit],
        np.array([each.load_kva for each in lit]),
        network.existing_kva(available_kw[:, :-1]),
        available_kw[:, -1],
    )


FIGURES = (
    "v_rms_deviation_pu", "pqvsi", "pli", "qli", "vdi", "moi", "loss_kw",
    "v_max_pu", "v_min_pu", "loading_pct", "pqvsi_step", "pqvsi_branch", "limit",
)  # fmt: skip
LIMITS = (None, *DAY_LIMITS, "no_solution")  # by the number in the "limit" figure

# Columns of what each step gives.
_SQUARED, _PQVSI, _BRANCH = range(3)
_BURDENS, _EXTREMES, _LOSS = slice(3, 6), slice(6, 9), 9


class Judge:
    def __init__(self, setting: BaseCase, network: Network, moments: Moments) -> None:
        self._network, self._moments = network, moments
        self._branches = branches_of(network.feeder)
        self._without_pv = self._steps(np.empty((1, 0), np.int64), Variant(0.0, 1.0, None))[0]
        if np.isnan(self._without_pv[:, _LOSS]).all():
            raise NoSolutionError("the feeder cannot carry its load, even without new PV")
        limits = setting.scenario.band_pu, setting.options.max_loading_pct
        self._limits = DayLimits(*limits, self._without_pv[:, _EXTREMES])
        setting.notes += self._limits.notes

    @property
    def without_pv(self) -> FloatArray:
        return self._figures(self._without_pv[None])[0]

    def __call__(self, case: tuple[IntArray, Variant]) -> FloatArray:
        """[set, figure] for sites [set, plant]. One step with no solution spoils its set."""
        return self._figures(self._steps(*case))

    def _figures(self, steps: FloatArray) -> FloatArray:
        sets, worst_step = np.arange(len(steps)), steps[..., _PQVSI].argmax(axis=1)
        extremes, loss_kw = steps[..., _EXTREMES], steps[..., _LOSS].mean(axis=1)
        is_broken = self._limits.excess(extremes).max(axis=1) > 0
        limit = np.where(is_broken.any(axis=1), 1 + is_broken.argmax(axis=1), 0)
        impacts = impact_indices(steps[..., _BURDENS], self._without_pv[:, _BURDENS])
        has_burden = np.isfinite(impact_indices(*[self._without_pv[:, _BURDENS]] * 2)[:, 0])
        return np.column_stack(
            [
                np.sqrt(steps[..., _SQUARED].mean(axis=1)),
                steps[sets, worst_step, _PQVSI],
                impacts[:, has_burden].mean(axis=1),
                loss_kw,
                extremes[..., 0].max(axis=1),
                extremes[..., 1].min(axis=1),
                100 * extremes[..., 2].max(axis=1),
                worst_step,
                steps[sets, worst_step, _BRANCH],
                np.where(np.isnan(loss_kw), LIMITS.index("no_solution"), limit),
            ]
        )

    def _steps(self, sites: IntArray, variant: Variant) -> FloatArray:
        """[set, step, column]."""
        steps, each = len(self._moments.kw_per_kwp), self._network.rows_per_batch
        of_set, of_step = np.divmod(np.arange(len(sites) * steps), steps)
        parts = [
            self._rows(sites[of_set[first : first + each]], of_step[first : first + each], variant)
            for first in range(0, len(of_set), each)
        ]
        return np.concatenate(parts).reshape(len(sites), steps, -1)

    def _rows(self, sites: IntArray, step: IntArray, variant: Variant) -> FloatArray:
        network, moments, plants = self._network, self._moments, max(sites.shape[1], 1)
        p_kw = moments.kw_per_kwp[step, None] * variant.size_kw / plants
        pv_kva, holders = moments.existing_kva[step], None
        made_kva = p_kw * (1 + 1j * q_per_p(variant.power_factor or 1))
        pv_kva[np.arange(len(step))[:, None], sites] += made_kva
        if variant.hold_v_pu:
            room_kvar = np.sqrt((variant.rated_kva / plants) ** 2 - p_kw**2)
            v_pu = np.full(sites.shape, variant.hold_v_pu)
            holders = Holders(sites, v_pu, np.repeat(room_kvar, plants, axis=1))
        voltage, totals = network.solve(moments.load_kva[step], pv_kva, network.source_pu, holders)
        return np.column_stack(
            [
                _deviation_and_pqvsi(self._branches, voltage),
                losses_and_drops(self._branches, voltage),
                totals.v_max_pu,
                totals.v_min_pu,
                totals.loading,
                totals.loss_kva.real,
            ]
        )


@compiled
def _deviation_and_pqvsi(branches: Branches, voltages: ComplexArray) -> FloatArray:
    """For each sample: the mean of (1 − V)², the worst PQVSI, and its branch."""
    from_bus, to_bus, far_bus, ratio, z_pu, end_b_pu = branches
    out = np.zeros((len(voltages), 3))
    by_branch, bus_vsi = np.empty((5, len(z_pu))), np.empty(voltages.shape[1])
    for row, voltage in enumerate(voltages):
        if np.isnan(voltage[0].real):
            out[row] = np.nan
            continue
        for v in voltage:
            out[row, _SQUARED] += (1 - np.sqrt(v.real**2 + v.imag**2)) ** 2 / len(voltage)
        fill_indices(from_bus, to_bus, far_bus, ratio, z_pu, end_b_pu, voltage, by_branch, bus_vsi)
        for k in range(len(z_pu)):
            if by_branch[0, k] > out[row, _PQVSI]:
                out[row, _PQVSI], out[row, _BRANCH] = by_branch[0, k], k
    return out


MOST_SETS = 6000  # above this, only the best smaller sets are extended
_VALUES_PER_CASE = 1_000_000  # sets × steps × buses


class Ranking(NamedTuple):
    """Best first."""

    sites: IntArray  # [set, plant]
    figures: FloatArray  # [set, variant, figure]
    best_variant: IntArray

    def in_order(self, order: IntArray) -> "Ranking":
        return Ranking(self.sites[order], self.figures[order], self.best_variant[order])


class Sweep:
    def __init__(
        self, judge: Judge, workers: Workers, variants: list[Variant], by: str, values_per_set: int
    ) -> None:
        self._judge, self._workers, self._variants = judge, workers, variants
        self._by = FIGURES.index(by)
        self._sets_per_case = max(1, _VALUES_PER_CASE // values_per_set)

    def rank(self, sites: IntArray) -> Ranking:
        """Plants that keep to the limits come before all that do not."""
        parts = np.array_split(sites, -(-len(sites) // self._sets_per_case))
        cases = [(part, variant) for variant in self._variants for part in parts]
        task = ("one plant", "two plants", "three plants")[sites.shape[1] - 1]
        answers = np.concatenate(self._workers.map(task, self._judge, cases))
        figures = answers.reshape(len(self._variants), len(sites), -1).swapaxes(0, 1)
        score = np.nan_to_num(figures[..., self._by], nan=np.inf)
        breaks = figures[..., FIGURES.index("limit")] > 0
        # Many sets share one worst PQVSI, on a branch that none of them relieves. Losses part them.
        keys = np.array([figures[..., FIGURES.index("loss_kw")], score.round(7), breaks])
        best = np.lexsort(keys)[:, 0]
        order = np.lexsort(keys[:, np.arange(len(sites)), best])
        return Ranking(sites, figures, best).in_order(order)


def with_one_more(ranked: IntArray, candidates: IntArray) -> tuple[IntArray, bool]:
    """Sets with one more plant than those in `ranked`, and whether these are all there are."""
    plants = ranked.shape[1] + 1
    if math.comb(len(candidates), plants) <= MOST_SETS:
        return np.array(list(combinations(candidates, plants))), True
    leaders = ranked[: max(3, MOST_SETS // len(candidates))].tolist()
    sets = [sorted([*few, bus]) for few in leaders for bus in candidates.tolist() if bus not in few]
    return np.unique(sets, axis=0), False
