"""What is tested: the curves, and the voltages that each is held at."""

from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Literal

import numpy as np

from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.model.setpoints import PlantCommand, VoltVar, VoltWatt

ACCURACY_PU = 0.015  # 1.5 times what a device must measure its voltage to
HOLD_RESPONSES = 3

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
        output = float(np.interp(v_pu, self.v_pu, self.output))
        return output if self.function == "volt-var" else min(max(output, 0.0), available_kw)

    def command(self) -> PlantCommand:
        v_pu, output, response_s = self.v_pu, self.output, self.response_s
        if self.function == "volt-var":
            return PlantCommand(volt_var=VoltVar(v_pu=v_pu, q_kvar=output, response_s=response_s))
        return PlantCommand(volt_watt=VoltWatt(v_pu=v_pu, p_kw=output, response_s=response_s))


def characteristics_of(command: PlantCommand, plant: PlantSettings) -> list[Characteristic]:
    """The command's own curves, each as number 1."""
    found = []
    if volt_var := command.volt_var:
        v_pu = tuple(each + (volt_var.v_ref_pu or 1) - 1 for each in volt_var.v_pu)
        q_kvar = tuple(min(max(each, -plant.kvar), plant.kvar) for each in volt_var.q_kvar)
        found.append(Characteristic("volt-var", 1, v_pu, q_kvar, volt_var.response_s))
    if volt_watt := command.volt_watt:
        points = volt_watt.v_pu, volt_watt.p_kw
        found.append(Characteristic("volt-watt", 1, *points, volt_watt.response_s))
    return found


def further_characteristics(plant: PlantSettings) -> list[Characteristic]:
    """The steepest and quickest settings that a device must accept, and the slowest."""
    kvar, to_zero = plant.kvar, (plant.rated_kw, 0.0)
    injecting, absorbing = (kvar, kvar / 2, kvar / 2, -kvar), (kvar, -kvar / 2, -kvar / 2, -kvar)
    return [
        Characteristic("volt-var", 2, (0.88, 1.04, 1.07, 1.10), injecting, 1.0),
        Characteristic("volt-var", 3, (0.90, 0.93, 0.96, 1.10), absorbing, 90.0),
        Characteristic("volt-watt", 2, (1.05, 1.10), to_zero, 90.0),
        Characteristic("volt-watt", 3, (1.09, 1.10), to_zero, 0.5),
    ]


def voltage_steps(curve: Characteristic, limits_pu: tuple[float, float]) -> list[float]:
    """The first is where the device starts, and is not judged."""
    low_pu, high_pu = limits_pu
    if curve.function == "volt-watt":
        out = [low_pu + ACCURACY_PU, *_outward(curve.v_pu, high_pu, 1)]
        steps = out + out[-2::-1]
    else:
        per_side = max((len(curve.v_pu) + 1) // 2, 2)  # of four knees: V3 and V4, or V2 and V1
        upper = _outward(curve.v_pu[-per_side:], high_pu, 1)
        lower = _outward(curve.v_pu[:per_side][::-1], low_pu, -1)
        steps = [1.0, *upper, *upper[-2::-1], 1.0, *lower, *lower[-2::-1], 1.0]
    within = (v_pu for step in steps if low_pu <= (v_pu := round(step, 6)) <= high_pu)
    return [v_pu for v_pu, _ in groupby(within)]


def is_flat(curve: Characteristic, limits_pu: tuple[float, float]) -> bool:
    """Whether the test would ask for the same output at every step."""
    return len({curve.at(v_pu, np.inf) for v_pu in voltage_steps(curve, limits_pu)}) < 2


def _outward(knees_pu: tuple[float, ...], limit_pu: float, side: int) -> list[float]:
    """Either side of each knee, the middle of each line, and then just inside the limit."""
    nudge_pu = side * ACCURACY_PU
    steps = [knees_pu[0] - nudge_pu, knees_pu[0] + nudge_pu]
    for near_pu, far_pu in pairwise(knees_pu):
        steps += [(near_pu + far_pu) / 2, far_pu - nudge_pu, far_pu + nudge_pu]
    return [*steps, limit_pu - nudge_pu]
