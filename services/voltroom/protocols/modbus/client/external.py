"""Real devices in the simulated feeder. Their P and Q are polled, and their commands forwarded."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable

from voltroom.process.lifetime import first_of
from voltroom.protocols.modbus.address import SerialLine, TcpAddress, device_address
from voltroom.protocols.modbus.client.connection import DEVICE_FAULTS, Connection, DeviceError
from voltroom.protocols.modbus.client.curve_setpoints import Fleet
from voltroom.protocols.modbus.client.device import Device
from voltroom.protocols.modbus.client.readings import Measured, measure, read_nameplate
from voltroom.protocols.modbus.client.session import DeviceSession, Notices
from voltroom.protocols.modbus.sunspec.functions import Nameplate, nameplate_of
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.devices.inverter.external import ExternalDevice
from voltroom_simulator.model.control_sources import MODBUS, MQTT, OWN_SETTINGS
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.setpoints import REACTIVE_MODES, UNITY_POWER_FACTOR, PlantCommand
from voltroom_simulator.model.state import State
from voltroom_simulator.simulation import Simulation

_MAX_RETRY_S, _RESCAN_S = 2.0, 30.0
"""A device that gives no reading is asked half as often each time, down to the first, and is
scanned again at the second. Judgements: its return is seen soon, and it is not flooded."""


class DevicePoller:
    """Polls every real device of a scenario, and restores each when the run ends.

    It also adds to each state the voltage that a grid simulator should give each device.
    """

    alarms = ()

    def __init__(self, simulation: Simulation, report: Callable[[Event], None]) -> None:
        self._connections: dict[TcpAddress | SerialLine, Connection] = {}  # devices may share one
        self._plants, devices = [], simulation.plants.external.devices
        fleet = Fleet(simulation.model, devices.keys())
        for k, settings in devices.items():
            plant_id = simulation.model.plants.ids[k]
            address = device_address(settings.address, f"{plant_id}: external.address")
            if address not in self._connections:
                # Short enough that one dead unit does not make the others on its line seem so.
                request_s = max(settings.timeout_s / 4, min(settings.timeout_s, 1.0))
                self._connections[address] = Connection(address, request_s, settings.timeout_s)
            connection = self._connections[address]
            device = Device(connection, settings.unit, settings.profile, settings.max_read)
            notices = Notices(plant_id, report)
            self._plants.append(_ExternalPlant(simulation, k, settings, device, notices, fleet))
        self._must_finish, self._is_finished = asyncio.Event(), asyncio.Event()
        simulation.watch(self)

    def description(self) -> str:
        return ", ".join(
            f"{plant.id} is unit {plant.device.unit} at {plant.device.connection.address}"
            + " (dry run)" * plant.settings.dry_run
            for plant in self._plants
        )

    async def first_readings(self) -> None:
        """Wait until each device has timed out, or has answered and is as a killed run found it."""
        for plant in self._plants:
            await plant.is_ready.wait()

    async def finish(self) -> None:
        """Restore the devices now, while the journal can still record how that went."""
        self._must_finish.set()
        await self._is_finished.wait()

    async def serve(self, stop: asyncio.Event) -> None:
        await self._poll_and_restore(stop)
        await stop.wait()

    async def _poll_and_restore(self, stop: asyncio.Event) -> None:
        try:
            # All in one call, which returns only when none is left to write after the restoring.
            tasks = (task for each in self._plants for task in each.tasks())
            await first_of(stop.wait(), self._must_finish.wait(), *tasks)
        finally:
            sessions = (plant.session.hand_back() for plant in self._plants)
            errors = await asyncio.gather(*sessions, return_exceptions=True)
            self._is_finished.set()
            for connection in self._connections.values():
                connection.close()
            for error in filter(None, errors):
                raise error

    def observe(self, state: State) -> list[Event]:
        v_pu = [float(state.terminal_v_pu[plant.k]) for plant in self._plants]
        state.extras["external"] = {
            "id": [plant.id for plant in self._plants],
            "v_pu": v_pu,
            "line_v": [pu * each.nominal_v for pu, each in zip(v_pu, self._plants, strict=True)],
        }
        return []

    def summary(self) -> Summary:
        sessions = [plant.session for plant in self._plants]
        summary: Summary = {
            "device_silences": sum(plant.timeouts for plant in self._plants),
            "points_not_restored": sum(session.not_restored for session in sessions),
        }
        if any(plant.settings.dry_run for plant in self._plants):
            summary["dry_run_writes"] = sum(session.dry_run_writes for session in sessions)
        return summary


class _ExternalPlant:
    """A plant whose powers are those of a real device, multiplied by its `scale`.

    Readings and commands are separate tasks, so that a slow device's writes do not silence it.
    """

    def __init__(
        self,
        simulation: Simulation,
        k: int,
        settings: ExternalDevice,
        device: Device,
        notices: Notices,
        fleet: Fleet,
    ) -> None:
        self.k, self.id, self.device, self.settings = k, notices.plant_id, device, settings
        self._simulation, self._notices, self._fleet = simulation, notices, fleet
        planned = nameplate_of(simulation.model, k).scaled(1 / settings.scale)
        self._planned = planned._replace(nominal_v=math.nan)
        self.session = DeviceSession(device, settings, self._planned, notices)
        self._nameplate: Nameplate | None = None  # None while it must be read again
        self._nameplate_is_of: object = None
        self.is_ready, self._was_read, self.timeouts = asyncio.Event(), False, 0
        self._is_polled, self._has_reading = asyncio.Event(), asyncio.Event()

    @property
    def nominal_v(self) -> float:
        return self.settings.nominal_v or (self._nameplate or self._planned).nominal_v

    def tasks(self) -> list[Awaitable[None]]:
        return [self._poll(), self._forward_commands(), self._watch_for_timeout()]

    async def _forward_commands(self) -> None:
        simulation = self._simulation
        await self._is_polled.wait()
        while True:
            has_reading = self._was_read
            await self.session.follow(
                self._command,
                self._nameplate if self._nameplate_is_of == self._what_answers() else None,
                simulation.state.step,
                lambda: self._fleet.operating_point(simulation.state, self.k),
            )
            if has_reading:
                self.is_ready.set()
            await asyncio.sleep(self.settings.poll_s)

    def _command(self) -> PlantCommand | None:
        """What a controller or an operator asks for, and never the plant's own settings."""
        plants = self._simulation.plants
        commander = plants.arbiter.commander[self.k]
        if commander == OWN_SETTINGS.name:
            return None
        command, own = plants.in_force(self.k), plants.own(self.k)
        is_uncontrolled = self._simulation.scenario.controller.name == "none"
        if is_uncontrolled and commander == MQTT.name and command == UNITY_POWER_FACTOR:
            return None  # its Q = 0 would switch off the device's commissioned Q(U)
        if commander != MODBUS.name:
            return command
        # The plant's registers give its own settings for each function that nobody wrote to.
        functions = (*REACTIVE_MODES, "volt_watt", "p_limit_kw")
        unwritten = [name for name in functions if getattr(command, name) == getattr(own, name)]
        return command.model_copy(update=dict.fromkeys(unwritten))

    async def _poll(self) -> None:
        wait_s = poll_s = self.settings.poll_s
        rescan_at_s = 0.0
        while True:
            try:
                self._feed(await self._read())
                wait_s = poll_s
            except DEVICE_FAULTS as error:
                message = self._notices.fault("gave no reading", error)
                self._notices.tell(Event("device_unreadable", "warning", message))
                wait_s = max(min(2 * wait_s, _MAX_RETRY_S, self.settings.timeout_s), poll_s)
                is_silent = self.k in self._simulation.plants.external.silent
                if is_silent and time.monotonic() >= rescan_at_s:
                    self.device.forget()
                    rescan_at_s = time.monotonic() + _RESCAN_S
            self._is_polled.set()
            await asyncio.sleep(wait_s)

    def _what_answers(self) -> object:
        """If this changes, another device may be there, or one that now shows its ratings."""
        device = self.device
        return device.identity, device.connection.times_closed, device.is_asleep

    async def _read(self) -> Measured:
        try:
            if self._nameplate_is_of != self._what_answers():
                await self.device.identify()
            measured = await measure(self.device)
            if self._nameplate_is_of != self._what_answers():
                if self._nameplate_is_of is not None:
                    await self.device.identify()
                self._nameplate = await read_nameplate(self.device, measured, self._planned)
                self._nameplate_is_of = self._what_answers()
        except DEVICE_FAULTS:
            self._nameplate = self._nameplate_is_of = None
            raise
        return measured

    def _feed(self, measured: Measured) -> None:
        p_kw, q_kvar, available_kw, *_ = (0.0, 0.0, None) if self.device.is_asleep else measured
        if p_kw is None:
            raise DeviceError('its real power reads "not implemented"')
        if q_kvar is None:
            message = f"The device of {self.id} does not report its reactive power. 0 is taken."
            self._notices.tell(Event("device_unreadable", "warning", message))
        else:
            self._notices.clear("device_unreadable")
        scale = self.settings.scale
        available_kw = available_kw and scale * available_kw
        self._simulation.feed(self.id, scale * p_kw, scale * (q_kvar or 0.0), available_kw)
        self._has_reading.set()
        self._was_read = True

    async def _watch_for_timeout(self) -> None:
        timeout_s = self.settings.timeout_s + self.settings.poll_s
        due_s = asyncio.get_running_loop().time() + timeout_s
        await self._is_polled.wait()  # a slow device's first scan may take longer than that
        while True:
            try:
                async with asyncio.timeout_at(due_s):
                    await self._has_reading.wait()
            except TimeoutError:
                self._simulation.lose(self.id)
                self.timeouts += 1
                self.is_ready.set()
                await self._has_reading.wait()
            self._has_reading.clear()
            due_s = asyncio.get_running_loop().time() + timeout_s
