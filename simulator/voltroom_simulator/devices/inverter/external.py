"""Plants whose output is measured on a real device, and what stands in when it goes quiet."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from voltroom_simulator.base.checked import Checked, NonNegative, Positive
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event

DEFAULT_WRITE_BUDGET = 20
"""How often a run may write each mode register and curve point. A judgement: it allows ten holds
and releases, and flash that lasts 10,000 writes survives 500 such runs."""

_FALLBACKS = {
    "zero": "gives nothing",
    "hold": "keeps its last reading",
    "simulate": "is simulated",
}


class ExternalDevice(Checked):
    """A plant's `external` table: where its real inverter is, and how it is polled and written."""

    address: Annotated[str, Field(min_length=1, max_length=500)]
    unit: Annotated[int, Field(strict=True, ge=0, le=255)] = 1
    timeout_s: Positive = 5.0  # of the wall clock, as is poll_s
    poll_s: Annotated[Positive, Field(ge=0.01)] = 0.2
    scale: Positive = 1.0  # the feeder's kW for each of the device's
    fallback: Literal["zero", "hold", "simulate"] = "zero"
    dry_run: Annotated[bool, Field(strict=True)] = False  # list the writes, and make none
    write_budget: Annotated[int, Field(strict=True, ge=0, le=10**9)] = DEFAULT_WRITE_BUDGET
    profile: Literal["generic", "sma", "kaco", "fronius", "kostal"] | None = None  # by model 1
    nominal_v: Positive | None = None  # across its terminals, in place of what it reports
    max_read: Annotated[int, Field(strict=True, ge=16, le=125)] = 125  # registers in a request
    restore_timeout_s: NonNegative = 15.0  # how long an exit waits for a device that is silent


Reading = tuple[float, float, float | None]  # kW, kvar, and available kW if the device tells it
_NOTHING: Reading = (0.0, 0.0, None)


class ExternalPlants:
    """`readings` has the output of each plant that is not being simulated, by index."""

    def __init__(self, ids: tuple[str, ...], devices: Mapping[int, ExternalDevice]) -> None:
        self.devices, self._places = devices, {ids[k]: k for k in devices}
        self.silent: set[int] = set()
        self.readings = {k: _NOTHING for k, each in devices.items() if each.fallback != "simulate"}

    def feed(self, plant_id: str, reading: Reading) -> list[Event]:
        k = self._place(plant_id)
        if not math.isfinite(sum(each or 0.0 for each in reading)):
            raise InputError(f"{plant_id}: the device's reading is not a number.")
        self.readings[k] = reading
        if k not in self.silent:
            return []
        self.silent.remove(k)
        details = {"active": False, "plant": plant_id}
        return [Event("device_silent", "info", f"The device of {plant_id} answers.", details)]

    def lose(self, plant_id: str) -> list[Event]:
        if (k := self._place(plant_id)) in self.silent:
            return []
        self.silent.add(k)
        fallback = self.devices[k].fallback
        if fallback == "zero":
            self.readings[k] = _NOTHING
        elif fallback == "simulate":
            self.readings.pop(k, None)
        message = f"The device of {plant_id} is silent, so the plant {_FALLBACKS[fallback]}."
        return [Event("device_silent", "alarm", message, {"active": True, "plant": plant_id})]

    def _place(self, plant_id: str) -> int:
        if plant_id not in self._places:
            raise InputError(f'plant "{plant_id}" is not external.')
        return self._places[plant_id]
