"""A built-in controller whose measurements and commands are registers.

The broker gives it the feeder's model, and gets a copy of its setpoints for the journal.
"""

import asyncio
import logging

from voltroom import messages
from voltroom.controller.failover import ControllerFailover
from voltroom.controller.loop import ControlLoop
from voltroom.process.health import Health
from voltroom.process.lifetime import first_of
from voltroom.protocols.modbus.address import TcpAddress
from voltroom.protocols.modbus.client.commanding import CommandWriter
from voltroom.protocols.modbus.client.connection import DeviceError, NoResponseError
from voltroom.protocols.modbus.client.feeder_reader import FeederReader
from voltroom.protocols.modbus.sunspec.block import BadSettingError, Block, MissingPointError
from voltroom.protocols.modbus.sunspec.nameplate import nameplate_of
from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.protocols.mqtt.link import Link, Message
from voltroom.protocols.mqtt.topics import topic
from voltroom_controllers.registry import EXTERNAL
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.setpoints import Setpoints, default_valid_s

log = logging.getLogger(__name__)

RETRY_S = 0.5
_WAITING = "The controller is waiting for Modbus"
_SOONEST_POLL_S, _LATEST_POLL_S = 0.0005, 0.02


class ModbusController:
    def __init__(
        self, broker: BrokerAddress, feeder: str, address: TcpAddress, name: str | None = None
    ) -> None:
        """`name` overrides the controller that the scenario asks for."""
        self.answers, self._name = 0, name
        self.link = Link(
            broker, "controller", feeder, ["model"], self._on_model, shows_status=False
        )
        self.duty = ControllerFailover(broker, self.link, self._review)
        self._feeder, self._address = feeder, address
        self._model_payload = b""
        self._loop: ControlLoop | None = None
        self._may_control = asyncio.Event()
        self._commanders: dict[int, CommandWriter] = {}
        self._answered: tuple[str, int] | None = None
        self._complaints: dict[str, str] = {}  # the last one logged, by its subject

    async def serve(self, stop: asyncio.Event) -> None:
        async with self.link.open(on_failure=stop), self.duty.kept():
            await first_of(self._keep_controlling(), stop.wait())

    def health(self) -> Health:
        return self.duty.health(self.answers)

    def _review(self) -> None:
        if self._loop and self.duty.is_in_charge(self._feeder):
            self._may_control.set()
        else:
            self._may_control.clear()

    def _on_model(self, message: Message) -> None:
        if message.payload == self._model_payload:
            return
        try:
            announced, earlier = messages.decode_model(message.payload), self._loop
            self._model_payload, self._loop = message.payload, None
            self._review()
            if (name := self._name or announced.controller.name) != EXTERNAL:
                settings = announced.controller.model_copy(update={"name": name})
                self._loop = ControlLoop(announced.run, announced.model, settings)
                if earlier and earlier.run == announced.run:
                    self._loop.inherit_alerts(earlier)
                else:
                    self._commanders = {}
                self.duty.seek(self._feeder)
                self._review()
            else:
                self.duty.leave(self._feeder)
        except InputError as error:
            log.warning("The model of %s is refused: %s", self._feeder, error)

    async def _keep_controlling(self) -> None:
        while await self._may_control.wait():
            if (loop := self._loop) is None:
                continue
            reader = FeederReader(self._address, loop.model)
            try:
                await self._control(loop, reader)
            except (DeviceError, MissingPointError) as error:
                self._complain(_WAITING, str(error))
                reader.close()
                await asyncio.sleep(RETRY_S)
            finally:
                reader.close()

    async def _control(self, loop: ControlLoop, reader: FeederReader) -> None:
        poll_s = _SOONEST_POLL_S
        while loop is self._loop and self._may_control.is_set():
            head = await reader.header()
            if head.text("Run") == loop.run and (loop.run, head["Step"]) != self._answered:
                await self._answer(loop, reader, head)
                poll_s = _SOONEST_POLL_S
            else:
                await asyncio.sleep(poll_s)
                poll_s = min(2 * poll_s, _LATEST_POLL_S)

    async def _answer(self, loop: ControlLoop, reader: FeederReader, head: Block) -> None:
        state = await reader.state(head)
        if head["Lockstep"]:
            setpoints = loop.answer(state)
        else:  # in a thread, so that a simulator in this process does not wait for it
            setpoints = await asyncio.to_thread(loop.answer, state)
        await self._send(loop, reader, setpoints)
        for change in self.duty.take_events(self._feeder):
            loop.add_event(state, change)
        for event in loop.take_events():
            self.link.publish(topic(self._feeder, "events"), event)
        copy = messages.encode_setpoints(setpoints.model_copy(update={"via": "modbus"}))
        self.link.publish(topic(self._feeder, "setpoints"), copy)
        await reader.acknowledge(head, state.step)
        self._answered = loop.run, state.step
        self.answers += 1
        self._complaints.pop(_WAITING, None)

    async def _send(self, loop: ControlLoop, reader: FeederReader, setpoints: Setpoints) -> None:
        valid_s = setpoints.valid_s or default_valid_s(loop.model.step_s)
        for k, plant_id in enumerate(loop.model.plants.ids):
            if (command := setpoints.pv.get(plant_id)) is None:
                continue
            if k not in self._commanders:
                self._commanders[k] = CommandWriter(nameplate_of(loop.model, k))
            try:
                await self._commanders[k].send(reader.inverters[k], command, valid_s)
            except NoResponseError:
                raise
            except (DeviceError, MissingPointError, BadSettingError) as error:
                self._complain(f"{plant_id} did not take its setpoints", str(error))

    def _complain(self, subject: str, reason: str) -> None:
        if self._complaints.get(subject) != reason:
            self._complaints[subject] = reason
            log.warning("%s: %s.", subject, reason.rstrip("."))
