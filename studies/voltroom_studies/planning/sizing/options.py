"""The options of `study size`."""

import math
from typing import Annotated, Literal

from pydantic import Field

from voltroom_simulator.analysis.harmonics.settings import HarmonicSettings, Spectrum
from voltroom_simulator.base.checked import NonNegative, Number, Positive
from voltroom_studies.planning.options import Count, Options, PowerFactor, Several, Sizes

MAX_PLANTS = 8
"""A judgement on run time: the search compares every pair of plants at each move."""
_LARGEST_TIMES_LOAD = 2.0
"""The largest default size over the peak load. It is a judgement, meant to lie beyond the size with
the least loss.
"""


class SizeOptions(Options):
    """The options of `study_size`. The sampling's defaults are Hengsritawat's (2011)."""

    plants: Annotated[Count, Field(le=MAX_PLANTS)] | None = None  # one at each of `buses`, or 1
    candidates: Annotated[Count, Field(le=1000)] = 100  # the weakest, where no buses are named
    sizes_kw: Sizes | None = None  # for each plant
    power_factors: Annotated[Several[PowerFactor], Field(min_length=1, max_length=20)] = (1.0,)
    samples: Annotated[Count, Field(ge=100, le=1_000_000)] = 5000
    confidence_pct: Annotated[Number, Field(ge=50, le=100)] = 95.0
    load_sigma_pct: Annotated[NonNegative, Field(le=50)] = 10.0
    source_sigma_pu: Annotated[NonNegative, Field(le=0.1)] = 0.015
    limits_at: Literal["all", "plants"] = "all"  # the buses at which the band and THD are judged
    iec61727: bool = True  # whether its limits on the new inverters' harmonic currents apply
    # These override the scenario's [harmonics].
    background_pct: Annotated[NonNegative, Field(le=100)] | None = None
    pv_spectrum: Spectrum | None = None  # of the new plants alone
    summation: Literal["in-phase", "iec"] | None = None
    short_circuit_mva: Annotated[Number, Field(ge=0.001, le=1e9)] | None = None
    thd_limit_pct: Positive | None = None

    def sizes_for(self, peak_load_kw: float) -> list[float]:
        """Return the sizes to try: by default, round steps of about a twentieth of the load."""
        if self.sizes_kw:
            return sorted(self.sizes_kw)
        decade = 10.0 ** math.floor(math.log10(wanted_kw := peak_load_kw / 20))
        steps_kw = (digit * decade for digit in (1, 2, 5, 10))
        step_kw = min(steps_kw, key=lambda each: abs(math.log(each / wanted_kw)))
        count = math.ceil(_LARGEST_TIMES_LOAD * peak_load_kw / step_kw)
        return [round(k * step_kw, 9) for k in range(1, count + 1)]

    def harmonics_overriding(self, own: HarmonicSettings) -> HarmonicSettings:
        """Return the scenario's harmonic settings with these options applied."""
        names = ("background_pct", "summation", "short_circuit_mva", "thd_limit_pct")
        given = self.model_dump(include=set(names), exclude_none=True)
        return own.model_copy(update=given)
