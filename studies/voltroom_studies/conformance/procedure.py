"""The test procedure: which curves are tested, and at which voltages."""

from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Literal

import numpy as np

from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.model.setpoints import PlantCommand, VoltVar, VoltWatt

ACCURACY_PU = 0.015
"""The voltage tolerance a: 1.5 times the accuracy that a device's measurement must have."""
HOLD_RESPONSE_TIMES = 3
"""How many response times each voltage is held. A first-order response is then 99.9 % done."""

Function = Literal["volt-var", "volt-watt"]


@dataclass(frozen=True)
class Characteristic:
    """A curve under test. Its output is kvar for volt-var, and kW for volt-watt."""

    function: Function
    number: int
    v_pu: tuple[float, ...]
    output: tuple[float, ...]
    response_s: float

    @property
    def unit(self) -> str:
        return "kvar" if self.function == "volt-var" else "kW"

    def at(self, v_pu: float, available_kw: float) -> float:
        """Return the expected steady output at a voltage."""
        output = float(np.interp(v_pu, self.v_pu, self.output))
        return output if self.function == "volt-var" else min(max(output, 0.0), available_kw)

    def command(self) -> PlantCommand:
        v_pu, output, response_s = self.v_pu, self.output, self.response_s
        if self.function == "volt-var":
            return PlantCommand(volt_var=VoltVar(v_pu=v_pu, q_kvar=output, response_s=response_s))
        return PlantCommand(volt_watt=VoltWatt(v_pu=v_pu, p_kw=output, response_s=response_s))


def characteristics_of(command: PlantCommand, plant: PlantSettings) -> list[Characteristic]:
    """Return the curves in a command, each as curve number 1 of its function."""
    found = []
    if volt_var := command.volt_var:
        v_pu = tuple(each + (volt_var.v_ref_pu or 1) - 1 for each in volt_var.v_pu)
        q_kvar = tuple(min(max(each, -plant.kvar), plant.kvar) for each in volt_var.q_kvar)
        found.append(Characteristic("volt-var", 1, v_pu, q_kvar, volt_var.response_s))
    if volt_watt := command.volt_watt:
        points = volt_watt.v_pu, volt_watt.p_kw
        found.append(Characteristic("volt-watt", 1, *points, volt_watt.response_s))
    return found


def extreme_characteristics(plant: PlantSettings) -> list[Characteristic]:
    """Return curves 2 and 3: the steepest, quickest and slowest that a device must accept."""
    kvar, to_zero = plant.kvar, (plant.rated_kw, 0.0)
    injecting, absorbing = (kvar, kvar / 2, kvar / 2, -kvar), (kvar, -kvar / 2, -kvar / 2, -kvar)
    return [
        Characteristic("volt-var", 2, (0.88, 1.04, 1.07, 1.10), injecting, 1.0),
        Characteristic("volt-var", 3, (0.90, 0.93, 0.96, 1.10), absorbing, 90.0),
        Characteristic("volt-watt", 2, (1.05, 1.10), to_zero, 90.0),
        Characteristic("volt-watt", 3, (1.09, 1.10), to_zero, 0.5),
    ]


def voltage_steps(curve: Characteristic, limits_pu: tuple[float, float]) -> list[float]:
    """Return the test's voltages in pu. The first is the starting point, and is not evaluated.

    With a = `ACCURACY_PU`, and the device's limits VL and VH:

      volt-var:  V3−a, V3+a, (V3+V4)/2, V4−a, V4+a, VH−a, back to 1, then likewise toward VL
      volt-watt: VL+a, V1−a, V1+a, (V1+V2)/2, V2−a, V2+a, VH−a, and back

    Steps beyond the limits are left out.
    """
    low_pu, high_pu = limits_pu
    if curve.function == "volt-watt":
        out = [low_pu + ACCURACY_PU, *_steps_toward_limit(curve.v_pu, high_pu, 1)]
        steps = out + out[-2::-1]
    else:
        per_side = max((len(curve.v_pu) + 1) // 2, 2)  # of four knees: V3 and V4, or V2 and V1
        upper = _steps_toward_limit(curve.v_pu[-per_side:], high_pu, 1)
        lower = _steps_toward_limit(curve.v_pu[:per_side][::-1], low_pu, -1)
        steps = [1.0, *upper, *upper[-2::-1], 1.0, *lower, *lower[-2::-1], 1.0]
    within = (v_pu for step in steps if low_pu <= (v_pu := round(step, 6)) <= high_pu)
    return [v_pu for v_pu, _ in groupby(within)]


def is_flat(curve: Characteristic, limits_pu: tuple[float, float]) -> bool:
    """Tell whether the test would expect the same output at every step."""
    return len({curve.at(v_pu, np.inf) for v_pu in voltage_steps(curve, limits_pu)}) < 2


def _steps_toward_limit(knees_pu: tuple[float, ...], limit_pu: float, side: int) -> list[float]:
    """Return voltages either side of each knee, midway between knees, and just inside the limit."""
    offset_pu = side * ACCURACY_PU
    steps = [knees_pu[0] - offset_pu, knees_pu[0] + offset_pu]
    for inner_pu, outer_pu in pairwise(knees_pu):
        steps += [(inner_pu + outer_pu) / 2, outer_pu - offset_pu, outer_pu + offset_pu]
    return [*steps, limit_pu - offset_pu]
