"""Evaluating one design on the samples: its losses, and how often it violates each limit."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from voltroom_simulator.analysis.harmonics.network import HarmonicNetwork, injected_pu
from voltroom_simulator.analysis.harmonics.settings import HarmonicSettings
from voltroom_simulator.analysis.harmonics.spectra import share_of_current_limit, spectrum_pct
from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from voltroom_simulator.devices.load.demand import load_at
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.plants import KVA_PER_KW, q_per_p
from voltroom_studies.planning.sizing.options import SizeOptions
from voltroom_studies.planning.sizing.samples import Samples

# What each sample gives, after its loss. "no_solution" has no measure, and comes last.
MEASURES = {
    "high_voltage": "v_max_pu",
    "low_voltage": "v_min_pu",
    "loading": "loading_pct",
    "thd": "thd_pct",
    "pv_current": "of_current_limit_pct",
}
LIMITS = (*MEASURES, "no_solution")
CONDENSED_SAMPLES = 32
_FIRST_BATCH_SAMPLES = 64
"""The samples that estimate a loss, and those in a design's first batch. Both are judgements: fewer
are quicker, but sort or reject designs less reliably.
"""
_REJECTION_SIGMAS = 5
"""A design is rejected early if its failures exceed the allowed rate by this many standard
deviations. At the default confidence, a feasible one is lost less than once in 10,000 times.
"""


class Design(NamedTuple):
    """New plants: a size at each bus, and one power factor."""

    buses: tuple[int, ...]
    sizes_kw: tuple[float, ...]
    power_factor: float

    @property
    def kva_per_kw(self) -> float:
        return max(KVA_PER_KW, 1 / abs(self.power_factor))


class Outcome(NamedTuple):
    """A design's results by sample. An unsolved sample has NaN measures, and the worst loss."""

    loss_kw: FloatArray
    measures: FloatArray  # [sample, measure]
    violated: BoolArray  # [sample, limit]

    @property
    def failures(self) -> int:
        return int(self.violated.any(axis=1).sum())


class Verdict(NamedTuple):
    """Whether a design keeps within the limits at the confidence, and if so its mean loss."""

    is_feasible: bool
    failed_fraction: float  # of the samples that were needed to decide
    loss_kw: float


class DesignEvaluator:
    """Solves the power flow and the harmonics of a design on every sample."""

    def __init__(
        self,
        network: Network,
        samples: Samples,
        band_pu: tuple[float, float],
        harmonics: HarmonicSettings,
        options: SizeOptions,
    ) -> None:
        self._network, self._samples, self._harmonics = network, samples, harmonics
        self._condensed = samples.condensed(CONDENSED_SAMPLES)
        self._spectra = [
            *(
                harmonics.plant_spectra.get(each, harmonics.pv_spectrum)
                for each in network.plants.ids
            ),
            options.pv_spectrum or harmonics.pv_spectrum,
        ]
        self.limits = np.array(
            [band_pu[1], band_pu[0], options.max_loading_pct, harmonics.thd_limit_pct, 100.0]
        )
        self._risk = 1 - options.confidence_pct / 100
        self.allowed_failures = math.floor(self._risk * options.samples + 1e-9)

    def outcome(self, design: Design) -> Outcome:
        return self._outcome_of(np.concatenate(list(self._batches(design))))

    def verdict(self, design: Design) -> Verdict:
        """Evaluate a design, stopping at the first batch that shows it to be infeasible."""
        seen, failures, batches = 0, 0, []
        for batch in self._batches(design):
            seen, failures = seen + len(batch), failures + self._outcome_of(batch).failures
            expected = self._risk * seen
            if failures > min(self.allowed_failures, expected + _REJECTION_SIGMAS * expected**0.5):
                return Verdict(False, failures / seen, math.nan)
            batches.append(batch)
        loss_kw = self._outcome_of(np.concatenate(batches)).loss_kw
        return Verdict(True, failures / seen, float(loss_kw.mean()))

    def full_verdict(self, design: Design) -> Verdict:
        """Evaluate a design on every sample."""
        loss_kw, failures = (outcome := self.outcome(design)).loss_kw, outcome.failures
        return Verdict(failures <= self.allowed_failures, failures / len(loss_kw), loss_kw.mean())

    def estimate_losses_kw(self, designs: Sequence[Design]) -> FloatArray:
        """Estimate mean losses on the condensed samples. The designs have equally many plants."""
        of_design, rows = np.divmod(np.arange(len(designs) * CONDENSED_SAMPLES), CONDENSED_SAMPLES)
        buses = np.array([design.buses for design in designs])[of_design]
        rated_kva = np.array([_at_full_sun_kva(design) for design in designs])[of_design]
        samples = self._condensed.rows(rows)
        totals = self._network.solve(*self._powers(samples, buses, rated_kva), samples.source_pu)[1]
        loss_kw = totals.loss_kva.real.reshape(len(designs), -1).mean(axis=1)
        return np.where(np.isnan(loss_kw), np.inf, loss_kw)

    def _powers(
        self, samples: Samples, buses: IntArray, at_full_sun_kva: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        pv_kva = self._network.existing_kva(samples.available_kw[:, :-1])
        pv_kva[np.arange(len(pv_kva))[:, None], buses] += (
            samples.available_kw[:, -1:] * at_full_sun_kva
        )
        return samples.load_factor * self._network.load_kva, pv_kva

    def _batches(self, design: Design) -> Iterator[FloatArray]:
        """Yield [sample, loss and measures] in batches that grow, since most designs fail early."""
        network, buses = self._network, np.array(design.buses, np.int64)
        all_buses = np.append(network.plants.bus, buses)
        harmonic = HarmonicNetwork(network.feeder, all_buses, self._harmonics, network.machines)
        first, count = 0, _FIRST_BATCH_SAMPLES
        while first < len(self._samples.source_pu):
            samples = self._samples.rows(slice(first, first + count))
            load_kva, pv_kva = self._powers(samples, buses, _at_full_sun_kva(design))
            voltage, totals = network.solve(load_kva, pv_kva, samples.source_pu)
            v_pu = np.abs(voltage)
            current_pu, limit_fraction = self._currents(samples, design, v_pu[:, all_buses])
            thd_pct = harmonic.thd_pct(v_pu, load_at(v_pu, load_kva, network.weights), current_pu)
            extremes = totals.v_max_pu, totals.v_min_pu, 100 * totals.loading, thd_pct.max(axis=1)
            yield np.column_stack([totals.loss_kva.real, *extremes, 100 * limit_fraction])
            first += count
            count = min(first, network.rows_per_batch)

    def _currents(
        self, samples: Samples, design: Design, v_pu: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return harmonic currents [sample, plant, order], and the new plants' use of the limit."""
        existing = len(self._spectra) - 1
        by_kind = zip(self._spectra, samples.irradiance_w_m2.T, strict=True)
        spectra_pct = np.stack([spectrum_pct(*each) for each in by_kind], axis=1)
        column = np.minimum(np.arange(v_pu.shape[1]), existing)
        kva_per_kw = np.abs(np.append(self._network.plant_kva_per_kw, _at_full_sun_kva(design)))
        output_kva = samples.available_kw[:, column] * kva_per_kw
        # The new plants differ only in voltage: the lowest has the most current for its rating.
        current_of_rated = samples.available_kw[:, -1] / (
            abs(design.power_factor) * design.kva_per_kw
        )
        current_of_rated = current_of_rated / v_pu[:, existing:].min(axis=1, initial=np.inf)
        limit_fraction = share_of_current_limit(current_of_rated[:, None] * spectra_pct[:, -1])
        return injected_pu(output_kva, v_pu, spectra_pct[:, column]), limit_fraction

    def _outcome_of(self, rows: FloatArray) -> Outcome:
        loss_kw, measures, unsolved = rows[:, 0], rows[:, 1:], np.isnan(rows[:, 0])
        sign = np.where(np.array(list(MEASURES)) == "low_voltage", -1, 1)
        violated = np.column_stack([sign * (measures - self.limits) > 0, unsolved])
        return Outcome(np.where(unsolved, np.fmax.reduce(loss_kw), loss_kw), measures, violated)


def _at_full_sun_kva(design: Design) -> ComplexArray:
    return np.array(design.sizes_kw) * (1 + 1j * q_per_p(design.power_factor))
