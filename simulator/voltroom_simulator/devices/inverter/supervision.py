"""The standing settings at work: each plant's status, and the bounds that it gets for a step."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.devices.inverter import protection, response
from voltroom_simulator.devices.inverter.droop import Droops
from voltroom_simulator.devices.inverter.protection import CESSATION, ON, OUT, STATUSES, TRIPPED
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.protection_settings import ProtectionSettings, Ramp
from voltroom_simulator.model.ratings import Ratings

_STREAM = 0x1547  # keeps this sequence apart from others that use the scenario's seed
_GATES = np.array([response.RUNNING, response.CEASED, response.OFF, response.OFF, response.OFF])
_REPEAT_CESSATION_AFTER_S = 60.0  # a plant that causes its own overvoltage ceases again and again
_NO_RAMP = Ramp()


class Supervision:
    """It is made only once some plant needs it."""

    def __init__(self, ratings: Ratings, bounds: FloatArray, nominal_hz: float, seed: int) -> None:
        count = len(ratings.ids)
        self._ratings, self._bounds, self._nominal_hz = ratings, bounds, nominal_hz
        self._luck = np.random.default_rng([seed, _STREAM]).random(count)
        self._droops = Droops(ratings.rated_kw, nominal_hz)
        self._relays = np.zeros(count, protection.RELAY)
        protection.set_relay(self._relays[0], ProtectionSettings(), nominal_hz, 0.0)
        self._relays[1:] = self._relays[0]
        self._status = np.full(count, ON, np.int64)
        self._up_kw_s = np.full(count, np.inf)
        self._entered_s = np.full(count, -np.inf)
        self._entering = np.zeros(count, np.bool_)
        self._ceased_s = np.full(count, -np.inf)
        self._elapsed_s = self._step_s = 0.0
        self._last = response.at_rest(ratings.rated_kw)
        self._has_ceilings = False
        self.status = (STATUSES[ON],) * count

    def set(self, k: int, standing: ProtectionSettings, out: bool) -> None:
        protection.set_relay(self._relays[k], standing, self._nominal_hz, self._luck[k])
        self._relays["out"][k] = out
        self._droops.set(k, standing.droop)
        ramp = standing.ramp if standing.ramp and standing.ramp.enabled else _NO_RAMP
        self._up_kw_s[k] = ramp.up_kw_s or np.inf
        self._has_ceilings |= bool(ramp.up_kw_s)
        self._bounds[response.LIMIT_KW_S, k] = ramp.limit_kw_s or np.inf
        self._bounds[response.KVAR_S, k] = ramp.kvar_s or np.inf
        trip = standing.trip
        current_pu = trip.max_current_pu if trip and trip.enabled else np.inf
        self._bounds[response.CURRENT_PU, k] = current_pu
        if out:  # at once, so that an outage also ends a collapse that the plant causes
            self._bounds[response.GATE, k] = response.OFF
        else:
            self._bounds[response.GATE, k] = _GATES[self._status[k]]

    def begin(self, hz: float, available_kw: FloatArray, last: FloatArray, step_s: float) -> None:
        self._last, self._step_s = last, step_s
        self._elapsed_s += step_s if step_s < np.inf else 0.0
        if self._has_ceilings:
            self._set_ceilings()
        allowed_kw = self._droops.allowed_kw(hz, available_kw, self._entering, last, step_s)
        self._bounds[response.DROOP_KW] = allowed_kw

    def judge(self, v_pu: FloatArray, hz: float) -> list[Event] | None:
        """What the step's voltages have changed. None if every plant goes on as it was."""
        before, step_s = self._status.copy(), self._step_s if self._step_s < np.inf else 0.0
        if not protection.judge(self._relays, self._status, v_pu, hz, step_s):
            return None
        self.status = tuple(STATUSES[each] for each in self._status)
        events = []
        for k in np.flatnonzero(before != self._status).tolist():
            self._bounds[response.GATE, k] = _GATES[self._status[k]]
            if max(before[k], self._status[k]) >= TRIPPED:
                self._droops.forget(k)
                self._bounds[response.DROOP_KW, k] = np.nan
                self._entered_s[k], self._has_ceilings = self._elapsed_s - step_s, True
            if event := self._event(k, before[k], float(v_pu[k]), hz):
                events.append(event)
        self._set_ceilings()
        return events

    def _set_ceilings(self) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            entered_share = (self._elapsed_s - self._entered_s) / self._relays["ramp_s"]
        self._entering = entered_share <= 1
        rising_kw = self._last[response.P_KW] + self._up_kw_s * self._step_s
        self._bounds[response.CEILING_KW] = np.fmin(
            entered_share * self._ratings.rated_kw, rising_kw
        )

    def _event(self, k: int, before: int, v_pu: float, hz: float) -> Event | None:
        plant_id, status = self._ratings.ids[k], self._status[k]
        details = {"plant": plant_id, "status": STATUSES[status]}
        if status == TRIPPED and before < TRIPPED:
            cause = protection.CAUSES[self._relays["cause"][k]]
            message = f"{plant_id} tripped: {cause}, at {v_pu:.3f} pu and {hz:g} Hz."
            return Event("plant_tripped", "alarm", message, details | {"cause": cause})
        if status == OUT:
            return Event("plant_out", "info", f"{plant_id} is out of service.", details)
        if status < TRIPPED <= before:
            return Event("plant_entered_service", "info", f"{plant_id} entered service.", details)
        if status == CESSATION:
            since_s, self._ceased_s[k] = self._elapsed_s - self._ceased_s[k], self._elapsed_s
            if since_s > _REPEAT_CESSATION_AFTER_S:
                message = f"{plant_id} ceased to give power for the moment, at {v_pu:.3f} pu."
                return Event("plant_ceased", "warning", message, details)
        return None
