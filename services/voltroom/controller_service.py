"""A built-in controller on MQTT. All that it knows comes from the model and state topics."""

import asyncio
import logging
from dataclasses import dataclass

from voltroom import messages
from voltroom.lifetime import first_of
from voltroom.mqtt.address import BrokerAddress
from voltroom.mqtt.link import Link, Message
from voltroom.mqtt.topics import topic
from voltroom_controllers.controller import Controller, answer
from voltroom_controllers.registry import EXTERNAL, check_name, make_controller
from voltroom_simulator.errors import InputError, NoSolutionError
from voltroom_simulator.inverters.commands import Setpoints

log = logging.getLogger(__name__)


@dataclass
class _Loop:
    """One feeder's run under control."""

    announced: messages.AnnouncedModel
    controller: Controller
    answered_step: int = -1
    last_answer: bytes = b""


class ControllerService:
    def __init__(self, broker: BrokerAddress, feeder: str | None, name: str | None = None) -> None:
        """`name` overrides the controller that each feeder's scenario asks for."""
        if name == EXTERNAL:
            raise InputError('"external" is your own program. Run it in place of this command.')
        if name is not None:
            check_name(name)
        self.link = Link(broker, "controller", feeder, ["model", "state"], self._on_message)
        self.answers = 0
        self._name = name
        self._loops: dict[str, _Loop] = {}
        self._newest_states: dict[str, bytes] = {}  # a slow controller skips the older ones
        self._has_work = asyncio.Event()

    async def serve(self, stop: asyncio.Event) -> None:
        async with self.link.open(on_failure=stop):
            await first_of(self._answer_states(), stop.wait())

    def _on_message(self, message: Message) -> None:
        if message.kind == "state":
            self._newest_states[message.feeder] = message.payload
            self._has_work.set()
            return
        try:
            self._take_model(message.feeder, messages.decode_model(message.payload))
        except InputError as error:
            log.warning("The model of %s is refused: %s", message.feeder, error)

    def _take_model(self, feeder: str, announced: messages.AnnouncedModel) -> None:
        if feeder in self._loops and self._loops[feeder].announced.run == announced.run:
            return
        self._loops.pop(feeder, None)
        name = self._name or announced.controller.name
        if name == EXTERNAL:
            log.info("%s asks for an external controller, and is left alone.", feeder)
            return
        settings = announced.controller.model_copy(update={"name": name})
        self._loops[feeder] = _Loop(announced, make_controller(settings, announced.model))
        self.link.announce_to(feeder)

    async def _answer_states(self) -> None:
        while await self._has_work.wait():
            self._has_work.clear()
            for feeder in list(self._newest_states):
                payload = self._newest_states.pop(feeder)
                try:
                    if feeder in self._loops:
                        await self._answer(feeder, self._loops[feeder], payload)
                except InputError as error:
                    log.warning("A state of %s is refused: %s", feeder, error)

    async def _answer(self, feeder: str, loop: _Loop, payload: bytes) -> None:
        run, state = messages.decode_state(payload, loop.announced.model)
        if run != loop.announced.run or state.step < loop.answered_step:
            return
        if state.step > loop.answered_step:  # a repeated state gets the same answer again
            try:
                if loop.announced.lockstep:
                    setpoints = answer(loop.controller, state, run)
                else:  # in a thread, so that a simulator in this process does not wait for it
                    setpoints = await asyncio.to_thread(answer, loop.controller, state, run)
            except NoSolutionError as error:
                log.warning("No new setpoints for step %d of %s: %s", state.step, feeder, error)
                setpoints = Setpoints(run=run, step=state.step)
            loop.answered_step, loop.last_answer = state.step, messages.encode_setpoints(setpoints)
            self.answers += 1
        self.link.publish(topic(feeder, "setpoints"), loop.last_answer)
