"""The simulator on MQTT. It owns the clock: real time at some speed, or lockstep."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from datetime import UTC, datetime

from voltroom import messages
from voltroom.lifetime import first_of
from voltroom.messages.actions import Request
from voltroom.messages.insight import CommandsInForce, totals_of
from voltroom.messages.wire import encode
from voltroom.monitoring.logs import log_event
from voltroom.monitoring.vitals import Durations, Vitals, vitals_of
from voltroom.mqtt.address import BrokerAddress
from voltroom.mqtt.lease import only_simulator
from voltroom.mqtt.link import Link, Message
from voltroom.mqtt.topics import topic
from voltroom.simulator import resuming
from voltroom.simulator.actions_desk import ActionsDesk, refusal_event
from voltroom.simulator.anomalies import ClockWatch
from voltroom.simulator.checkpoint import Checkpoint
from voltroom.simulator.floodgate import Floodgate
from voltroom.simulator.operations import Operations, origin_of
from voltroom.simulator.pace import Pace
from voltroom.simulator.setpoints_desk import SetpointsDesk
from voltroom.simulator.uncontrolled import UncontrolledDay
from voltroom_simulator.errors import InputError
from voltroom_simulator.events import Event
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.summary import Summary

log = logging.getLogger(__name__)

REPEAT_STATE_0_S = 0.5
_BACKLOG_THAT_YIELDS = 50
_STEPS_TIMED = 1000


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"


class SimulatorService:
    def __init__(
        self,
        simulation: Simulation,
        broker: BrokerAddress,
        timeout_s: float,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        """If the checkpoint has an unfinished run of this scenario, that one goes on."""
        self._origin, self._checkpoint = origin_of(simulation.scenario), checkpoint
        saved = checkpoint and checkpoint.unfinished(self._origin)
        self.run_id = saved.run if saved else new_run_id()
        self.show_progress: Callable[[str, int, int | None], None] = lambda *_: None
        self.on_state: list[Callable[[], None]] = []  # each is called before a state is published
        self._simulation, self._broker, self._timeout_s = simulation, broker, timeout_s
        scenario = simulation.scenario
        simulation.measure_branches()
        self._name = scenario.feeder_name
        self._pace = Pace(scenario.step_s, scenario.speed)
        self._uncontrolled = UncontrolledDay(scenario)
        self._operations = Operations(simulation, self.run_id, self._uncontrolled.follow)
        if saved:
            resuming.restore(saved, simulation, self._operations, self._pace)
        elif checkpoint:
            checkpoint.begin(self.run_id, self._origin)
        self._first_step, self._state = simulation.state.step, saved.state if saved else b""
        self._event_prefix = f"simulator-{saved.resumes}-" if saved else "simulator-"
        self._in_force = CommandsInForce(simulation.fleet)
        self._setpoints = SetpointsDesk(simulation, self.run_id)
        if saved:
            self._setpoints.obeyed = saved.setpoints
            self._setpoints.obeyed_step = saved.progress["setpoints_step"]
        self._actions = ActionsDesk(self.run_id, self._operations, self._pace, self._answer)
        self._actions.on_paced, self._actions.on_done = self._on_paced, self._on_action_done
        kinds = ["setpoints", "actions"]
        self._floodgates = {kind: Floodgate(kind, "dropped", f"{kind}_flood") for kind in kinds}
        self._link = Link(broker, "simulator", self._name, kinds, self._on_message)
        self._model = self._operations.model
        self._link.keep_retained(topic(self._name, "model"), self._model)
        self._publish_clock()
        self._woken, self._clock_watch = asyncio.Event(), ClockWatch()
        self._is_answered = self._playing = False
        self._unanswered_since_s: dict[int, float] = {}
        self._patience_ends_s = 0.0
        self._events_sent = self._repeats = self._refusals = 0
        self._lags, self._latencies = Durations(), Durations()

    @property
    def lockstep(self) -> bool:
        return self._pace.speed is None

    def summary(self) -> Summary:
        return {"run": self.run_id, **self._simulation.tally.summary()}

    def vitals(self) -> Vitals:
        tally = self._simulation.tally
        metrics: dict[str, float | Durations] = {
            "steps_total": tally.steps,
            "late_steps_total": tally.late_steps,
            "timeouts_total": tally.timeouts,
            "refusals_total": self._refusals,
            "flood_messages_total": sum(gate.dropped for gate in self._floodgates.values()),
            "step_lag_seconds": self._lags,
            "answer_latency_seconds": self._latencies,
        }
        fault = self._checkpoint.fault if self._checkpoint else None
        return vitals_of("simulator", self._link, metrics, fault)

    def acknowledge(self, step: int) -> None:
        """Take the state of this step as answered. In lockstep, the next step can then start."""
        if (since_s := self._unanswered_since_s.pop(step, None)) is not None:
            self._simulation.tally.note_latency(latency_s := time.monotonic() - since_s)
            self._latencies.add(latency_s)
        if step == self._simulation.state.step:
            self._is_answered = True
            if self.lockstep:
                self._woken.set()

    def publish_event(self, event: Event) -> None:
        self._events_sent += 1
        event_id, state = f"{self._event_prefix}{self._events_sent}", self._simulation.state
        payload = messages.encode_event(self.run_id, event_id, state.step, state.time, event)
        self._link.publish(topic(self._name, "events"), payload)
        log_event(event, self._name, self.run_id, state.step)

    async def serve(self, stop: asyncio.Event) -> None:
        """Play the scenario to its end, or until `stop` is set."""
        async with only_simulator(self._broker, self._name, self._link, stop) as may_play:
            try:
                with closing(self._operations):
                    if may_play:
                        await first_of(self._play(), stop.wait())
            finally:
                if self._playing:
                    self._playing = False
                    ending = "finished" if self._simulation.finished else "was stopped"
                    details = {"summary": self.summary()}
                    self.publish_event(Event("run_ended", "info", f"The run {ending}.", details))
                    if self._checkpoint:
                        self._checkpoint.clear()

    async def _play(self) -> None:
        await self._link.connected.wait()
        self._playing = True
        self._pace.restart()
        if self._state:
            message = f"Run {self.run_id} is resumed after step {self._first_step}."
            self.publish_event(Event("run_resumed", "warning", message))
            self._send_state()  # it may not have reached the broker, or been answered
        else:
            message = f"Run {self.run_id} started."
            self.publish_event(Event("run_started", "info", message, self._origin))
            self._publish_state(0.0)
        while not self._simulation.finished:
            await self._wait_for_turn()
            self._is_answered = False
            self._simulation.advance()
            lag_s, is_late = self._pace.count_step()
            self._simulation.tally.late_steps += is_late
            self._lags.add(lag_s)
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
                self._actions.serve(before_answer=False)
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
        if step > self._first_step:
            self._simulation.tally.timeouts += 1
            message = f"No answer to step {step} in {self._timeout_s:g} s."
            self.publish_event(Event("timeout", "warning", message))
            self._is_answered = True
            return 0.0
        self._repeats += 1
        if self._repeats == 4:
            log.info("Waiting for a controller to answer on %s", topic(self._name, "setpoints"))
        if self._repeats >= 4:  # the operator may have to pick a controller
            self._actions.serve(before_answer=True)
        if not self._link.backlog:
            self._link.publish(topic(self._name, "state"), self._state)
        self._patience_ends_s = now_s + REPEAT_STATE_0_S
        return REPEAT_STATE_0_S

    def _on_message(self, message: Message) -> None:
        if not self._playing or not self._floodgates[message.kind].admits(message.payload):
            return
        if message.kind == "actions":
            self._actions.take(message)
            self._woken.set()
            return
        try:
            answered, events = self._setpoints.take(message, self.lockstep)
        except InputError as error:
            self._answer(refusal_event("setpoints", error))
            return
        self._publish_events(events)
        if answered is not None:
            self.acknowledge(answered)

    def _answer(self, event: Event) -> None:
        """An event that a message has caused, and that counts against its topic's limit."""
        self._refusals += event.kind.endswith("_refused")
        is_of_setpoints = event.kind == "setpoints_refused"
        self._floodgates["setpoints" if is_of_setpoints else "actions"].charge_event()
        self.publish_event(event)

    def _on_paced(self) -> None:
        self._save()
        self._publish_clock()

    def _on_action_done(self, request: Request) -> None:
        if self._checkpoint:
            self._checkpoint.add_action(self._simulation.state.step, request.action, request.upload)
        if self._operations.model != self._model:
            self._model = self._operations.model
            self._link.keep_retained(topic(self._name, "model"), self._model)

    def _save(self) -> None:
        if checkpoint := self._checkpoint:
            resuming.save(checkpoint, self._simulation, self._pace, self._setpoints, self._state)
            self._publish_events(checkpoint.take_events())

    def _publish_clock(self) -> None:
        clock = {"run": self.run_id, "speed": self._pace.speed or "max"}
        payload = encode(clock | {"paused": self._pace.paused})
        self._link.keep_retained(topic(self._name, "clock"), payload)

    def _publish_state(self, lag_s: float) -> None:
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
        self._state = messages.encode_state(self.run_id, state, more)
        self._save()  # first, so that no step is ever published with two sets of values
        self._send_state()

    def _send_state(self) -> None:
        for listener in self.on_state:
            listener()
        if dropped := self._link.outbox.take_dropped():
            text = f"{dropped} messages were dropped while the broker was out of reach."
            self.publish_event(Event("messages_dropped", "alarm", text, {"count": dropped}))
        self._link.publish(topic(self._name, "state"), self._state)
        now_s, step = time.monotonic(), self._simulation.state.step
        is_first = step == self._first_step
        self._patience_ends_s = now_s + (REPEAT_STATE_0_S if is_first else self._timeout_s)
        if not is_first:  # the wait for the first answer is a controller's start, not its latency
            self._unanswered_since_s[step] = now_s
            self._unanswered_since_s.pop(step - _STEPS_TIMED, None)
        self._publish_events([*self._simulation.take_events(), *self._clock_watch.events()])
        for gate in self._floodgates.values():
            gate.next_step(step, len(self._simulation.scenario.pv))
            self._publish_events(gate.take_events())
        self.show_progress(self._name, step + 1, self._simulation.conditions.steps)

    def _publish_events(self, events: Iterable[Event]) -> None:
        for event in events:
            self.publish_event(event)
