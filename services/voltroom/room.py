"""All the services in one process. They still talk only through the broker."""

import asyncio
import socket
import threading
import webbrowser
from contextlib import AsyncExitStack, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from voltroom.console.service import ConsoleService
from voltroom.controller_service import ControllerService
from voltroom.lifetime import first_of, running
from voltroom.mqtt.address import BrokerAddress, broker_address
from voltroom.mqtt.broker import embedded_broker
from voltroom.ports import listen
from voltroom.recorder.journal import Journal
from voltroom.recorder.service import RecorderService
from voltroom.simulator_service import SimulatorService
from voltroom_controllers.controller import answer
from voltroom_controllers.registry import EXTERNAL, make_controller
from voltroom_simulator.errors import InputError
from voltroom_simulator.simulation import Simulation

CONNECT_WITHIN_S = 10.0


@dataclass(frozen=True)
class RoomSettings:
    data_dir: Path
    mqtt_url: str | None = None  # None: the embedded broker
    mqtt_port: int | None = None
    http_host: str = "127.0.0.1"
    http_port: int | None = None
    timeout_s: float = 5.0
    influx_url: str | None = None


class Room:
    """Takes its ports and opens its journal when made, and gives them back on exit."""

    def __init__(self, simulation: Simulation, settings: RoomSettings) -> None:
        scenario, name = simulation.scenario, simulation.scenario.feeder_name
        self._broker_socket: socket.socket | None = None
        with ExitStack() as held:
            if settings.mqtt_url:
                self._broker = broker_address(settings.mqtt_url)
            else:
                listener = listen("127.0.0.1", settings.mqtt_port, 1883, "--mqtt-port")
                self._broker_socket = held.enter_context(listener)
                self._broker = BrokerAddress(*listener.getsockname())
            self._console = ConsoleService(
                self._broker, name, settings.http_host, settings.http_port
            )
            held.enter_context(self._console.listener)
            journal = held.enter_context(Journal(settings.data_dir))
            self._recorder = RecorderService(self._broker, name, journal, settings.influx_url)
            self.simulator = SimulatorService(simulation, self._broker, settings.timeout_s)
            self._services: list[RecorderService | ConsoleService | ControllerService] = [
                self._recorder,
                self._console,
            ]
            if scenario.controller.name != EXTERNAL:
                # A trial answer loads the compiled code now, not during the first step.
                answer(make_controller(scenario.controller, simulation.model), simulation.state)
                self._services.append(ControllerService(self._broker, name))
            self._held = held.pop_all()
        self.addresses = {
            "Console": self._console.url,
            "MQTT": f"{self._broker}  topics voltroom/{name}/#",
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
            if self._broker_socket:
                await stack.enter_async_context(embedded_broker(self._broker_socket))
            for service in self._services:
                await stack.enter_async_context(running(service.serve, on_failure=stop))
            await first_of(self._all_subscribed(), stop.wait())
            if not stop.is_set():
                await self.simulator.serve(stop)
                await self._recorder.catch_up(self.simulator.run_id)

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
