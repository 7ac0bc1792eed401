"""The figures of one kind of plant at each of many sets of sites."""

import numpy as np

from voltroom_simulator.analysis.stability.impact import impact_indices, losses_and_drops
from voltroom_simulator.analysis.stability.indices import Branches, branches_of, fill_indices
from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_studies.planning.holding import Holders
from voltroom_studies.planning.limits import DAY_LIMITS, DayLimits
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.plants import q_per_p
from voltroom_studies.planning.setting import Setting
from voltroom_studies.planning.siting.moments import Moments
from voltroom_studies.planning.siting.options import Variant

FIGURES = (
    "v_rms_deviation_pu", "pqvsi", "pli", "qli", "vdi", "moi", "loss_kw",
    "v_max_pu", "v_min_pu", "loading_pct", "pqvsi_step", "pqvsi_branch", "limit",
)  # fmt: skip
LIMITS = (None, *DAY_LIMITS, "no_solution")  # by the number in the "limit" figure

# Columns of what each step gives.
_SQUARED, _PQVSI, _BRANCH = range(3)
_BURDENS, _EXTREMES, _LOSS = slice(3, 6), slice(6, 9), 9


class Judge:
    def __init__(self, setting: Setting, network: Network, moments: Moments) -> None:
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
