"""The single-diode module model, fitted from a datasheet and solved by pvlib."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from pvlib import pvsystem
from pvlib.ivtools import sdm

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.pv.datasheet import Datasheet

BOLTZMANN_EV_PER_K = 8.617333262e-5
SILICON_GAP_EV = 1.12
REFERENCE_K = 298.15
DARK_W_M2 = 1e-3
TRACKING_STEP_OF_VOC = 0.0037


class Diode(NamedTuple):
    """The five parameters at some conditions, in pvlib's order."""

    light_a: Any
    saturation_a: Any
    series_ohm: Any
    shunt_ohm: Any
    thermal_v: Any


class Module:
    def __init__(self, sheet: Datasheet) -> None:
        self.sheet = sheet
        self._fitted = _fit_de_soto(sheet) if sheet.voc_v_per_k is not None else None

    def cell_temp_c(self, irradiance_w_m2: FloatArray, temp_air_c: FloatArray) -> FloatArray:
        return temp_air_c + irradiance_w_m2 * (self.sheet.noct_c - 20) / 800

    def diode(self, irradiance_w_m2: FloatArray, cell_temp_c: FloatArray) -> Diode:
        lit_w_m2 = np.maximum(irradiance_w_m2, DARK_W_M2)
        if self._fitted is None:
            return _without_shunt(self.sheet, lit_w_m2, cell_temp_c + 273.15)
        return Diode(*pvsystem.calcparams_desoto(lit_w_m2, cell_temp_c, **self._fitted))

    def max_power_w(self, irradiance_w_m2: FloatArray, cell_temp_c: FloatArray) -> FloatArray:
        diode = self.diode(irradiance_w_m2, cell_temp_c)
        power_w = pvsystem.max_power_point(*diode, method="newton")["p_mp"]
        return np.where(irradiance_w_m2 > DARK_W_M2, power_w, 0.0)


class PerturbAndObserve:
    """Trackers that move their voltage once a step, and turn round when the power falls."""

    def __init__(self, module: Module, count: int) -> None:
        self._module = module
        self._voltage_v = np.full(count, module.sheet.vmp_v)
        self._move_v = np.full(count, TRACKING_STEP_OF_VOC * module.sheet.voc_v)
        self._power_w = np.zeros(count)

    def power_w(self, irradiance_w_m2: FloatArray, cell_temp_c: FloatArray) -> FloatArray:
        """Module power, [step, tracker], over the next steps."""
        diode = np.broadcast_arrays(*self._module.diode(irradiance_w_m2, cell_temp_c))
        tracked_w = np.empty_like(irradiance_w_m2)
        for step in range(len(tracked_w)):
            current_a = pvsystem.i_from_v(self._voltage_v, *(each[step] for each in diode))
            tracked_w[step] = power_w = np.maximum(self._voltage_v * current_a, 0.0)
            self._move_v[power_w < self._power_w] *= -1
            # Beyond open circuit there is no slope to climb, so head down until power returns.
            self._move_v[power_w == 0] = -np.abs(self._move_v[power_w == 0])
            dark = irradiance_w_m2[step] <= DARK_W_M2
            self._voltage_v = np.where(
                dark, self._module.sheet.vmp_v, np.abs(self._voltage_v + self._move_v)
            )
            self._power_w = power_w
        return np.where(irradiance_w_m2 > DARK_W_M2, tracked_w, 0.0)


def _fit_de_soto(sheet: Datasheet) -> dict[str, float]:
    points = sheet.vmp_v, sheet.imp_a, sheet.voc_v, sheet.isc_a
    given = (*points, sheet.isc_a_per_k, sheet.voc_v_per_k)
    unfit = InputError(
        "no single-diode model fits this datasheet. Check that the temperature coefficients are "
        "in A/K and V/K, not %/K, and that the rest is at 1000 W/m² and 25 °C."
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The exact fit rarely converges from pvlib's default guess; Batzelis's estimate is close.
        rough = sdm.fit_desoto_batzelis(*given)
        names = {"IL_0": "I_L_ref", "Io_0": "I_o_ref", "Rs_0": "R_s", "Rsh_0": "R_sh_ref"}
        guess = {name: rough[key] for name, key in (names | {"a_0": "a_ref"}).items()}
        try:
            fitted: dict[str, float] = sdm.fit_desoto(*given, sheet.cells, init_guess=guess)[0]
        except (RuntimeError, ValueError) as failure:
            raise unfit from failure
    ideality = fitted["a_ref"] / (sheet.cells * BOLTZMANN_EV_PER_K * REFERENCE_K)
    # Half-cut modules list twice the cells that are in series, hence the wide range.
    if not (fitted["R_s"] >= 0 and fitted["I_o_ref"] > 0 and 0.3 < ideality < 3):
        raise unfit
    if fitted["R_sh_ref"] < 0:  # a very square curve: the nearest real module has no shunt
        fitted["R_sh_ref"] = np.inf
    return fitted


def _without_shunt(sheet: Datasheet, irradiance_w_m2: FloatArray, cell_k: FloatArray) -> Diode:
    """The model for a known ideality, whose voltage follows temperature through the band gap."""
    assert sheet.ideality is not None and sheet.cell_series_ohm is not None
    volts_per_k = sheet.ideality * BOLTZMANN_EV_PER_K
    reference_a = sheet.isc_a / np.expm1(sheet.voc_v / (sheet.cells * volts_per_k * REFERENCE_K))
    warming = (cell_k / REFERENCE_K) ** (3 / sheet.ideality) * np.exp(
        SILICON_GAP_EV / volts_per_k * (1 / REFERENCE_K - 1 / cell_k)
    )
    return Diode(
        irradiance_w_m2 / 1000 * (sheet.isc_a + sheet.isc_a_per_k * (cell_k - REFERENCE_K)),
        reference_a * warming,
        sheet.cell_series_ohm * sheet.cells,
        np.inf,
        sheet.cells * volts_per_k * cell_k,
    )
