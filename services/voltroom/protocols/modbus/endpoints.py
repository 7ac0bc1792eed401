"""All of a simulator's Modbus: the inverters that it serves, and the devices that it polls."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from typing import TYPE_CHECKING

from voltroom.process.lifetime import first_of, running
from voltroom.protocols.modbus.service import ModbusService
from voltroom.protocols.modbus.settings import ModbusSettings
from voltroom.protocols.modbus.units.feeder import Stepper
from voltroom_simulator.simulation import Simulation

if TYPE_CHECKING:
    from voltroom.protocols.modbus.client.external import DevicePoller


class ModbusEndpoints(ExitStack):
    """The Modbus server and the poller of real devices, each only if the run has one.

    It takes its ports when it is made, and releases them on exit.
    """

    def __init__(
        self, simulation: Simulation, stepper: Stepper, serve: ModbusSettings | None
    ) -> None:
        super().__init__()
        self.addresses: dict[str, str] = {}
        self.server: ModbusService | None = None
        self._external: DevicePoller | None = None
        with ExitStack() as held:
            if serve:
                self.server = held.enter_context(ModbusService(simulation, stepper, serve))
                self.addresses["Modbus"] = self.server.description()
            if simulation.plants.external.devices:
                from voltroom.protocols.modbus.client import external  # pymodbus is slow to import

                self._external = external.DevicePoller(simulation, stepper.publish_event)
                self.addresses["Devices"] = self._external.description()
            self.push(held.pop_all())

    @asynccontextmanager
    async def running(self, stop: asyncio.Event) -> AsyncIterator[None]:
        """Serve and poll during the block, which starts once each device is read or timed out."""
        async with AsyncExitStack() as stack:
            if self.server:
                await stack.enter_async_context(running(self.server.serve, on_failure=stop))
            if self._external:
                await stack.enter_async_context(running(self._external.serve, on_failure=stop))
                await first_of(self._external.first_readings(), stop.wait())
            yield
