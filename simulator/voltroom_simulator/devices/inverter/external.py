"""Plants whose output is measured on a real device, and what stands in when it goes quiet."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from voltroom_simulator.base.checked import Checked, Positive
from voltroom_simulator.model.events import Event

_FALLBACKS = {
    "zero": "gives nothing",
    "hold": "keeps its last reading",
    "simulate": "is simulated",
}


class ExternalDevice(Checked):
    address: Annotated[str, Field(min_length=1, max_length=500)]
    unit: Annotated[int, Field(strict=True, ge=0, le=255)] = 1
    timeout_s: Positive = 5.0  # of the wall clock, as is poll_s
    poll_s: Annotated[Positive, Field(ge=0.01)] = 0.2
    scale: Positive = 1.0  # the feeder's kW for each of the device's
    fallback: Literal["zero", "hold", "simulate"] = "zero"


Reading = tuple[float, float, float | None]  # kW, kvar, and available kW if the device tells it
_NOTHING: Reading = (0.0, 0.0, None)


class ExternalPlants:
    """`readings` has the output of each plant that is not being simulated, by index."""

    def __init__(self, ids: tuple[str, ...], devices: Mapping[int, ExternalDevice]) -> None:
        self._ids, self.devices = ids, devices
        self.silent: set[int] = set()
        self.readings = {k: _NOTHING for k, each in devices.items() if each.fallback != "simulate"}

    def feed(self, k: int, reading: Reading) -> list[Event]:
        self.readings[k] = reading
        if k not in self.silent:
            return []
        self.silent.remove(k)
        details = {"active": False, "plant": self._ids[k]}
        return [Event("device_silent", "info", f"The device of {self._ids[k]} answers.", details)]

    def lose(self, k: int) -> list[Event]:
        if k in self.silent:
            return []
        self.silent.add(k)
        fallback = self.devices[k].fallback
        if fallback == "zero":
            self.readings[k] = _NOTHING
        elif fallback == "simulate":
            self.readings.pop(k, None)
        message = f"The device of {self._ids[k]} is silent, so the plant {_FALLBACKS[fallback]}."
        return [Event("device_silent", "alarm", message, {"active": True, "plant": self._ids[k]})]
