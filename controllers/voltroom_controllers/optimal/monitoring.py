"""Noticing plants that do not do as told, and plants whose measurements have stuck."""

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, compiled
from voltroom_simulator.devices.inverter.response import on_curve, rest_of_circle
from voltroom_simulator.model.curve_table import CurveTable
from voltroom_simulator.model.ratings import Ratings
from voltroom_simulator.model.state import State

# Noise, lag and lost messages pull a plant off its curves too, but not one way for this long.
_OFF_CURVE_SHARE = 0.06
_PATIENCE_S = 45.0
_PATIENCE_STEPS = 4
_MOVED_SHARE = 0.05  # of the fleet's rating
_V_PU, _P_KW, _Q_KVAR, _AVAILABLE_KW, _UNCHANGED_STEPS = range(5)


class Supervision:
    def __init__(self, ratings: Ratings, step_s: float) -> None:
        self._ratings, count = ratings, len(ratings.ids)
        self._patience = max(_PATIENCE_STEPS, round(_PATIENCE_S / step_s))
        self._moved_kva = _MOVED_SHARE * float(ratings.rated_kva.sum())
        self._streaks = np.zeros((count, 2))  # of P and Q: steps off the curve, signed by the side
        self._seen = np.full((5, count), np.nan)
        self._head_at_change_kva = np.zeros(count, np.complex128)
        self.frozen: BoolArray = np.zeros(count, np.bool_)
        self.astray: BoolArray = np.zeros(count, np.bool_)
        self.absent: BoolArray = np.zeros(count, np.bool_)  # dark, tripped, or held by hand

    @property
    def free(self) -> BoolArray:
        """The plants that can be counted on."""
        return self._ratings.controlled > (self.astray | self.absent)

    def observe(self, state: State, sent: CurveTable | None) -> None:
        self.absent = state.terminal_v_pu == 0
        if state.status.count("on") < len(state.status):
            self.absent |= np.array(state.status) != "on"
        if "operator" in state.commander:
            self.absent |= np.array(state.commander) == "operator"
        readings = state.terminal_v_pu, state.p_kw, state.q_kvar, state.available_kw
        head = complex(state.head_kw, state.head_kvar), self._head_at_change_kva, self._moved_kva
        _find_frozen(*readings, self._seen, *head, self.absent, self.frozen)
        if sent:
            plants = self._ratings.rated_kva, self._ratings.controlled, self.frozen, self.absent
            memory = self._streaks, self._patience, self.astray
            _find_astray(self._seen, *sent.points, *plants, *memory)


@compiled
def _find_frozen(
    v_pu: FloatArray,
    p_kw: FloatArray,
    q_kvar: FloatArray,
    available_kw: FloatArray,
    seen: FloatArray,
    head_kva: complex,
    head_at_change_kva: ComplexArray,
    moved_kva: float,
    absent: BoolArray,
    frozen: BoolArray,
) -> None:
    """Readings that stay the same to the last digit while the feeder's power moves."""
    for k in range(len(frozen)):
        same = not absent[k]
        for row, reading in enumerate((v_pu[k], p_kw[k], q_kvar[k], available_kw[k])):
            same &= reading == seen[row, k]
            seen[row, k] = reading
        if same:
            seen[_UNCHANGED_STEPS, k] += 1
            has_moved = abs(head_kva - head_at_change_kva[k]) > moved_kva
            frozen[k] |= has_moved and seen[_UNCHANGED_STEPS, k] >= 2
        else:
            seen[_UNCHANGED_STEPS, k], head_at_change_kva[k], frozen[k] = 0, head_kva, False


@compiled
def _find_astray(
    readings: FloatArray,
    q_v_pu: FloatArray,
    q_kvar: FloatArray,
    p_v_pu: FloatArray,
    p_kw: FloatArray,
    rated_kva: FloatArray,
    controlled: BoolArray,
    frozen: BoolArray,
    absent: BoolArray,
    streaks: FloatArray,
    patience: int,
    astray: BoolArray,
) -> None:
    for k in range(len(astray)):
        v_pu, kva = readings[_V_PU, k], rated_kva[k]
        is_judged = controlled[k] and not (frozen[k] or absent[k])
        due_kvar = on_curve(q_v_pu[k], q_kvar[k], q_v_pu.shape[1], v_pu)
        due_kw = min(
            on_curve(p_v_pu[k], p_kw[k], p_v_pu.shape[1], v_pu), readings[_AVAILABLE_KW, k]
        )
        due_kw = min(due_kw, rest_of_circle(kva, readings[_Q_KVAR, k]))
        for power, off in enumerate((readings[_P_KW, k] - due_kw, readings[_Q_KVAR, k] - due_kvar)):
            side = np.sign(off) if is_judged and abs(off) > _OFF_CURVE_SHARE * kva else 0.0
            streaks[k, power] = side + (streaks[k, power] if side * streaks[k, power] > 0 else 0.0)
        astray[k] = max(abs(streaks[k, 0]), abs(streaks[k, 1])) >= patience
