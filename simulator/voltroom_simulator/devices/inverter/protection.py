"""When a plant may run: ride-through, trip and enter service, as timers on its terminals."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.base.arrays import FloatArray, IntArray, compiled
from voltroom_simulator.model.protection_settings import (
    MAX_TRIP_STAGES,
    EnterService,
    ProtectionSettings,
    Trip,
    enter_service_hz,
)

STATUSES = ("on", "momentary_cessation", "tripped", "waiting", "out")
ON, CESSATION, TRIPPED, WAITING, OUT = range(5)
# The four kinds of trip, in the order of a relay's stages, then the one other cause.
CAUSES = ("undervoltage", "overvoltage", "underfrequency", "overfrequency", "no permit")
_NO_PERMIT = 4
_ROUNDING_S = 1e-9
_STAGES = (4, MAX_TRIP_STAGES)

RELAY = np.dtype(
    [
        # Settings
        ("stages", np.int64, 4),
        ("limit", np.float64, _STAGES),
        ("allowed_s", np.float64, _STAGES),
        ("run_pu", np.float64, 2),
        ("cease_after_s", np.float64),
        ("enter_pu", np.float64, 2),
        ("enter_hz", np.float64, 2),
        ("delay_s", np.float64),
        ("ramp_s", np.float64),
        ("permit", np.bool_),
        ("out", np.bool_),
        # Memory
        ("beyond_s", np.float64, _STAGES),
        ("ceasing_s", np.float64),
        ("healthy_s", np.float64),
        ("cause", np.int64),
    ],
    align=True,
)
Relays = NDArray[np.void]

_NEVER = Trip()
_AT_ONCE = EnterService(v_pu=(0.0, 1e9), hz=(0.0, 1e9), delay_s=0.0, ramp_s=0.0)


def set_relay(relay: Any, standing: ProtectionSettings, nominal_hz: float, luck: float) -> None:
    """`luck`, from 0 to 1, is the plant's share of a random delay. Running timers are kept."""
    trip = standing.trip if standing.trip and standing.trip.enabled else _NEVER
    for kind, stages in enumerate((trip.under_v, trip.over_v, trip.under_hz, trip.over_hz)):
        relay["stages"][kind] = len(stages)
        relay["beyond_s"][kind, len(stages) :] = 0.0
        for stage, (limit, allowed_s) in enumerate(stages):
            relay["limit"][kind, stage], relay["allowed_s"][kind, stage] = limit, allowed_s
    relay["run_pu"] = trip.cease_below_pu or -np.inf, trip.cease_above_pu or np.inf
    relay["cease_after_s"] = trip.cease_after_s
    # A plant that can trip must not come straight back into the fault.
    enter = standing.enter_service or (_AT_ONCE if trip is _NEVER else EnterService())
    enter = enter if enter.enabled else _AT_ONCE
    relay["enter_pu"], relay["enter_hz"] = enter.v_pu, enter.hz or enter_service_hz(nominal_hz)
    relay["delay_s"] = enter.delay_s + luck * enter.random_delay_s
    relay["ramp_s"], relay["permit"] = enter.ramp_s, enter.permit


@compiled
def judge(relays: Relays, status: IntArray, v_pu: FloatArray, hz: float, step_s: float) -> bool:
    """Let `step_s` pass at these voltages, and update `status`. Whether any has changed."""
    changed = False
    for k in range(len(relays)):
        new = _next_status(relays[k], status[k], v_pu[k], hz, step_s)
        changed |= new != status[k]
        status[k] = new
    return changed


@compiled
def _next_status(relay: Any, status: int, v_pu: float, hz: float, step_s: float) -> int:
    cause = _trip_cause(relay, v_pu, hz, step_s)
    must_cease = v_pu <= relay["run_pu"][0] or v_pu >= relay["run_pu"][1]
    relay["ceasing_s"] = relay["ceasing_s"] + step_s if must_cease else 0.0
    is_healthy = (
        relay["permit"]
        and relay["enter_pu"][0] <= v_pu <= relay["enter_pu"][1]
        and relay["enter_hz"][0] <= hz <= relay["enter_hz"][1]
    )
    is_stopped = status >= TRIPPED
    is_waiting = is_stopped and is_healthy and cause < 0 and not relay["out"]
    relay["healthy_s"] = relay["healthy_s"] + step_s if is_waiting else 0.0
    if relay["out"]:
        return OUT
    if cause >= 0:
        if not is_stopped:
            relay["cause"] = cause
        return TRIPPED
    if is_stopped and not is_healthy:
        return TRIPPED
    if is_stopped and relay["healthy_s"] + _ROUNDING_S < relay["delay_s"]:
        return WAITING
    if must_cease and relay["ceasing_s"] + _ROUNDING_S >= relay["cease_after_s"]:
        return CESSATION
    return ON


@compiled
def _trip_cause(relay: Any, v_pu: float, hz: float, step_s: float) -> int:
    cause = -1 if relay["permit"] else _NO_PERMIT
    for kind in range(4):
        value = v_pu if kind < 2 else hz
        for stage in range(relay["stages"][kind]):
            limit = relay["limit"][kind, stage]
            if value > limit if kind % 2 else value < limit:
                relay["beyond_s"][kind, stage] += step_s
                if relay["beyond_s"][kind, stage] + _ROUNDING_S >= relay["allowed_s"][kind, stage]:
                    cause = kind
            else:
                relay["beyond_s"][kind, stage] = 0.0
    return cause
