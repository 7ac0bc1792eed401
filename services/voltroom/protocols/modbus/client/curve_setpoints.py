"""A command's curves as plain setpoints, for a device whose own curves cannot be written.

Reading a curve at the last measured voltage would close its loop a step late, and a steep one would
hunt. So the setpoints are those at the voltage V that they themselves will bring about:

    V = V₀ + ∂V/∂P (P(V) − P₀) + ∂V/∂Q (Q(V) − Q₀),

where V₀, P₀ and Q₀ are the last state's. At rest V = V₀, so the plant settles on its curves
whatever the error in the sensitivities.
"""

import math
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from voltroom.protocols.modbus.sunspec.functions import Nameplate
from voltroom_simulator.analysis.hunting import Loops
from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_simulator.model.state import State


class OperatingPoint(NamedTuple):
    """A plant in the last state, and how its voltage answers a change of its powers."""

    v_pu: float
    p_kw: float
    q_kvar: float
    available_kw: float
    pu_per_kw: float
    pu_per_kvar: float


class Fleet:
    """The plants that may be given setpoints for their curves.

    Each one's sensitivities are to a change at all of them, so that they do not overshoot together.
    """

    def __init__(self, model: Model, places: Collection[int]) -> None:
        self._model, self.places = model, places

    def operating_point(self, state: State, k: int) -> OperatingPoint:
        arrays = state.terminal_v_pu, state.p_kw, state.q_kvar, state.available_kw
        return OperatingPoint(*(float(each[k]) for each in (*arrays, *self._sensitivities)))

    @cached_property
    def _sensitivities(self) -> list[FloatArray]:
        loops, changes = Loops(self._model, 0.0), np.zeros((2, 2, len(self._model.plants.ids)))
        changes[0, 0, list(self.places)] = changes[1, 1, list(self.places)] = 1.0
        return [np.abs(loops.voltage_change_pu(powers)) for powers in changes]


def curve_setpoints(
    command: PlantCommand, at: OperatingPoint, nameplate: Nameplate, of_p: bool, of_q: bool
) -> tuple[float, float]:
    """The power limit in kW for P(U) if `of_p`, and the kvar for the reactive mode if `of_q`.

    The limit is infinite where none is needed.
    """

    def setpoints(v_pu: float) -> tuple[float, float, float]:
        """The limit, and the P and Q that would follow."""
        limit_kw = math.inf
        if of_p and (curve := command.volt_watt):
            share = at.available_kw / nameplate.rated_kw if command.p_of_available else 1.0
            limit_kw = max(share * float(np.interp(v_pu, curve.v_pu, curve.p_kw)), 0.0)
        plain_kw = math.inf if command.p_limit_kw is None else max(command.p_limit_kw, 0.0)
        p_kw = min(at.available_kw, plain_kw, limit_kw) if of_p else at.p_kw
        q_kvar = _q_kvar(command, nameplate, v_pu, p_kw) if of_q else at.q_kvar
        # Model 123 cannot ask that Q be kept at the kVA rating, so the limit makes room for it.
        room_kw = math.sqrt(max(nameplate.rated_kva**2 - q_kvar**2, 0.0))
        if of_q and command.priority == "q" and room_kw < nameplate.rated_kw:
            limit_kw = min(limit_kw, room_kw)
        return limit_kw, min(p_kw, limit_kw), q_kvar

    def residual_pu(v_pu: float) -> float:
        _, p_kw, q_kvar = setpoints(v_pu)
        rise_pu = at.pu_per_kw * (p_kw - at.p_kw) + at.pu_per_kvar * (q_kvar - at.q_kvar)
        return v_pu - at.v_pu - min(max(rise_pu, -1.0), 1.0)

    limit_kw, _, q_kvar = setpoints(brentq(residual_pu, at.v_pu - 2, at.v_pu + 2, xtol=1e-9))
    return limit_kw, q_kvar


def _q_kvar(command: PlantCommand, nameplate: Nameplate, v_pu: float, p_kw: float) -> float:
    if volt_var := command.volt_var:
        shifted_pu = v_pu - (volt_var.v_ref_pu or 1.0) + 1
        q_kvar = float(np.interp(shifted_pu, volt_var.v_pu, volt_var.q_kvar))
    elif watt_var := command.watt_var:
        q_kvar = float(np.interp(p_kw, watt_var.p_kw, watt_var.q_kvar))
    else:
        factor = command.power_factor or 1.0
        q_kvar = p_kw * math.sqrt(1 - factor**2) / factor
    most_kvar = nameplate.q_max_kvar
    if command.q_of_available and (volt_var or command.watt_var) and most_kvar:
        q_kvar *= min(math.sqrt(max(nameplate.rated_kva**2 - p_kw**2, 0.0)) / most_kvar, 1.0)
    return min(max(q_kvar, -most_kvar), most_kvar)
