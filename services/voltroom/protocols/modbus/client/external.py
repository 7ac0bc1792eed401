"""Real devices in the simulated feeder. Their P and Q are polled, and their commands forwarded."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress

from voltroom.process.lifetime import first_of
from voltroom.protocols.modbus.address import SerialLine, TcpAddress, device_address
from voltroom.protocols.modbus.client.commanding import CommandWriter
from voltroom.protocols.modbus.client.device import (
    DEVICE_FAULTS,
    Connection,
    Device,
    DeviceError,
    NoResponseError,
    measure,
    read_nameplate,
)
from voltroom.protocols.modbus.sunspec.functions import Nameplate, nameplate_of
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.devices.inverter.external import ExternalDevice
from voltroom_simulator.model.control_sources import OWN_SETTINGS
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_simulator.model.state import State
from voltroom_simulator.simulation import Simulation

REVERSION_S = 60.0
RENEW_S = 5.0
"""Each command is sent with a reversion timer, and sent again at this interval.

A device thus returns to its own settings within a minute if Voltroom dies. Both are judgements:
about ten renewals in a row can be lost before a device reverts.
"""

_RELEASE_WITHIN_S = 2.0
"""How long an exit waits to hand the devices back. A judgement: their timers do it otherwise."""


class DevicePoller:
    """Polls every real device of a scenario.

    It also adds to each state the voltage that a grid simulator should give each device.
    """

    alarms = ()

    def __init__(self, simulation: Simulation, report: Callable[[Event], None]) -> None:
        self._connections: dict[TcpAddress | SerialLine, Connection] = {}  # devices may share one
        self._plants = []
        for k, settings in simulation.plants.external.devices.items():
            given_in = f"{simulation.model.plants.ids[k]}: external.address"
            address = device_address(settings.address, given_in)
            if address not in self._connections:
                # Short enough that one dead unit does not make the others on its line seem so.
                request_s = max(settings.timeout_s / 4, min(settings.timeout_s, 1.0))
                self._connections[address] = Connection(address, request_s)
            device = Device(self._connections[address], settings.unit)
            self._plants.append(_ExternalPlant(simulation, k, settings, device, report))
        simulation.watch(self)

    def description(self) -> str:
        return ", ".join(
            f"{plant.id} is unit {plant.device.unit} at {plant.device.connection.address}"
            for plant in self._plants
        )

    async def first_readings(self) -> None:
        """Wait until each device has answered or timed out."""
        for plant in self._plants:
            await plant.first_poll_done.wait()

    async def serve(self, stop: asyncio.Event) -> None:
        try:
            await first_of(stop.wait(), *(plant.run() for plant in self._plants))
            with suppress(TimeoutError):
                async with asyncio.timeout(_RELEASE_WITHIN_S):
                    await asyncio.gather(*(plant.forward(None) for plant in self._plants))
        finally:
            for connection in self._connections.values():
                connection.close()

    def observe(self, state: State) -> list[Event]:
        v_pu = [float(state.terminal_v_pu[plant.k]) for plant in self._plants]
        nominal_v = [
            each.nameplate.nominal_v if each.nameplate else math.nan for each in self._plants
        ]
        state.extras["external"] = {
            "id": [plant.id for plant in self._plants],
            "v_pu": v_pu,
            "line_v": [pu * volts for pu, volts in zip(v_pu, nominal_v, strict=True)],
        }
        return []

    def summary(self) -> Summary:
        return {"device_silences": sum(plant.timeouts for plant in self._plants)}


class _ExternalPlant:
    """A plant whose powers are those of a real device, multiplied by its `scale`."""

    def __init__(
        self,
        simulation: Simulation,
        k: int,
        settings: ExternalDevice,
        device: Device,
        report: Callable[[Event], None],
    ) -> None:
        self.k, self.id, self.device = k, simulation.model.plants.ids[k], device
        self._simulation, self._settings, self._report = simulation, settings, report
        self.nameplate: Nameplate | None = None
        self.first_poll_done, self.timeouts = asyncio.Event(), 0
        self._has_reading = asyncio.Event()
        self._writer: CommandWriter | None = None
        self._sent: PlantCommand | None = None
        self._renew_at_s = 0.0
        self._faults: dict[str, str] = {}  # the last one reported, by kind

    async def run(self) -> None:
        await first_of(self._poll(), self._watch_for_timeout())

    async def forward(self, command: PlantCommand | None) -> None:
        """Send a command that is new or due for renewal. None releases the device."""
        is_due = command is not None and time.monotonic() >= self._renew_at_s
        if self._writer is None or (command == self._sent and not is_due):
            return
        try:
            if command is None:
                await self._writer.release(self.device)
            else:
                await self._writer.send(self.device, command, REVERSION_S)
            self._faults.pop("device_refused", None)
        except NoResponseError:
            return
        except DEVICE_FAULTS as error:
            self._report_fault("device_refused", "did not take a command", error)
        self._sent, self._renew_at_s = command, time.monotonic() + RENEW_S

    async def _poll(self) -> None:
        plants = self._simulation.plants
        while True:
            try:
                await self._read()
            except DEVICE_FAULTS as error:
                self.device.forget()
                self.nameplate, self._renew_at_s = None, 0.0
                self._report_fault("device_unreadable", "gave no reading", error)
            else:
                self._faults.pop("device_unreadable", None)
                is_own = plants.arbiter.commander[self.k] == OWN_SETTINGS.name
                await self.forward(None if is_own else plants.in_force(self.k))
            await asyncio.sleep(self._settings.poll_s)

    async def _read(self) -> None:
        scale = self._settings.scale
        if self.nameplate is None:
            planned = nameplate_of(self._simulation.model, self.k).scaled(1 / scale)
            fallback = planned._replace(nominal_v=math.nan)
            self.nameplate = await read_nameplate(self.device, fallback)
            self._writer = self._writer or CommandWriter(self.nameplate, scale)
            self._writer.nameplate = self.nameplate
        p_kw, q_kvar, available_kw, *_ = await measure(self.device)
        if p_kw is None or q_kvar is None:
            missing = "real" if p_kw is None else "reactive"
            raise DeviceError(f'its {missing} power reads "not implemented"')
        available_kw = available_kw and scale * available_kw
        self._simulation.feed(self.id, scale * p_kw, scale * q_kvar, available_kw)
        self._has_reading.set()
        self.first_poll_done.set()

    async def _watch_for_timeout(self) -> None:
        while True:
            self._has_reading.clear()
            try:
                async with asyncio.timeout(self._settings.timeout_s + self._settings.poll_s):
                    await self._has_reading.wait()
            except TimeoutError:
                self._simulation.lose(self.id)
                self.timeouts += 1
                self.first_poll_done.set()
                await self._has_reading.wait()

    def _report_fault(self, kind: str, what: str, error: Exception) -> None:
        """Publish a warning, unless it repeats the last one of its kind."""
        message = f"The device of {self.id} {what}: {str(error).rstrip('.')}."
        if self._faults.get(kind) != message:
            self._faults[kind] = message
            self._report(Event(kind, "warning", message, {"plant": self.id}))
