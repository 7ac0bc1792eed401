"""Noticing plants that do not do as told, and plants whose measurements have stuck."""

import numpy as np

from voltroom_controllers.optimal.curves import Curves
from voltroom_simulator.arrays import BoolArray, FloatArray
from voltroom_simulator.inverters.ratings import Ratings
from voltroom_simulator.state import State

# Noise, lag and lost messages pull a plant off its curves too, but not one way for this long.
_OFF_CURVE_SHARE = 0.06
_PATIENCE_S = 45.0
_PATIENCE_STEPS = 4
_MOVED_SHARE = 0.05  # of the fleet's rating


class Supervision:
    def __init__(self, ratings: Ratings, step_s: float) -> None:
        self._ratings = ratings
        self._patience = max(_PATIENCE_STEPS, round(_PATIENCE_S / step_s))
        count = len(ratings.ids)
        self._streaks = np.zeros((2, count))  # of P and Q: steps off the curve, signed by the side
        self._readings = np.full((4, count), np.nan)
        self._head_at_change_kva = np.zeros(count, np.complex128)
        self._unchanged_steps = np.zeros(count, np.int64)
        self.frozen: BoolArray = np.zeros(count, np.bool_)
        self.astray: BoolArray = np.zeros(count, np.bool_)
        self.absent: BoolArray = np.zeros(count, np.bool_)  # dark, tripped, or in another's hands

    def observe(self, state: State, sent: Curves | None) -> None:
        self.absent = state.terminal_v_pu == 0
        if state.status.count("on") < len(state.status):
            self.absent |= np.array(state.status) != "on"
        if "operator" in state.commander:
            self.absent |= np.array(state.commander) == "operator"
        self._find_frozen(state)
        if sent is None:
            return
        rated_kva = self._ratings.rated_kva
        q_kvar = _on_curves(sent.q_v_pu, sent.q_kvar, state.terminal_v_pu)
        p_kw = np.minimum(
            state.available_kw, _on_curves(sent.p_v_pu, sent.p_kw, state.terminal_v_pu)
        )
        p_kw = np.minimum(p_kw, np.sqrt(np.maximum(rated_kva**2 - state.q_kvar**2, 0.0)))
        off_share = np.array([state.p_kw - p_kw, state.q_kvar - q_kvar]) / rated_kva
        side = np.sign(off_share) * (np.abs(off_share) > _OFF_CURVE_SHARE)
        side *= ~(self.frozen | self.absent)
        self._streaks = np.where(side * self._streaks > 0, self._streaks + side, side)
        self.astray = (np.abs(self._streaks) >= self._patience).any(axis=0)
        self.astray &= self._ratings.controlled

    def _find_frozen(self, state: State) -> None:
        """Readings that stay the same to the last digit while the feeder's power moves."""
        readings = np.array([state.terminal_v_pu, state.p_kw, state.q_kvar, state.available_kw])
        same = (readings == self._readings).all(axis=0)
        head_kva = complex(state.head_kw, state.head_kvar)
        self._readings = readings
        self._head_at_change_kva[~same] = head_kva
        self._unchanged_steps = (self._unchanged_steps + 1) * same
        moved_kva = np.abs(head_kva - self._head_at_change_kva)
        moved = moved_kva > _MOVED_SHARE * self._ratings.rated_kva.sum()
        self.frozen = same & (self.frozen | (moved & (self._unchanged_steps >= 2)))
        self.frozen &= ~self.absent


def _on_curves(xs: FloatArray, ys: FloatArray, x: FloatArray) -> FloatArray:
    """Each plant's curve at its own voltage."""
    widths = np.maximum(xs[:, 1:] - xs[:, :-1], 1e-12)
    along = np.minimum(np.maximum((x[:, None] - xs[:, :-1]) / widths, 0.0), 1.0)
    return ys[:, 0] + (along * (ys[:, 1:] - ys[:, :-1])).sum(axis=1)
