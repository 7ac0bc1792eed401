"""All the services in one process. They still talk only through the broker or Modbus."""

import asyncio
import threading
import webbrowser
from contextlib import AsyncExitStack, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, Self

from voltroom.console.service import ConsoleService
from voltroom.controller.service import MqttController
from voltroom.process.health import Health
from voltroom.process.lifetime import first_of, running
from voltroom.protocols.modbus.endpoints import ModbusEndpoints
from voltroom.protocols.modbus.settings import ModbusSettings
from voltroom.protocols.mqtt.address import broker_address
from voltroom.protocols.mqtt.broker import EmbeddedBroker
from voltroom.protocols.mqtt.link import Link
from voltroom.recorder.journal import Journal
from voltroom.recorder.service import RecorderService
from voltroom.simulator.checkpoint import Checkpoint
from voltroom.simulator.service import SimulatorService
from voltroom_controllers.base import answer
from voltroom_controllers.registry import EXTERNAL, make_controller
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.simulation import Simulation

CONNECT_WITHIN_S = 10.0


@dataclass(frozen=True)
class RunnerSettings:
    data_dir: Path
    mqtt_url: str | None = None  # None: the embedded broker
    mqtt_port: int | None = None
    http_host: str = "127.0.0.1"
    http_port: int | None = None
    timeout_s: float = 5.0
    influx_url: str | None = None
    mqtt_host: str = "127.0.0.1"
    modbus: ModbusSettings = ModbusSettings()  # noqa: RUF009 (it is frozen)
    controls_over_modbus: bool = False
    checkpoint: Checkpoint | None = None


class _Service(Protocol):
    link: Link

    def health(self) -> Health: ...

    async def serve(self, stop: asyncio.Event) -> None: ...


class AllInOneRunner:
    """Takes its ports and opens its journal when made, and gives them back on exit."""

    def __init__(self, simulation: Simulation, settings: RunnerSettings) -> None:
        scenario, name = simulation.scenario, simulation.scenario.feeder_name
        self._embedded: EmbeddedBroker | None = None
        with ExitStack() as held:
            if settings.mqtt_url:
                self._broker = broker_address(settings.mqtt_url)
            else:
                self._embedded = EmbeddedBroker(settings.mqtt_host, settings.mqtt_port)
                held.enter_context(self._embedded.listener)
                self._broker = self._embedded.address
            self._console = ConsoleService(
                self._broker, name, settings.http_host, settings.http_port
            )
            held.enter_context(self._console.listener)
            self._console.data_dir = settings.data_dir
            self.simulator = SimulatorService(
                simulation, self._broker, settings.timeout_s, settings.checkpoint
            )
            self._field = held.enter_context(
                ModbusEndpoints(simulation, self.simulator, settings.modbus)
            )
            journal = held.enter_context(Journal(settings.data_dir))
            self._recorder = RecorderService(self._broker, name, journal, settings.influx_url)
            # Even beside a user's own controller, since an operator may pick a built-in one.
            controller = self._controller(name, settings.controls_over_modbus)
            self._services: list[_Service] = [self._recorder, self._console, controller]
            if scenario.controller.name != EXTERNAL:
                # A trial answer loads the compiled code now, not during the first step.
                answer(make_controller(scenario.controller, simulation.model), simulation.state)
            self._held = held.pop_all()
        self.health = [self.simulator.health, *(each.health for each in self._services)]
        self.addresses = {
            "Console": self._console.url,
            "MQTT": f"{self._broker}  topics voltroom/{name}/#",
            **self._field.addresses,
            "Journal": str(journal.path),
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def open_browser(self) -> None:
        """Open the page, unless the only browser is one that would take over the terminal."""
        try:
            browser = webbrowser.get()
        except webbrowser.Error:
            return
        if type(browser) not in (webbrowser.GenericBrowser, webbrowser.Elinks):
            threading.Thread(target=browser.open, args=[self._console.url], daemon=True).start()

    async def serve(self, stop: asyncio.Event) -> None:
        async with AsyncExitStack() as stack:
            if self._embedded:
                await stack.enter_async_context(self._embedded.running())
            await stack.enter_async_context(self._field.running(stop))
            for service in self._services:
                await stack.enter_async_context(running(service.serve, on_failure=stop))
            await first_of(self._all_subscribed(), stop.wait())
            if not stop.is_set():
                await self.simulator.serve(stop)
                await self._recorder.catch_up(self.simulator.run_id)

    def _controller(self, name: str, over_modbus: bool) -> _Service:
        if not over_modbus:
            return MqttController(self._broker, name)
        from voltroom.controller.over_modbus import ModbusController  # pymodbus is slow to import

        assert self._field.server
        return ModbusController(self._broker, name, self._field.server.address)

    async def _all_subscribed(self) -> None:
        try:
            async with asyncio.timeout(CONNECT_WITHIN_S):
                for service in self._services:
                    await service.link.connected.wait()
        except TimeoutError:
            raise InputError(
                f"no broker answers at {self._broker}. "
                "Start it, or leave out --mqtt to use the embedded one."
            ) from None
