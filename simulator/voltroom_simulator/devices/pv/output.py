"""The AC power that is available from each plant in given weather."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.checked import errors_in
from voltroom_simulator.devices.pv.array import Arrays
from voltroom_simulator.devices.pv.datasheet import Datasheet
from voltroom_simulator.devices.pv.settings import PlantSettings


class PvOutput:
    """The available AC power of a set of plants in kW, limited to each one's rating.

    linear:        P = rated_kw × G / 1000, for G in W/m², or what its `Array` gives
    single-diode:  P = inverter efficiency × number of modules × one module's power
    """

    def __init__(self, plants: Sequence[PlantSettings]) -> None:
        self._rated_kw = np.array([plant.rated_kw for plant in plants])
        linear: dict[object, list[int]] = defaultdict(list)
        groups: dict[tuple[Datasheet, str], list[int]] = defaultdict(list)
        for index, plant in enumerate(plants):
            if plant.array:
                linear[plant.array.temperature_factor, plant.array.efficiency].append(index)
            elif plant.model == "single-diode":
                groups[plant.module, plant.tracking].append(index)
        self._arrays = [(group, _Arrays([plants[k] for k in group])) for group in groups.values()]
        self._linear = [(group, _linear([plants[k] for k in group])) for group in linear.values()]

    def available_kw(self, irradiance_w_m2: FloatArray, temp_air_c: FloatArray) -> FloatArray:
        """Return [step, plant] from irradiance [step, plant] and air temperature [step].

        Trackers advance once for each step, so calls must be in time order.
        """
        power_kw = self._rated_kw * irradiance_w_m2 / 1000
        for group, linear in self._linear:
            power_kw[:, group] = linear.ac_kw(irradiance_w_m2[:, group], temp_air_c[:, None])
        for group, arrays in self._arrays:
            power_kw[:, group] = arrays.ac_kw(irradiance_w_m2[:, group], temp_air_c[:, None])
        return np.clip(power_kw, 0.0, self._rated_kw)

    def rewind(self, steps_kept: int) -> None:
        """Undo what the last `available_kw` did to the trackers after its first `steps_kept`."""
        for _, arrays in self._arrays:
            if arrays.trackers:
                arrays.trackers.rewind(steps_kept)


def _linear(plants: Sequence[PlantSettings]) -> Arrays:
    return Arrays([each.array for each in plants if each.array], [each.kva for each in plants])


class _Arrays:
    """Plants that share a module and a kind of tracker, and so are solved together."""

    def __init__(self, plants: Sequence[PlantSettings]) -> None:
        # Imported here so that `linear` plants do not wait a second for pvlib.
        from voltroom_simulator.devices.pv.single_diode import Module, PerturbAndObserve

        with errors_in(f'plant "{plants[0].id}"'):
            self._module = Module(plants[0].module)
        is_exact = plants[0].tracking == "exact"
        self.trackers = None if is_exact else PerturbAndObserve(self._module, len(plants))
        self._kw_per_w = np.array([p.module_count * p.inverter_efficiency / 1000 for p in plants])

    def ac_kw(self, irradiance_w_m2: FloatArray, temp_air_c: FloatArray) -> FloatArray:
        cell_temp_c = self._module.cell_temp_c(irradiance_w_m2, temp_air_c)
        module_w = self.trackers.power_w if self.trackers else self._module.max_power_w
        return self._kw_per_w * module_w(irradiance_w_m2, cell_temp_c)
