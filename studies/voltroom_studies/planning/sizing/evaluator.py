"""Evaluating a design on random samples: its losses, and how often it violates each limit."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from voltroom_simulator.analysis.harmonics.network import HarmonicNetwork, injected_pu
from voltroom_simulator.analysis.harmonics.spectra import share_of_current_limit, spectrum_pct
from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.load.demand import load_at
from voltroom_simulator.devices.pv.output import PvOutput
from voltroom_simulator.readers.load.shapes import SHAPE_NAMES, DailyShape
from voltroom_simulator.readers.tables.zones import DAY_MS
from voltroom_simulator.scenario.recorded_inputs import whole_record
from voltroom_studies.planning.base_case import KVA_PER_KW, BaseCase, complex_kva_per_kw, new_plant
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.sizing.options import SizeOptions

_RANDOM_STREAM = 0x512E  # keeps this sequence apart from others that use the scenario's seed
_CHIANG_MAI_WEIBULL = 29.2763, 6.5052
"""The scale in °C and the shape of the air temperature's distribution (Hengsritawat 2011)."""
_DAYLIGHT_W_M2 = 5.0
"""An hour of the day is sampled if its mean irradiance exceeds this. It is a judgement, meant to be
just above a sensor's reading at night.
"""


class Samples(NamedTuple):
    """Operating points by sample. The plants are the existing ones, then a new one of 1 kWp."""

    irradiance_w_m2: FloatArray  # [sample, plant]
    available_kw: FloatArray
    load_factor: FloatArray  # [sample, 1], or [sample, bus]
    source_pu: FloatArray

    def rows(self, which: slice | IntArray) -> "Samples":
        return Samples(*(each[which] for each in self))

    def condensed(self, count: int) -> "Samples":
        """Average groups of similar irradiance into `count` samples, for estimating a mean loss."""
        groups = np.array_split(np.argsort(self.available_kw[:, -1], kind="stable"), count)
        return Samples(*(np.array([each[rows].mean(axis=0) for rows in groups]) for each in self))


def _draw_samples(base: BaseCase, options: SizeOptions) -> tuple[Samples, str]:
    """Draw the samples, and describe where their weather comes from.

    The load factor is N(1, σ) for all buses together, and the source voltage N(setpoint, σ) in pu.
    Irradiance is drawn from the recorded daylight hours. Air temperature is that of the same
    record, or for the built-in weather a Weibull variable. Source: Hengsritawat 2011, sections 2.2
    and 2.5.
    """
    scenario, count = base.scenario, options.samples
    random = np.random.default_rng([scenario.seed, _RANDOM_STREAM])
    # These come first, so that the loads do not depend on the weather record.
    load_factor = np.maximum(random.normal(1, options.load_sigma_pct / 100, (count, 1)), 0)
    source_pu = random.normal(scenario.source_pu, options.source_sigma_pu, count)
    irradiance_w_m2, temp_air_c, hour, description, is_output = _weather(base, random, count)
    if scenario.load.profile in SHAPE_NAMES:
        load_factor = load_factor * DailyShape(scenario.load.profile, base.feeder).factors(hour)
    else:
        base.notes.append("The load record is not sampled: the load varies about its peak.")
    if any(plant.tilt_deg for plant in scenario.pv):
        base.notes.append("Existing plants get the irradiance as recorded, whatever their tilt.")
    # A tracker follows one step from the last, and samples have no order.
    plants = [plant.model_copy(update={"tracking": "exact"}) for plant in scenario.pv]
    plants.append(new_plant("1", 1.0, options.model, None))
    if is_output:  # measured output is already in proportion to the rating
        plants = [plant.model_copy(update={"model": "linear"}) for plant in plants]
    elif any(plant.profile for plant in plants):
        base.notes.append("Plants' own profiles are not sampled: those plants follow the weather.")
    output = PvOutput(plants)
    available_kw = output.available_kw(irradiance_w_m2, temp_air_c)
    if not available_kw[:, -1].any():
        raise InputError(f"there is no light in {description}. Give a record with --irradiance.")
    return Samples(irradiance_w_m2, available_kw, load_factor, source_pu), description


def _weather(
    base: BaseCase, random: np.random.Generator, count: int
) -> tuple[FloatArray, FloatArray, FloatArray, str, bool]:
    """Return irradiance [sample, plant], air temperature, hour of the day, a description, and
    whether the irradiance stands for a plant's measured output.
    """
    weather = base.scenario.weather
    columns = [*(plant.column for plant in base.scenario.pv), None]
    temp_air_c = np.full(count, weather.temp_air_c)
    if weather.ghi_w_m2 is not None:
        constant = np.full((count, len(columns)), weather.ghi_w_m2)
        hour = random.uniform(0, 24, count)
        return constant, temp_air_c, hour, f"constant {weather.ghi_w_m2:g} W/m²", False

    names = list(dict.fromkeys(columns))
    record = whole_record(base.scenario, names)
    series, by_name = record.series, dict(zip(names, record.irradiances, strict=True))
    base.notes += series.notes
    hour = (series.local_ms + series.interval_ms // 2) % DAY_MS / 3.6e6
    recorded = np.flatnonzero(np.all([np.isfinite(i.w_m2) for i in record.irradiances], axis=0))
    # Night would dilute the confidence. An overcast hour counts like any other.
    whole_hour = hour[recorded].astype(np.int64)
    irradiance_sum = np.bincount(whole_hour, by_name[None].w_m2[recorded])
    daytime = recorded[(irradiance_sum > _DAYLIGHT_W_M2 * np.bincount(whole_hour))[whole_hour]]
    if not len(daytime):
        raise InputError(f"{series.file_name} has no daylight to draw samples from.")
    rows = random.choice(daytime, count)
    if weather.file is None:
        temp_air_c = _CHIANG_MAI_WEIBULL[0] * random.weibull(_CHIANG_MAI_WEIBULL[1], count)
    elif record.temp_air_c is not None:
        temp_air_c = np.where(np.isnan(air_c := record.temp_air_c[rows]), temp_air_c, air_c)
    irradiance_w_m2 = np.column_stack([by_name[column].w_m2[rows] for column in columns])
    description = f"{len(daytime):,} daytime records of {series.file_name}"
    return np.maximum(irradiance_w_m2, 0), temp_air_c, hour[rows], description, record.is_output


# What each sample gives, after its loss. "no_solution" has no measure, and comes last.
MEASURES = {
    "high_voltage": "v_max_pu",
    "low_voltage": "v_min_pu",
    "loading": "loading_pct",
    "thd": "thd_pct",
    "pv_current": "of_current_limit_pct",
}
SIGNS = np.array([1, -1, 1, 1, 1])
"""For each measure, 1 if its limit is an upper one, and −1 if it is a lower one."""
LIMITS = (*MEASURES, "no_solution")
_CONDENSED_SAMPLES = 32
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
        """The inverters' rating over the plants'."""
        return max(KVA_PER_KW, 1 / abs(self.power_factor))

    @property
    def full_output_kva(self) -> ComplexArray:
        return np.array(self.sizes_kw) * complex_kva_per_kw(self.power_factor)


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

    def __init__(self, base: BaseCase, network: Network, options: SizeOptions) -> None:
        samples, self.weather = _draw_samples(base, options)
        band_pu = base.scenario.band_pu
        harmonics = options.harmonics_overriding(base.scenario.harmonics)
        self.network, self._samples, self._harmonics = network, samples, harmonics
        self._condensed = samples.condensed(_CONDENSED_SAMPLES)
        own, default = harmonics.plant_spectra, harmonics.pv_spectrum
        self._spectra = [own.get(each, default) for each in network.plants.ids]
        self._spectra.append(options.pv_spectrum or default)
        current_limit_pct = 100.0 if options.iec61727 else math.inf
        self.limits = np.array(
            [
                band_pu[1],
                band_pu[0],
                options.max_loading_pct,
                harmonics.thd_limit_pct,
                current_limit_pct,
            ]
        )
        self._is_judged_at_plants = options.limits_at == "plants"
        self.designs_per_batch = max(1, network.rows_per_batch // _CONDENSED_SAMPLES)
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
        outcome = self.outcome(design)
        loss_kw, failures = outcome.loss_kw, outcome.failures
        return Verdict(failures <= self.allowed_failures, failures / len(loss_kw), loss_kw.mean())

    def estimate_losses_kw(self, designs: Sequence[Design]) -> FloatArray:
        """Estimate mean losses on the condensed samples. The designs have equally many plants."""
        of_design, rows = np.indices((len(designs), _CONDENSED_SAMPLES)).reshape(2, -1)
        buses = np.array([design.buses for design in designs])[of_design]
        rated_kva = np.array([design.full_output_kva for design in designs])[of_design]
        samples = self._condensed.rows(rows)
        load_kva = samples.load_factor * self.network.load_kva
        pv_kva = self.network.generation_kva(samples.available_kw, buses, rated_kva)
        totals = self.network.solve(load_kva, pv_kva, samples.source_pu)[1]
        loss_kw = totals.loss_kva.real.reshape(len(designs), -1).mean(axis=1)
        return np.where(np.isnan(loss_kw), np.inf, loss_kw)

    def _batches(self, design: Design) -> Iterator[FloatArray]:
        """Yield [sample, loss and measures] in batches that grow, since most designs fail early."""
        network, buses = self.network, np.array(design.buses, np.int64)
        all_buses = np.append(network.plants.bus, buses)
        harmonic = HarmonicNetwork(network.feeder, all_buses, self._harmonics, network.machines)
        first, count = 0, _FIRST_BATCH_SAMPLES
        while first < len(self._samples.source_pu):
            samples = self._samples.rows(slice(first, first + count))
            load_kva = samples.load_factor * network.load_kva
            pv_kva = network.generation_kva(samples.available_kw, buses, design.full_output_kva)
            voltage, totals = network.solve(load_kva, pv_kva, samples.source_pu)
            v_pu = np.abs(voltage)
            current_pu, limit_fraction = self._currents(samples, design, v_pu[:, all_buses])
            thd_pct = harmonic.thd_pct(v_pu, load_at(v_pu, load_kva, network.weights), current_pu)
            v_range_pu = totals.v_max_pu, totals.v_min_pu
            if self._is_judged_at_plants and len(buses):
                v_range_pu = v_pu[:, buses].max(axis=1), v_pu[:, buses].min(axis=1)
                thd_pct = thd_pct[:, buses]
            extremes = *v_range_pu, 100 * totals.loading, thd_pct.max(axis=1)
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
        kva_per_kw = np.abs(np.append(self.network.plant_kva_per_kw, design.full_output_kva))
        output_kva = samples.available_kw[:, column] * kva_per_kw
        # The new plants differ only in voltage: the lowest has the most current for its rating.
        s_of_rated = samples.available_kw[:, -1] / (abs(design.power_factor) * design.kva_per_kw)
        current_of_rated = s_of_rated / v_pu[:, existing:].min(axis=1, initial=np.inf)
        limit_fraction = share_of_current_limit(current_of_rated[:, None] * spectra_pct[:, -1])
        return injected_pu(output_kva, v_pu, spectra_pct[:, column]), limit_fraction

    def _outcome_of(self, rows: FloatArray) -> Outcome:
        loss_kw, measures, unsolved = rows[:, 0], rows[:, 1:], np.isnan(rows[:, 0])
        violated = np.column_stack([SIGNS * (measures - self.limits) > 0, unsolved])
        return Outcome(np.where(unsolved, np.fmax.reduce(loss_kw), loss_kw), measures, violated)
