"""Noticing a plant that swings to and fro while the sun and the load give it no reason to."""

import numpy as np

from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.model.events import Event, listed
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.state import State

SWING_SHARE = 0.05  # of the plant's kVA, peak to peak
TURNS = 6
_STEADY_SHARE = 0.02  # of the fleet's kVA: a greater change of sun or load explains a turn
_LONGEST_SWING_S = 120.0
_LONGEST_SWING_STEPS = 10


class HuntingWatch:
    """An observer. Its arrays are [P or Q, plant]."""

    def __init__(self, model: Model) -> None:
        self._ids, self._step_s = model.plants.ids, model.step_s
        self._swing = SWING_SHARE * model.plants.rated_kva
        self._steady_kw = _STEADY_SHARE * model.plants.rated_kva.sum()
        self._longest_steps = max(_LONGEST_SWING_S / model.step_s, _LONGEST_SWING_STEPS)
        self._extreme, self._heading, self._turns, self._turned_step = np.zeros(
            (4, 2, len(self._ids))
        )
        self._causes = np.full(len(self._ids) + 1, np.inf)
        self._steps = 0
        self.alarms: tuple[str, ...] = ()

    def observe(self, state: State) -> list[Event]:
        if not state.solved:
            return []
        output = np.array([state.p_kw, state.q_kvar])
        causes = np.append(state.available_kw, state.load_kw.sum())
        moved = output - self._extreme
        turned = (moved * self._heading <= 0) & (np.abs(moved) > self._swing)
        self._extreme = np.where(turned | (moved * self._heading > 0), output, self._extreme)
        self._heading[turned], self._turned_step[turned] = np.sign(moved[turned]), state.step
        self._turns += turned
        self._turns[state.step - self._turned_step > self._longest_steps] = 0
        # Only a turn is explained away: a swing that goes on through a slow sunrise still counts.
        if np.abs(causes - self._causes).sum() > self._steady_kw:
            self._causes = causes
            self._turns = np.maximum(self._turns - 2, 0)
        hunters = np.flatnonzero((self._turns >= TURNS).any(axis=0))
        self._turns = np.minimum(self._turns, 2 * TURNS)
        self._steps += bool(len(hunters))
        before, self.alarms = self.alarms, ("hunting",) if len(hunters) else ()
        if before == self.alarms:
            return []
        if before:
            return [Event("hunting", "info", "No plant hunts any more.", {"active": False})]
        ids = [self._ids[k] for k in hunters]
        message = f"Output swings to and fro in steady conditions: {listed(ids)}."
        return [Event("hunting", "alarm", message, {"active": True, "plants": ids})]

    def summary(self) -> Summary:
        return {"hunting_s": self._steps * self._step_s}
