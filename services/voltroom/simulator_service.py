"""The simulator on MQTT. It owns the clock: real time at some speed, or lockstep."""

import asyncio
import logging
import secrets
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime

from voltroom import messages
from voltroom.lifetime import first_of
from voltroom.messages.actions import Pacing, Request, Speed, decode_request, parse_action
from voltroom.messages.insight import CommandsInForce, totals_of
from voltroom.messages.wire import encode
from voltroom.mqtt.address import BrokerAddress
from voltroom.mqtt.link import Link, Message
from voltroom.mqtt.topics import topic
from voltroom.operations import Operations, action_event, origin_of
from voltroom.pace import Pace
from voltroom.uncontrolled import UncontrolledDay
from voltroom_simulator.errors import InputError
from voltroom_simulator.events import Event
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.summary import Summary

log = logging.getLogger(__name__)

REPEAT_STATE_0_S = 0.5
_BACKLOG_THAT_YIELDS = 50
_MOST_WAITING_ACTIONS = 100
_STEPS_TIMED = 1000


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"


class SimulatorService:
    def __init__(self, simulation: Simulation, broker: BrokerAddress, timeout_s: float) -> None:
        self.run_id = new_run_id()
        self.show_progress: Callable[[str, int, int | None], None] = lambda *_: None
        self.on_state: list[Callable[[], None]] = []  # each is called before a state is published
        self._simulation, self._timeout_s = simulation, timeout_s
        scenario = simulation.scenario
        simulation.measure_branches()
        self._name = scenario.feeder_name
        self._pace = Pace(scenario.step_s, scenario.speed)
        self._origin = origin_of(scenario)
        self._uncontrolled = UncontrolledDay(scenario)
        self._operations = Operations(simulation, self.run_id, self._uncontrolled.follow)
        self._in_force = CommandsInForce(simulation.fleet)
        kinds = ["setpoints", "actions"]
        self._link = Link(broker, "simulator", self._name, kinds, self._on_message)
        self._link.keep_retained(topic(self._name, "model"), self._operations.model)
        self._publish_clock()
        self._requests: deque[Request] = deque()
        self._requests_seen: deque[str] = deque(maxlen=_MOST_WAITING_ACTIONS)
        self._woken = asyncio.Event()
        self._is_answered = self._playing = False
        self._unanswered_since_s: dict[int, float] = {}
        self._first_state, self._first_answer = b"", b""
        self._patience_ends_s = 0.0
        self._events_sent = self._repeats = 0

    @property
    def lockstep(self) -> bool:
        return self._pace.speed is None

    def summary(self) -> Summary:
        return {"run": self.run_id, **self._simulation.tally.summary()}

    def acknowledge(self, step: int) -> None:
        """Take the state of this step as answered. In lockstep, the next step can then start."""
        if (since_s := self._unanswered_since_s.pop(step, None)) is not None:
            self._simulation.tally.note_latency(time.monotonic() - since_s)
        if step == self._simulation.state.step:
            self._is_answered = True
            if self.lockstep:
                self._woken.set()

    def publish_event(self, event: Event) -> None:
        self._events_sent += 1
        event_id, state = f"simulator-{self._events_sent}", self._simulation.state
        payload = messages.encode_event(self.run_id, event_id, state.step, state.time, event)
        self._link.publish(topic(self._name, "events"), payload)

    async def serve(self, stop: asyncio.Event) -> None:
        """Play the scenario to its end, or until `stop` is set."""
        async with self._link.open(on_failure=stop):
            try:
                with closing(self._operations):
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
        self.publish_event(
            Event("run_started", "info", f"Run {self.run_id} started.", self._origin)
        )
        self._pace.restart()
        self._first_state = self._publish_state(0.0)
        while not self._simulation.finished:
            await self._wait_for_turn()
            self._is_answered = False
            self._simulation.advance()
            lag_s, is_late = self._pace.count_step()
            self._simulation.tally.late_steps += is_late
            self._uncontrolled.keep_up(self._simulation.state.step, self._pace.spare_s(lag_s))
            self._publish_state(lag_s)

    async def _wait_for_turn(self) -> None:
        # When catching up, leave the link time to send, or the backlog would only grow.
        await asyncio.sleep(0.001 if self._link.backlog > _BACKLOG_THAT_YIELDS else 0.0)
        while True:
            self._woken.clear()
            wait_s: float | None
            if self.lockstep and not self._is_answered:
                wait_s = self._wait_for_answer_s()
            else:
                self._serve_requests()
                if (wait_s := self._pace.wait_s()) is not None and wait_s <= 0:
                    return
                wait_s = self._uncontrolled.use_pause(self._simulation.state.step, wait_s)
            with suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._woken.wait()

    def _wait_for_answer_s(self) -> float:
        step, now_s = self._simulation.state.step, time.monotonic()
        if now_s < self._patience_ends_s:
            return self._patience_ends_s - now_s
        if step > 0:
            self._simulation.tally.timeouts += 1
            message = f"No answer to step {step} in {self._timeout_s:g} s."
            self.publish_event(Event("timeout", "warning", message))
            self._is_answered = True
            return 0.0
        self._repeats += 1
        if self._repeats == 4:
            log.info("Waiting for a controller to answer on %s", topic(self._name, "setpoints"))
        if self._repeats >= 4:  # the operator may have to pick a controller
            self._serve_requests()
        if not self._link.backlog:
            self._link.publish(topic(self._name, "state"), self._first_state)
        self._patience_ends_s = now_s + REPEAT_STATE_0_S
        return REPEAT_STATE_0_S

    def _on_message(self, message: Message) -> None:
        if self._playing:
            (self._on_setpoints if message.kind == "setpoints" else self._on_action)(message)

    def _on_setpoints(self, message: Message) -> None:
        # Each repeat of state 0 may be answered. Taking those again would make runs differ.
        if self._first_answer and message.payload == self._first_answer:
            return
        try:
            if message.retained:
                raise InputError("stale: the broker kept it from before. Do not retain setpoints.")
            setpoints = messages.decode_setpoints(message.payload)
            if setpoints.via:
                return
            if setpoints.run not in (None, self.run_id):
                raise InputError(f"stale: it is for another run. This one is {self.run_id}.")
            if self.lockstep and setpoints.step is None:
                raise InputError('in lockstep it needs "step", the state that it answers.')
            self._simulation.apply(setpoints)
        except InputError as error:
            self._refuse("setpoints", error)
            return
        self._publish_simulation_events()
        self.acknowledge(self._simulation.state.step if setpoints.step is None else setpoints.step)
        if self.lockstep and setpoints.step == 0:
            self._first_answer = message.payload

    def _on_action(self, message: Message) -> None:
        """A change of pace is made at once. The rest waits for the answer, so a rerun is exact."""
        request = None
        try:
            if message.retained:
                raise InputError("stale: the broker kept it from before. Do not retain actions.")
            request = decode_request(message.payload)
            if request.request in self._requests_seen:  # the broker may deliver twice
                return
            if request.request:
                self._requests_seen.append(request.request)
            if request.run not in (None, self.run_id):
                raise InputError(f"stale: it is for another run. This one is {self.run_id}.")
            if isinstance(action := parse_action(request.action), Pacing | Speed):
                self._confirm(request, action_event(self._pace.change(action), action))
                self._publish_clock()
            elif len(self._requests) < _MOST_WAITING_ACTIONS:
                self._requests.append(request)
            else:
                raise InputError(f"{_MOST_WAITING_ACTIONS} actions are waiting already.")
        except InputError as error:
            self._refuse("action", error, request)
        self._woken.set()

    def _serve_requests(self) -> None:
        while self._requests:
            request, model = self._requests.popleft(), self._operations.model
            try:
                done, *consequences = self._operations.do(request.action, request.upload)
            except InputError as error:
                self._refuse("action", error, request)
            else:
                if self._operations.model != model:
                    self._link.keep_retained(topic(self._name, "model"), self._operations.model)
                if self.lockstep and not self._is_answered:
                    done = replace(done, details={**done.details, "before_answer": True})
                self._confirm(request, done)
                for event in consequences:
                    self.publish_event(event)
            if request.action.get("do") in ("irradiance", "jump"):  # files were read meanwhile
                self._pace.restart()

    def _confirm(self, request: Request, event: Event) -> None:
        self.publish_event(replace(event, details={**event.details, "request": request.request}))

    def _refuse(self, what: str, error: InputError, request: Request | None = None) -> None:
        reason = str(error)[:500]
        details = {"reason": reason} | ({"request": request.request} if request else {})
        message = f"{what.capitalize()} refused: {reason}"
        self.publish_event(Event(f"{what}_refused", "warning", message, details))

    def _publish_clock(self) -> None:
        clock = {"run": self.run_id, "speed": self._pace.speed or "max"}
        payload = encode(clock | {"paused": self._pace.paused})
        self._link.keep_retained(topic(self._name, "clock"), payload)

    def _publish_state(self, lag_s: float) -> bytes:
        for listener in self.on_state:
            listener()
        state, tally = self._simulation.state, self._simulation.tally
        more = {
            "totals": totals_of(tally),
            "in_force": self._in_force.encoded(),
            "uncontrolled": self._uncontrolled.report,
            "published_s": time.time(),
            "lag_s": lag_s,
            "late_steps": tally.late_steps,
            "timeouts": tally.timeouts,
        }
        payload = messages.encode_state(self.run_id, state, more)
        self._link.publish(topic(self._name, "state"), payload)
        now_s = time.monotonic()
        self._patience_ends_s = now_s + (self._timeout_s if state.step else REPEAT_STATE_0_S)
        if state.step:  # the wait for state 0's answer is a controller's start, not its latency
            self._unanswered_since_s[state.step] = now_s
            self._unanswered_since_s.pop(state.step - _STEPS_TIMED, None)
        self._publish_simulation_events()
        if dropped := self._link.take_dropped():
            text = f"{dropped} messages were dropped while the broker was out of reach."
            self.publish_event(Event("messages_dropped", "alarm", text, {"count": dropped}))
        self.show_progress(self._name, state.step + 1, self._simulation.conditions.steps)
        return payload

    def _publish_simulation_events(self) -> None:
        for event in self._simulation.take_events():
            self.publish_event(event)
