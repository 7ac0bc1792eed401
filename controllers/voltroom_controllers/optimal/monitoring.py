"""Finding the plants that the optimiser cannot rely on, and curves that hunt."""

import numpy as np

from voltroom_controllers.optimal.curve_table import STEEPEST_Q_PER_PU, CurveTable
from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, compiled, unnamed
from voltroom_simulator.devices.inverter.response import on_curve, rest_of_circle
from voltroom_simulator.model.model import Ratings
from voltroom_simulator.model.state import State

_OFF_CURVE_SHARE = 0.06
"""How far from its curve, as a share of its kVA, a plant counts as off it. A judgement: less finds
a small fault, but also flags plants that only lag.
"""

_CATCHING_UP_SHARE = 0.03
"""A plant that has moved this share of its kVA toward its curve only lags it. A judgement."""

_TIMEOUT_S = 45.0
_TIMEOUT_STEPS = 4
"""The longer of these is the time allowed off a curve. A judgement: noise, lag and lost messages
also pull a plant off its curves, but seldom one way for this long.
"""

_MOVED_SHARE = 0.05
"""The change of power at the feeder head, as a share of the fleet's kVA, that must show in a live
plant's readings. A judgement: less finds a fault sooner, but may flag a coarse sensor.
"""


_HUNTING_SHARE, _MOVING_SHARE = 0.0075, 0.001
"""A hunting plant is this far from its curve, and has moved this much, as shares of its kVA.

The lag leaves its output a third of its curve's swing, so the first finds a swing of 0.5 %.
"""

_STEADY_SHARE = 0.02
_LEAST_STEADY_S, _HUNTING_S, _HUNTING_STATES = 20.0, 30.0, 3
"""Conditions are steady while no available power, load or plan moves by this share of the kVA. Then
the time that they must have been so, and the evidence that is needed. Judgements: less finds
hunting under clouds too, but takes a cloud between two states for it.
"""


class PlantMonitor:
    """Flags for each plant.

    unavailable     it is de-energised, not on, or held by an operator
    frozen          its readings stay the same to the last digit while the feeder's power moves
    noncompliant    its P or Q has stayed on one side of its curves for the timeout
    controllable    it is controlled, available and compliant

    In steady conditions an inverter settles on its curves within twice its response time. One that
    is then off them and still moves is hunting. This holds however seldom states come, whereas a
    count of reversals would miss a swing whose period is near that of the states.
    """

    def __init__(self, ratings: Ratings) -> None:
        self._ratings, count = ratings, len(ratings.ids)
        self._moved_kva = _MOVED_SHARE * float(ratings.rated_kva.sum())
        self._last = np.full((6, count), np.nan)  # V, P, Q and available power; the P and Q before
        # For how many states they have not changed, and the feeder head's power when they last did.
        self._history = self._last, np.zeros(count), np.zeros(count, np.complex128)
        self._off_curve_s = np.zeros((count, 2))  # of P and Q, signed by the side of the curve
        self._steady = np.full((3, count), np.inf)  # the available power, Q and limit held since
        self._steady_load_kw, self._steady_s, self._hunting_s = np.inf, 0.0, 0.0
        self.limit_kw = ratings.rated_kw.copy()  # the most that each plant's commands now allow
        self.frozen: BoolArray = np.zeros(count, np.bool_)
        self.noncompliant: BoolArray = np.zeros(count, np.bool_)
        self.unavailable: BoolArray = np.zeros(count, np.bool_)
        self.controllable = ratings.controlled
        self.is_hunting = False

    def observe(
        self, state: State, in_force: CurveTable | None, elapsed_s: float, noise_pu: float
    ) -> None:
        """Update the flags from a state, and from the curves that it was measured under."""
        self.unavailable = np.logical_not(state.terminal_v_pu)
        if state.status.count("on") < len(state.status):
            self.unavailable |= np.array(state.status) != "on"
        if "operator" in state.commander:
            self.unavailable |= np.array(state.commander) == "operator"
        readings = state.terminal_v_pu, state.p_kw, state.q_kvar, state.available_kw
        head_kva, ratings = complex(state.head_kw, state.head_kvar), self._ratings
        flags = ratings.controlled, self.unavailable, self.frozen
        self.controllable = _find_frozen(readings, head_kva, self._moved_kva, self._history, flags)
        self.is_hunting = False
        if not in_force:
            self.noncompliant[:] = self._off_curve_s[:] = 0
            return
        flags = self.frozen, self.noncompliant, self.controllable
        memory = self._last, self._off_curve_s, self._steady, self.limit_kw
        is_steady, swinging_response_s = _compare_with_curves(
            unnamed(in_force), ratings.rated_kva, memory, flags, elapsed_s, noise_pu
        )
        self._steady_s = self._steady_s + elapsed_s if is_steady else 0.0
        # Under clouds this is skipped. It starts early, so that the load is watched in time.
        if self._steady_s > _LEAST_STEADY_S / 2 and (
            swinging_response_s < np.inf or self._hunting_s
        ):
            self._weigh_hunting(state, swinging_response_s, elapsed_s)

    def reset_compliance(self) -> None:
        """A hunting plant can seem to stay on one side of its curves, but must get the new ones."""
        self.controllable |= self.noncompliant
        self.noncompliant[:] = self._off_curve_s[:] = 0

    def _weigh_hunting(self, state: State, swinging_response_s: float, elapsed_s: float) -> None:
        load_kw = float(state.load_kw.sum())  # if some are missing, it counts as steady
        if abs(load_kw - self._steady_load_kw) > _STEADY_SHARE * self._ratings.rated_kva.sum():
            self._steady_load_kw, self._steady_s = load_kw, 0.0
        if self._steady_s > max(2 * swinging_response_s, _LEAST_STEADY_S):
            self._hunting_s += elapsed_s
        elif self._steady_s > _LEAST_STEADY_S:
            self._hunting_s = max(self._hunting_s - elapsed_s, 0.0)
        if self._hunting_s >= max(_HUNTING_S, _HUNTING_STATES * elapsed_s):
            self.is_hunting, self._hunting_s, self._steady_s = True, 0.0, 0.0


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
        last[4, k], last[5, k] = last[1, k], last[2, k]
        for row, reading in enumerate((v_pu[k], p_kw[k], q_kvar[k], available_kw[k])):
            same &= reading == last[row, k] or (row == 3 and np.isnan(reading))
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
def _compare_with_curves(
    curves: CurveTable,
    rated_kva: FloatArray,
    memory: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    flags: tuple[BoolArray, BoolArray, BoolArray],
    elapsed_s: float,
    noise_pu: float,
) -> tuple[bool, float]:
    """Update the last two flags and the `memory`.

    Returns whether conditions are steady, and the least response time of a power that swings.
    """
    curves = CurveTable(*curves)
    readings, off_s, steady, limit_kw = memory
    frozen, noncompliant, controllable = flags
    is_steady, swinging_response_s = True, np.inf
    timeout_s = max(_TIMEOUT_S, _TIMEOUT_STEPS * elapsed_s)
    for k, kva in enumerate(rated_kva):
        v_pu, p_kw, q_kvar, available_kw = readings[:4, k]
        q_xs, q_ys, p_xs, p_ys = (
            curves.q_v_pu[k],
            curves.q_kvar[k],
            curves.p_v_pu[k],
            curves.p_kw[k],
        )
        limit_kw[k] = min(on_curve(p_xs, p_ys, len(p_xs), v_pu), curves.p_limit_kw[k])
        limit_kw[k] = min(limit_kw[k], rest_of_circle(kva, q_kvar))
        due_kw = min(limit_kw[k], p_kw if np.isnan(available_kw) else available_kw)
        errors = q_kvar - on_curve(q_xs, q_ys, len(q_xs), v_pu), p_kw - due_kw
        # Noise on the voltage moves what is due, at the steepest slope that is ever sent.
        noise_shares = 3 * noise_pu * STEEPEST_Q_PER_PU, 3 * noise_pu / (p_xs[-1] - p_xs[0])
        is_judged = controllable[k] and not frozen[k] and not np.isnan(v_pu + p_kw + q_kvar)
        noncompliant[k] = False
        for power, error in enumerate(errors):
            response_s, before_s = curves.responses_s[k, power], off_s[k, power]
            side = np.sign(error) if is_judged and abs(error) > _OFF_CURVE_SHARE * kva else 0.0
            change = readings[2 - power, k] - readings[5 - power, k]
            if side * change < -_CATCHING_UP_SHARE * kva:
                side = 0.0
            off_s[k, power] = side * elapsed_s + (before_s if side * before_s > 0 else 0.0)
            noncompliant[k] |= abs(off_s[k, power]) >= max(timeout_s, 2 * response_s)
            is_off = abs(error) > (_HUNTING_SHARE + noise_shares[power]) * kva
            if is_judged and is_off and abs(change) > _MOVING_SHARE * kva:
                swinging_response_s = min(swinging_response_s, response_s)
        controllable[k] &= not noncompliant[k]
        sun_kw = p_kw if np.isnan(available_kw) and p_kw < limit_kw[k] else available_kw
        limit = min(curves.p_limit_kw[k], kva)
        for row, value in enumerate((sun_kw, curves.optimum_kvar[k], limit)):
            if abs(value - steady[row, k]) > _STEADY_SHARE * kva:
                steady[row, k], is_steady = value, False
    return is_steady, swinging_response_s
