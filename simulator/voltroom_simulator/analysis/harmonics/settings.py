"""A scenario's `[harmonics]` table."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from voltroom_simulator.analysis.harmonics.own_spectrum import OwnSpectrum, checked_spectrum
from voltroom_simulator.base.checked import Checked, Id, NonNegative, Number, Positive

Converter = Literal["6-pulse", "12-pulse"]
Spectrum = Annotated[
    Literal["measured", "6-pulse", "12-pulse"] | OwnSpectrum, BeforeValidator(checked_spectrum)
]


class HarmonicSettings(Checked):
    """The supply's fault level, the sources of harmonics, and the limit on voltage THD."""

    enabled: Annotated[bool, Field(strict=True)] = True
    interval_s: NonNegative = 60.0
    short_circuit_mva: Annotated[Number, Field(ge=0.001, le=1e9)] = 100.0
    x_over_r: Annotated[Positive, Field(le=1e6)] = 10.0
    background_pct: Annotated[NonNegative, Field(le=100)] = 0.0  # of each load, but at PV buses
    background_spectrum: Converter = "6-pulse"
    pv_spectrum: Spectrum = "measured"
    plant_spectra: dict[Id, Spectrum] = Field(default_factory=dict)  # plants that differ
    summation: Literal["in-phase", "iec"] = "in-phase"
    thd_limit_pct: Positive = 5.0
