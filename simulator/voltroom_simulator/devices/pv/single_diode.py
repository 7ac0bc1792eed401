"""The single-diode model of a PV module, and maximum power point tracking."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from pvlib import pvsystem, singlediode
from pvlib.ivtools import sdm
from scipy import optimize

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.pv.datasheet import Datasheet

BOLTZMANN_EV_PER_K = 8.617333262e-5
SILICON_GAP_EV = 1.12
REFERENCE_K = 298.15
NIGHT_W_M2 = 1e-3
"""At or below this a module gives nothing. It is a judgement: small enough to lose no energy, and
above 0, where the model's shunt resistance is infinite.
"""
PERTURBATION_OF_VOC = 0.0037
"""The tracker's step, as a fraction of the open-circuit voltage (Hengsritawat 2011)."""


class Parameters(NamedTuple):
    """IL, I0, Rs, Rsh and a of the single-diode equation, in pvlib's order."""

    light_a: Any
    saturation_a: Any
    series_ohm: Any
    shunt_ohm: Any
    thermal_v: Any


class Module:
    """A PV module, by the single-diode equation.

      I = IL − I0 (exp((V + I Rs) / a) − 1) − (V + I Rs) / Rsh,  a = n Ns k T / q

    Units are A, V and Ω, for Ns cells of ideality n at T kelvin. The five parameters are fitted to
    the datasheet, and follow irradiance and temperature as in De Soto et al. 2006. pvlib solves it.
    Source: Tong 2014, section 2.3.1, and Eth 2014, sections 2.1 and 3.1.
    """

    def __init__(self, sheet: Datasheet) -> None:
        self.sheet = sheet
        self._fitted = _fit_de_soto(sheet) if sheet.voc_v_per_k is not None else None

    def cell_temp_c(self, irradiance_w_m2: FloatArray, temp_air_c: FloatArray) -> FloatArray:
        """Return the cell temperature in °C by the NOCT model, T_air + G (NOCT − 20) / 800.

        NOCT is by definition the cell temperature at G = 800 W/m² in air at 20 °C.
        """
        return temp_air_c + irradiance_w_m2 * (self.sheet.noct_c - 20) / 800

    def diode(self, irradiance_w_m2: FloatArray, cell_temp_c: FloatArray) -> Parameters:
        """Return the five parameters at these conditions."""
        floored_w_m2 = np.maximum(irradiance_w_m2, NIGHT_W_M2)
        if self._fitted is None:
            return _without_shunt(self.sheet, floored_w_m2, cell_temp_c + 273.15)
        return Parameters(*pvsystem.calcparams_desoto(floored_w_m2, cell_temp_c, **self._fitted))

    def max_power_w(self, irradiance_w_m2: FloatArray, cell_temp_c: FloatArray) -> FloatArray:
        """Return the power at the exact maximum power point."""
        diode = self.diode(irradiance_w_m2, cell_temp_c)
        # Starting from an ideal diode's V_mp ≈ V_oc − a ln(1 + V_oc / a) halves the iterations.
        light_a, saturation_a, _, _, thermal_v = diode
        open_circuit = np.log1p(light_a / saturation_a)
        start_v = thermal_v * (open_circuit - np.log1p(open_circuit))
        solved: Any = None

        def power_slope(diode_v: FloatArray) -> FloatArray:
            nonlocal solved
            solved = singlediode.bishop88(diode_v, *diode, gradients=True)
            return solved[6]

        optimize.newton(power_slope, start_v, lambda _: solved[7], tol=1e-6, maxiter=100)
        return np.where(irradiance_w_m2 > NIGHT_W_M2, solved[2], 0.0)


class _TrackerState(NamedTuple):
    voltage_v: FloatArray
    perturbation_v: FloatArray
    last_power_w: FloatArray


class PerturbAndObserve:
    """Perturb-and-observe maximum power point trackers, one for each of `count` arrays.

    Once a step, V ← V + ΔV, and ΔV changes sign whenever the power V I(V) has fallen. A tracker
    starts at the datasheet's Vmp, and returns there at night.
    Source: Hengsritawat 2011, section 2.3.
    """

    def __init__(self, module: Module, count: int) -> None:
        self._module = module
        start = module.sheet.vmp_v, PERTURBATION_OF_VOC * module.sheet.voc_v, 0.0
        # The state before each step of the last call, and after its last step.
        self._states = [_TrackerState(*(np.full(count, each) for each in start))]

    def power_w(self, irradiance_w_m2: FloatArray, cell_temp_c: FloatArray) -> FloatArray:
        """Advance through the next steps, and return one module's power, [step, tracker]."""
        diode = np.broadcast_arrays(*self._module.diode(irradiance_w_m2, cell_temp_c))
        is_night = irradiance_w_m2 <= NIGHT_W_M2
        del self._states[:-1]
        for step in range(len(is_night)):
            voltage_v, delta_v, last_power_w = self._states[-1]
            current_a = pvsystem.i_from_v(voltage_v, *(each[step] for each in diode))
            power_w = np.maximum(voltage_v * current_a, 0.0)
            delta_v = np.where(power_w < last_power_w, -delta_v, delta_v)
            # Beyond open circuit there is no slope to climb, so head down until power returns.
            delta_v = np.where(power_w == 0, -np.abs(delta_v), delta_v)
            next_v = np.where(is_night[step], self._module.sheet.vmp_v, np.abs(voltage_v + delta_v))
            self._states.append(_TrackerState(next_v, delta_v, power_w))
        return np.where(is_night, 0.0, [state.last_power_w for state in self._states[1:]])

    def rewind(self, steps_kept: int) -> None:
        """Undo all but the first `steps_kept` steps of the last call of `power_w`."""
        del self._states[steps_kept + 1 :]


def _fit_de_soto(sheet: Datasheet) -> dict[str, float]:
    """Fit the five parameters at 1000 W/m² and 25 °C, or raise `InputError` if none fit."""
    points = sheet.vmp_v, sheet.imp_a, sheet.voc_v, sheet.isc_a
    given = (*points, sheet.isc_a_per_k, sheet.voc_v_per_k)
    no_fit = InputError(
        "no single-diode model fits this datasheet. Check that the temperature coefficients are "
        "in A/K and V/K, not %/K, and that the rest is at 1000 W/m² and 25 °C."
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The exact fit rarely converges from pvlib's default guess; Batzelis's estimate is close.
        estimate = sdm.fit_desoto_batzelis(*given)
        names = {"IL_0": "I_L_ref", "Io_0": "I_o_ref", "Rs_0": "R_s", "Rsh_0": "R_sh_ref"}
        guess = {name: estimate[key] for name, key in (names | {"a_0": "a_ref"}).items()}
        try:
            fitted: dict[str, float] = sdm.fit_desoto(*given, sheet.cells, init_guess=guess)[0]
        except (RuntimeError, ValueError) as failure:
            raise no_fit from failure
    ideality = fitted["a_ref"] / (sheet.cells * BOLTZMANN_EV_PER_K * REFERENCE_K)
    # Half-cut modules list twice the cells that are in series, hence the wide range.
    if not (fitted["R_s"] >= 0 and fitted["I_o_ref"] > 0 and 0.3 < ideality < 3):
        raise no_fit
    if fitted["R_sh_ref"] < 0:  # a very square curve: the nearest real module has no shunt
        fitted["R_sh_ref"] = np.inf
    return fitted


def _without_shunt(sheet: Datasheet, irradiance_w_m2: FloatArray, cell_k: FloatArray) -> Parameters:
    """Return the parameters of a module with a known ideality n and no shunt, at T kelvin.

      IL = G / 1000 × (Isc + α (T − T0))
      I0 = Isc / (exp(Voc / a0) − 1) × (T / T0)^(3/n) × exp(Eg / (n k) × (1/T0 − 1/T))

    Eg is silicon's band gap, and a0 is a at T0 = 298.15 K.
    """
    assert sheet.ideality is not None and sheet.cell_series_ohm is not None
    volts_per_k = sheet.ideality * BOLTZMANN_EV_PER_K
    reference_a = sheet.isc_a / np.expm1(sheet.voc_v / (sheet.cells * volts_per_k * REFERENCE_K))
    temperature_factor = (cell_k / REFERENCE_K) ** (3 / sheet.ideality) * np.exp(
        SILICON_GAP_EV / volts_per_k * (1 / REFERENCE_K - 1 / cell_k)
    )
    return Parameters(
        irradiance_w_m2 / 1000 * (sheet.isc_a + sheet.isc_a_per_k * (cell_k - REFERENCE_K)),
        reference_a * temperature_factor,
        sheet.cell_series_ohm * sheet.cells,
        np.inf,
        sheet.cells * volts_per_k * cell_k,
    )
