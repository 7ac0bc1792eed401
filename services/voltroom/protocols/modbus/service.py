"""Serves the simulation as Modbus units: one for each inverter, and one for the feeder.

A unit is made at its first request, so a run that nobody polls pays almost nothing.
"""

import asyncio
import math
from contextlib import AsyncExitStack, ExitStack
from functools import partial
from ipaddress import ip_address
from typing import TYPE_CHECKING

import numpy as np

from voltroom.process.ports import listen, local_address
from voltroom.protocols.modbus.address import DEFAULT_PORT, ModbusSettings, TcpAddress, serial_line
from voltroom.protocols.modbus.server.requests import RefusalError, Responder, Unit
from voltroom.protocols.modbus.server.tcp import Writers, serving_tcp
from voltroom.protocols.modbus.sunspec import feeder_map
from voltroom.protocols.modbus.sunspec.feeder_map import PLANTS_PER_PORT
from voltroom.protocols.modbus.units.feeder import FeederUnit, Stepper
from voltroom.protocols.modbus.units.inverter import InverterUnit
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event
from voltroom_simulator.simulation import Simulation

if TYPE_CHECKING:
    from voltroom.protocols.modbus.server.rtu import RtuServer

_REFUSALS_PER_STEP = 20
_REFUSALS_REMEMBERED = 1000
"""Bounds on the events and the memory that refused writes can cost. Both are judgements."""


class ModbusService(ExitStack):
    """The Modbus server. It takes its ports and serial line when made, and frees them on exit."""

    def __init__(self, simulation: Simulation, stepper: Stepper, settings: ModbusSettings) -> None:
        super().__init__()
        self._simulation, self._stepper = simulation, stepper
        self._writers = Writers(settings.writers)
        self._plant_count = len(simulation.model.plants.ids)
        self._first_page_units = min(self._plant_count, PLANTS_PER_PORT)
        bus_pages = len(simulation.model.feeder.bus_ids) / feeder_map.BUSES_PER_PORT
        pages = math.ceil(max(self._plant_count / PLANTS_PER_PORT, bus_pages))
        self._inverters: dict[int, InverterUnit] = {}
        self._feeders: dict[int, FeederUnit] = {}
        self._summed_kw, self._summed_step = np.zeros(self._plant_count), -1
        self._refusals: set[str] = set()
        self._refusals_left = _REFUSALS_PER_STEP
        self._responders = [
            Responder(
                partial(self.unit, page), partial(self._report_refusal, page), stepper.note_request
            )
            for page in range(pages)
        ]
        self._rtu: RtuServer | None = None
        with ExitStack() as held:
            self._listeners, host = [], settings.host or "127.0.0.1"
            for page in range(pages):
                chosen = settings.port and settings.port + page
                if (chosen or 0) > 65_535:
                    raise InputError(f"--modbus-port: this feeder needs {pages} ports from there.")
                listener = listen(host, chosen, DEFAULT_PORT + page, "--modbus-port")
                self._listeners.append(held.enter_context(listener))
            self.ports: list[int] = [each.getsockname()[1] for each in self._listeners]
            self.address = TcpAddress(*local_address(self._listeners[0]))  # of the first port
            self._bound_to = ip_address(self._listeners[0].getsockname()[0].partition("%")[0])
            if settings.serial:
                from voltroom.protocols.modbus.server import rtu  # pymodbus is slow to import

                line = serial_line(settings.serial, "--modbus-serial")
                self._rtu = rtu.RtuServer(line, self._responders[0], self._first_page_units)
                held.callback(self._rtu.port.close)
            self.push(held.pop_all())
        stepper.on_state.append(self._after_step)

    @property
    def has_been_polled(self) -> bool:
        return bool(self._inverters or self._feeders)

    def description(self) -> str:
        """The line that tells a user where the units are."""
        units = self._first_page_units
        parts = [f"inverters 1 to {units}"] if units > 1 else ["inverter 1"] * units
        parts.append(f"feeder {feeder_map.FEEDER_UNIT}")
        if len(self.ports) > 1:
            parts.append(f"more on ports {' '.join(map(str, self.ports[1:]))}")
        if self._rtu:
            parts.append(f"RTU on {self._rtu.line}")
        if not self._bound_to.is_loopback and not self._writers.networks:
            parts.append("read-only from other machines (see --modbus-writers)")
        return f"{TcpAddress(str(self._bound_to), self.ports[0])}  {', '.join(parts)}"

    async def serve(self, stop: asyncio.Event) -> None:
        async with AsyncExitStack() as stack:
            for listener, responder in zip(self._listeners, self._responders, strict=True):
                await stack.enter_async_context(serving_tcp(listener, responder, self._writers))
            await (self._rtu.serve(stop) if self._rtu else stop.wait())

    def unit(self, page: int, unit_id: int) -> Unit | None:
        """The unit with this id on the port numbered `page` from 0, or None."""
        if unit_id == feeder_map.FEEDER_UNIT:
            return self._feeder(page)
        k = page * PLANTS_PER_PORT + unit_id - 1
        is_served = 1 <= unit_id <= PLANTS_PER_PORT and k < self._plant_count
        return self._inverter(k) if is_served else None

    def _inverter(self, k: int) -> InverterUnit:
        if k not in self._inverters:
            report = self._stepper.publish_event
            self._inverters[k] = InverterUnit(self._simulation, k, self._summed_kw, report)
        return self._inverters[k]

    def _feeder(self, page: int) -> FeederUnit:
        if page not in self._feeders:
            next_port = [*self.ports, 0][page + 1]
            unit = FeederUnit(self._simulation, self._stepper, page, next_port, self._inverter)
            self._feeders[page] = unit
        return self._feeders[page]

    def _after_step(self) -> None:
        """Add the step to each plant's energy, and run the reversion timers."""
        state = self._simulation.state
        if state.step == self._summed_step:
            return
        self._summed_step, self._refusals_left = state.step, _REFUSALS_PER_STEP
        if state.solved:
            self._summed_kw += state.p_kw
        for inverter in self._inverters.values():
            if inverter.deadlines_s:
                inverter.run_timers()

    def _report_refusal(self, page: int, unit_id: int, refusal: RefusalError) -> None:
        """Publish a refusal once for each reason, since a controller may repeat it often."""
        where = f"unit {unit_id}" + (f" on port {self.ports[page]}" if page else "")
        message = f"A Modbus write to {where} is refused: {refusal}"
        if message in self._refusals or not self._refusals_left:
            return
        if len(self._refusals) == _REFUSALS_REMEMBERED:
            self._refusals.clear()
        self._refusals.add(message)
        self._refusals_left -= 1
        details = {"unit": unit_id, "exception": int(refusal.code), "reason": str(refusal)}
        self._stepper.publish_event(Event("modbus_refused", "warning", message, details))
