"""A feeder's voltage distortion and its plants' current distortion, at one solved state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltroom_simulator.analysis.harmonics.network import HarmonicNetwork, injected_pu
from voltroom_simulator.analysis.harmonics.settings import HarmonicSettings
from voltroom_simulator.analysis.harmonics.spectra import ORDERS, spectrum_pct
from voltroom_simulator.base.arrays import FloatArray, complex_of
from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.model.model import Ratings
from voltroom_simulator.model.state import State
from voltroom_simulator.network.feeder import BASE_KVA, Feeder


class Spectra(NamedTuple):
    """The harmonic voltages and currents of one state."""

    voltage_pct: FloatArray  # [bus, order], of its fundamental; NaN at a bus that is cut off
    current_pct: FloatArray  # [plant, order], of its rated current


class Distortion:
    """Solves the harmonics of states that share one network.

    `network` is the feeder at its present positions, and `machines` are those that run.
    """

    def __init__(
        self,
        network: Feeder,
        plants: Ratings,
        settings: HarmonicSettings,
        machines: Sequence[MachineSettings] = (),
    ) -> None:
        for plant_id in settings.plant_spectra.keys() - plants.ids:
            hint = suggestion(plant_id, plants.ids)
            raise InputError(f'harmonics.plant_spectra: unknown plant "{plant_id}". {hint}')
        self.harmonics = HarmonicNetwork(network, plants.bus, settings, machines)
        self._plants, self._de_energised = plants, network.de_energised
        self._plants_with = [
            (settings.pv_spectrum, np.arange(len(plants.ids))),
            *((own, np.array([plants.ids.index(k)])) for k, own in settings.plant_spectra.items()),
        ]

    def at(self, state: State) -> Spectra:
        """The spectra for a solved state's voltages, loads and PV output."""
        plants, v_pu = self._plants, live_or_nominal(state.v_pu)
        spectra_pct = np.empty((len(plants.ids), len(ORDERS)))
        for spectrum, which in self._plants_with:
            spectra_pct[which] = spectrum_pct(spectrum, state.irradiance_w_m2[which])
        current_pu = injected_pu(np.hypot(state.p_kw, state.q_kvar), v_pu[plants.bus], spectra_pct)
        load_kva = complex_of(state.load_kw, state.load_kvar)
        voltage_pct = self.harmonics.voltages_pct(v_pu, load_kva, current_pu)
        voltage_pct[self._de_energised] = np.nan
        return Spectra(voltage_pct, current_pu * (100 * BASE_KVA / plants.rated_kva)[:, None])


def live_or_nominal(v_pu: FloatArray) -> FloatArray:
    """Voltages with 1 pu in place of a de-energised bus's 0, so that they can be divided by."""
    return np.where(v_pu > 0, v_pu, 1.0)
