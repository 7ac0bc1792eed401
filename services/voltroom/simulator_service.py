"""The simulator on MQTT. It owns the clock: real time at some speed, or lockstep."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime

from voltroom import messages
from voltroom.lifetime import first_of
from voltroom.mqtt.address import BrokerAddress
from voltroom.mqtt.link import Link, Message
from voltroom.mqtt.topics import topic
from voltroom_simulator.errors import InputError
from voltroom_simulator.events import Event
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.summary import Summary

log = logging.getLogger(__name__)

REPEAT_STATE_0_S = 0.5
LATE_AFTER_PERIODS = 0.5
_BACKLOG_THAT_YIELDS = 50


class SimulatorService:
    def __init__(self, simulation: Simulation, broker: BrokerAddress, timeout_s: float) -> None:
        self.run_id = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"
        self.show_progress: Callable[[str, int, int | None], None] = lambda *_: None
        self.on_state: list[Callable[[], None]] = []  # each is called before a state is published
        self._simulation, self._timeout_s = simulation, timeout_s
        self._name = simulation.scenario.feeder_name
        self._lockstep = simulation.scenario.speed is None
        self._link = Link(broker, "simulator", self._name, ["setpoints"], self._on_setpoints)
        self._link.keep_retained(
            topic(self._name, "model"), messages.encode_model(self.run_id, simulation)
        )
        self._answered = asyncio.Event()
        self._first_answer: bytes | None = None
        self._events_sent = 0
        self._playing = False

    def summary(self) -> Summary:
        return {"run": self.run_id, **self._simulation.tally.summary()}

    def acknowledge(self, step: int) -> None:
        """In lockstep, take the state of this step as answered."""
        if self._lockstep and step == self._simulation.state.step:
            self._answered.set()

    async def serve(self, stop: asyncio.Event) -> None:
        """Play the scenario to its end, or until `stop` is set."""
        async with self._link.open(on_failure=stop):
            try:
                await first_of(self._play(), stop.wait())
            finally:
                if self._playing:
                    self._playing = False
                    ending = "finished" if self._simulation.finished else "was stopped"
                    details = {"summary": self.summary()}
                    self.publish_event(Event("run_ended", "info", f"The run {ending}.", details))

    async def _play(self) -> None:
        await self._link.connected.wait()
        self._playing = True
        self.publish_event(Event("run_started", "info", f"Run {self.run_id} started."))
        if (speed := self._simulation.scenario.speed) is None:
            await self._play_in_lockstep()
        else:
            await self._play_in_real_time(self._simulation.scenario.step_s / speed)

    async def _play_in_real_time(self, period_s: float) -> None:
        simulation, clock = self._simulation, asyncio.get_running_loop().time
        started_s = clock()
        self._publish_state()
        while not simulation.finished:
            due_s = started_s + (simulation.state.step + 1) * period_s
            # When catching up, leave the link time to send, or the backlog would only grow.
            pause_s = 0.001 if self._link.backlog > _BACKLOG_THAT_YIELDS else 0.0
            await asyncio.sleep(due_s - clock() if due_s > clock() else pause_s)
            simulation.advance()
            lag_s = max(clock() - due_s, 0.0)
            simulation.tally.late_steps += lag_s > LATE_AFTER_PERIODS * period_s
            self._publish_state(lag_s)

    async def _play_in_lockstep(self) -> None:
        simulation = self._simulation
        first_state = self._publish_state()
        repeats = 0
        while not simulation.finished and not await self._answer_within(REPEAT_STATE_0_S):
            if (repeats := repeats + 1) == 4:
                log.info("Waiting for a controller to answer on %s", topic(self._name, "setpoints"))
            if not self._link.backlog:
                self._link.publish(topic(self._name, "state"), first_state)
        while not simulation.finished:
            self._answered.clear()
            simulation.advance()
            self._publish_state()
            if not simulation.finished and not await self._answer_within(self._timeout_s):
                simulation.tally.timeouts += 1
                message = f"No answer to step {simulation.state.step} in {self._timeout_s:g} s."
                self.publish_event(Event("timeout", "warning", message))

    async def _answer_within(self, seconds: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._answered.wait()
        return self._answered.is_set()

    def _on_setpoints(self, message: Message) -> None:
        # Each repeat of state 0 may be answered. Taking those again would make runs differ.
        if not self._playing or message.payload == self._first_answer:
            return
        try:
            if message.retained:
                raise InputError("stale: the broker kept it from before. Do not retain setpoints.")
            setpoints = messages.decode_setpoints(message.payload)
            if setpoints.run not in (None, self.run_id):
                raise InputError(f"stale: it is for another run. This one is {self.run_id}.")
            if self._lockstep and setpoints.step is None:
                raise InputError('in lockstep it needs "step", the state that it answers.')
            self._simulation.apply(setpoints)
        except InputError as error:
            reason = str(error)[:500]
            text = f"Setpoints refused: {reason}"
            self.publish_event(Event("setpoints_refused", "warning", text, {"reason": reason}))
            return
        self._publish_simulation_events()
        if self._lockstep and setpoints.step == self._simulation.state.step:
            self.acknowledge(setpoints.step)
            if setpoints.step == 0:
                self._first_answer = message.payload

    def _publish_state(self, lag_s: float = 0.0) -> bytes:
        for listener in self.on_state:
            listener()
        state, tally = self._simulation.state, self._simulation.tally
        timing = {
            "published_s": time.time(),
            "lag_s": lag_s,
            "late_steps": tally.late_steps,
            "timeouts": tally.timeouts,
        }
        payload = messages.encode_state(self.run_id, state, timing)
        self._link.publish(topic(self._name, "state"), payload)
        self._publish_simulation_events()
        if dropped := self._link.take_dropped():
            text = f"{dropped} messages were dropped while the broker was out of reach."
            self.publish_event(Event("messages_dropped", "alarm", text, {"count": dropped}))
        self.show_progress(self._name, state.step + 1, self._simulation.conditions.steps)
        return payload

    def _publish_simulation_events(self) -> None:
        for event in self._simulation.take_events():
            self.publish_event(event)

    def publish_event(self, event: Event) -> None:
        self._events_sent += 1
        event_id, state = f"simulator-{self._events_sent}", self._simulation.state
        payload = messages.encode_event(self.run_id, event_id, state.step, state.time, event)
        self._link.publish(topic(self._name, "events"), payload)
