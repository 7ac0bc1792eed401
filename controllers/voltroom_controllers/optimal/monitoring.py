"""Finding the plants that the optimiser cannot rely on."""

import numpy as np

from voltroom_controllers.optimal.curve_synthesis import CurveTable
from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, compiled
from voltroom_simulator.devices.inverter.response import on_curve, rest_of_circle
from voltroom_simulator.model.model import Ratings
from voltroom_simulator.model.state import State

_OFF_CURVE_SHARE = 0.06
"""How far from its curve, as a share of its kVA, a plant counts as off it. A judgement: less finds
a small fault, but also flags plants that only lag.
"""

_TIMEOUT_S = 45.0
_TIMEOUT_STEPS = 4
"""The longer of these is the time allowed off a curve. A judgement: noise, lag and lost messages
also pull a plant off its curves, but seldom one way for this long.
"""

_MOVED_SHARE = 0.05
"""The change of power at the feeder head, as a share of the fleet's kVA, that must show in a live
plant's readings. A judgement: less finds a fault sooner, but may flag a coarse sensor.
"""


class PlantMonitor:
    """Flags for each plant.

    unavailable     it is de-energised, not on, or held by an operator
    frozen          its readings stay the same to the last digit while the feeder's power moves
    noncompliant    its P or Q has stayed on one side of its curves for the timeout
    controllable    it is controlled, available and compliant
    """

    def __init__(self, ratings: Ratings, step_s: float) -> None:
        self._ratings, count = ratings, len(ratings.ids)
        self._timeout_steps = max(_TIMEOUT_STEPS, round(_TIMEOUT_S / step_s))
        self._moved_kva = _MOVED_SHARE * float(ratings.rated_kva.sum())
        self._last = np.full((4, count), np.nan)  # the readings of V, P, Q and available power
        # For how many steps they have not changed, and the feeder head's power when they last did.
        self._history = self._last, np.zeros(count), np.zeros(count, np.complex128)
        self._off_curve_steps = np.zeros((count, 2))  # of P and Q, signed by the side of the curve
        self.frozen: BoolArray = np.zeros(count, np.bool_)
        self.noncompliant: BoolArray = np.zeros(count, np.bool_)
        self.unavailable: BoolArray = np.zeros(count, np.bool_)
        self.controllable = ratings.controlled

    def observe(self, state: State, sent: CurveTable | None) -> None:
        """Update the flags from a state, and from the curves that were last sent."""
        self.unavailable = np.logical_not(state.terminal_v_pu)
        if state.status.count("on") < len(state.status):
            self.unavailable |= np.array(state.status) != "on"
        if "operator" in state.commander:
            self.unavailable |= np.array(state.commander) == "operator"
        readings = state.terminal_v_pu, state.p_kw, state.q_kvar, state.available_kw
        head_kva, ratings = complex(state.head_kw, state.head_kvar), self._ratings
        flags = ratings.controlled, self.unavailable, self.frozen
        self.controllable = _find_frozen(readings, head_kva, self._moved_kva, self._history, flags)
        if sent:
            flags = self.frozen, self.noncompliant, self.controllable
            steps, timeout = self._off_curve_steps, self._timeout_steps
            _find_noncompliant(self._last, sent.points, ratings.rated_kva, steps, timeout, flags)


@compiled
def _find_frozen(
    readings: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    head_kva: complex,
    moved_kva: float,
    history: tuple[FloatArray, FloatArray, ComplexArray],
    flags: tuple[BoolArray, BoolArray, BoolArray],
) -> BoolArray:
    """Set `frozen`, and return the controlled plants that are available."""
    v_pu, p_kw, q_kvar, available_kw = readings
    last, unchanged_steps, head_at_change_kva = history
    controlled, unavailable, frozen = flags
    available = controlled.copy()
    for k in range(len(frozen)):
        same = not unavailable[k]
        for row, reading in enumerate((v_pu[k], p_kw[k], q_kvar[k], available_kw[k])):
            same &= reading == last[row, k]
            last[row, k] = reading
        if same:
            unchanged_steps[k] += 1
            has_moved = abs(head_kva - head_at_change_kva[k]) > moved_kva
            frozen[k] |= has_moved and unchanged_steps[k] >= 2
        else:
            unchanged_steps[k], head_at_change_kva[k], frozen[k] = 0, head_kva, False
        available[k] &= not unavailable[k]
    return available


@compiled
def _find_noncompliant(
    readings: FloatArray,
    curves: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    rated_kva: FloatArray,
    off_steps: FloatArray,
    timeout_steps: int,
    flags: tuple[BoolArray, BoolArray, BoolArray],
) -> None:
    """Count each plant's steps on one side of its curves, and update the last two flags."""
    q_xs, q_ys, p_xs, p_ys = curves
    frozen, noncompliant, controllable = flags
    for k, kva in enumerate(rated_kva):
        v_pu, p_kw, q_kvar, available_kw = readings[:, k]
        is_judged = controllable[k] and not frozen[k]
        due_kvar = on_curve(q_xs[k], q_ys[k], q_xs.shape[1], v_pu)
        limit_kw = on_curve(p_xs[k], p_ys[k], p_xs.shape[1], v_pu)
        due_kw = min(limit_kw, available_kw, rest_of_circle(kva, q_kvar))
        for power, error in enumerate((p_kw - due_kw, q_kvar - due_kvar)):
            side = np.sign(error) if is_judged and abs(error) > _OFF_CURVE_SHARE * kva else 0.0
            before = off_steps[k, power]
            off_steps[k, power] = side + (before if side * before > 0 else 0.0)
        noncompliant[k] = max(abs(off_steps[k, 0]), abs(off_steps[k, 1])) >= timeout_steps
        controllable[k] &= not noncompliant[k]
