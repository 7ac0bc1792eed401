"""Module datasheets, at 1000 W/m² and 25 °C."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from voltroom_simulator.base.checked import Checked, Number, Positive


class Datasheet(Checked):
    """A module's rated values, with either `voc_v_per_k` or the ideality and series resistance."""

    vmp_v: Positive
    imp_a: Positive
    voc_v: Positive
    isc_a: Positive
    isc_a_per_k: Number
    cells: Annotated[int, Field(strict=True, gt=0)]
    noct_c: Annotated[Number, Field(ge=20, le=90)] = 47.0
    voc_v_per_k: Annotated[Number, Field(lt=0)] | None = None
    ideality: Annotated[Number, Field(ge=0.5, le=5)] | None = None
    cell_series_ohm: Positive | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.vmp_v >= self.voc_v or self.imp_a >= self.isc_a:
            raise ValueError("vmp_v must be below voc_v, and imp_a below isc_a.")
        diode_given = [self.ideality is not None, self.cell_series_ohm is not None]
        if diode_given != [self.voc_v_per_k is None] * 2:
            raise ValueError("give voc_v_per_k, or else both ideality and cell_series_ohm.")
        return self


MODULES = {
    "kc200gt": Datasheet(
        vmp_v=26.3, imp_a=7.61, voc_v=32.9, isc_a=8.21, cells=54,
        isc_a_per_k=0.00318, voc_v_per_k=-0.123,
    ),
    "kc175ght-2": Datasheet(
        vmp_v=23.6, imp_a=7.42, voc_v=29.2, isc_a=8.09, cells=48,
        isc_a_per_k=0.00318, voc_v_per_k=-0.109,
    ),
    "ne-80e2e": Datasheet(
        vmp_v=17.1, imp_a=4.67, voc_v=21.3, isc_a=5.31, cells=36, noct_c=42.0,
        isc_a_per_k=0.0032, ideality=2.0, cell_series_ohm=0.0132,
    ),
}  # fmt: skip
