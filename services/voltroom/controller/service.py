"""A built-in controller on MQTT. All that it knows comes from the model and state topics."""

import asyncio
import logging
from dataclasses import dataclass, replace

from voltroom import messages
from voltroom.controller.failover import ControllerFailover
from voltroom.controller.loop import ControlLoop
from voltroom.process.health import Health
from voltroom.process.lifetime import first_of
from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.protocols.mqtt.link import Link, Message
from voltroom.protocols.mqtt.topics import topic
from voltroom_controllers.registry import EXTERNAL, check_name
from voltroom_simulator.base.errors import InputError

log = logging.getLogger(__name__)


@dataclass
class _Served:
    """One feeder's run under control."""

    model_payload: bytes
    loop: ControlLoop
    lockstep: bool
    answered_step: int = -1
    last_answer: bytes = b""


class ControllerService:
    def __init__(self, broker: BrokerAddress, feeder: str | None, name: str | None = None) -> None:
        """`name` overrides the controller that each feeder's scenario asks for."""
        if name == EXTERNAL:
            raise InputError('"external" is your own program. Run it in place of this command.')
        if name is not None:
            check_name(name)
        kinds = ["model", "state"]
        self.link = Link(broker, "controller", feeder, kinds, self._on_message, shows_status=False)
        self.duty = ControllerFailover(broker, self.link, lambda: self._has_work.set())
        self.answers = 0
        self._name = name
        self._served: dict[str, _Served] = {}
        self._newest_states: dict[str, bytes] = {}  # a slow controller skips the older ones
        self._has_work = asyncio.Event()

    async def serve(self, stop: asyncio.Event) -> None:
        async with self.link.open(on_failure=stop), self.duty.kept():
            await first_of(self._answer_states(), stop.wait())

    def health(self) -> Health:
        return self.duty.health(self.answers)

    def _on_message(self, message: Message) -> None:
        if message.kind == "state":
            self._newest_states[message.feeder] = message.payload
            self._has_work.set()
            return
        try:
            self._take_model(message.feeder, message.payload)
        except InputError as error:
            log.warning("The model of %s is refused: %s", message.feeder, error)

    def _take_model(self, feeder: str, payload: bytes) -> None:
        """A model may change within a run, as when an operator picks another controller."""
        earlier = self._served.get(feeder)
        if earlier and earlier.model_payload == payload:
            return
        announced = messages.decode_model(payload)
        self._served.pop(feeder, None)
        name = self._name or announced.controller.name
        if name == EXTERNAL:
            log.info("%s asks for an external controller, and is left alone.", feeder)
            self.duty.leave(feeder)
            return
        settings = announced.controller.model_copy(update={"name": name})
        loop = ControlLoop(announced.run, announced.model, settings)
        if earlier and earlier.loop.run == loop.run:
            loop.inherit_alerts(earlier.loop)
            self._served[feeder] = replace(earlier, model_payload=payload, loop=loop)
        else:
            self._served[feeder] = _Served(payload, loop, announced.lockstep)
        self.duty.seek(feeder)

    async def _answer_states(self) -> None:
        while await self._has_work.wait():
            self._has_work.clear()
            for feeder in list(self._newest_states):
                if not self.duty.is_in_charge(feeder):  # a standby keeps the newest at hand
                    continue
                payload = self._newest_states.pop(feeder)
                try:
                    if feeder in self._served:
                        await self._answer(feeder, self._served[feeder], payload)
                except InputError as error:
                    log.warning("A state of %s is refused: %s", feeder, error)

    async def _answer(self, feeder: str, served: _Served, payload: bytes) -> None:
        loop = served.loop
        run, state = messages.decode_state(payload, loop.model)
        if run != loop.run or state.step < served.answered_step:
            return
        if state.step > served.answered_step:  # a repeated state gets the same answer again
            if served.lockstep:
                setpoints = loop.answer(state)
            else:  # in a thread, so that a simulator in this process does not wait for it
                setpoints = await asyncio.to_thread(loop.answer, state)
            served.answered_step = state.step
            served.last_answer = messages.encode_setpoints(setpoints)
            self.answers += 1
        if not self.duty.is_in_charge(feeder):
            return
        for change in self.duty.take_events(feeder):
            loop.add_event(state, change)
        for event in loop.take_events():
            self.link.publish(topic(feeder, "events"), event)
        self.link.publish(topic(feeder, "setpoints"), served.last_answer)
