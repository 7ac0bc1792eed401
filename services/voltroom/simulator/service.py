"""The simulator on MQTT. It owns the clock: real time at some speed, or lockstep."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import closing, suppress
from importlib.metadata import version

from voltroom.messages.actions import Request
from voltroom.process.health import Health, Histogram, health_of
from voltroom.process.lifetime import first_of
from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.protocols.mqtt.lease import exclusive_simulator
from voltroom.protocols.mqtt.link import Link, Message
from voltroom.protocols.mqtt.rate_limiter import RateLimiter
from voltroom.protocols.mqtt.topics import topic
from voltroom.simulator import resuming
from voltroom.simulator.actions import ActionHandler, OperatorActions, refusal_event
from voltroom.simulator.anomalies import ClockWatch
from voltroom.simulator.checkpoint import Checkpoint
from voltroom.simulator.pace import Pace
from voltroom.simulator.publisher import StatePublisher, new_run_id
from voltroom.simulator.response_tracker import ResponseTracker
from voltroom.simulator.run_record import run_record
from voltroom.simulator.setpoint_handler import SetpointHandler
from voltroom.simulator.uncontrolled import UncontrolledDay
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event
from voltroom_simulator.simulation import Simulation

log = logging.getLogger(__name__)

_BACKLOG_THAT_YIELDS = 50
_REPEATS_BEFORE_TELLING = 4


class SimulatorService:
    def __init__(
        self,
        simulation: Simulation,
        broker: BrokerAddress,
        timeout_s: float,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        """If the checkpoint has an unfinished run of this scenario, that one goes on."""
        self._origin, self._checkpoint = run_record(simulation.scenario), checkpoint
        saved = checkpoint and checkpoint.unfinished(self._origin)
        self.run_id = saved.run if saved else new_run_id()
        self.show_progress: Callable[[str, int, int | None], None] = lambda *_: None
        self.on_state: list[Callable[[], None]] = []  # each is called before a state is published
        self._simulation, self._broker = simulation, broker
        scenario = simulation.scenario
        simulation.measure_branches()
        self._name, self._release = scenario.feeder_name, version("voltroom")
        self._pace = Pace(scenario.step_s, scenario.speed)
        self._uncontrolled = UncontrolledDay(scenario)
        self._operations = OperatorActions(simulation, self.run_id, self._uncontrolled.follow)
        if saved:
            resuming.restore(saved, simulation, self._operations, self._pace)
        elif checkpoint:
            checkpoint.begin(self.run_id, self._origin)
        self._state = saved.state if saved else b""
        self._answers = ResponseTracker(simulation, timeout_s)
        self._setpoints = SetpointHandler(simulation, self.run_id)
        if saved:
            self._setpoints.obeyed = saved.setpoints
            self._setpoints.obeyed_step = saved.progress["setpoints_step"]
        self._actions = ActionHandler(self.run_id, self._operations, self._pace, self._answer)
        self._actions.on_paced, self._actions.on_done = self._on_paced, self._on_action_done
        kinds = ["setpoints", "actions"]
        self._floodgates = {kind: RateLimiter(kind, "dropped", f"{kind}_flood") for kind in kinds}
        self._link = Link(broker, "simulator", self._name, kinds, self._on_message)
        self._herald = StatePublisher(
            self._link, simulation, self.run_id, saved.resumes if saved else None
        )
        self._herald.model(self._operations.model)
        self._herald.clock(self._pace)
        self._woken, self._clock_watch, self._lags = asyncio.Event(), ClockWatch(), Histogram()
        self._playing, self._repeats, self._refusals = False, 0, 0

    @property
    def lockstep(self) -> bool:
        return self._pace.speed is None

    def summary(self) -> Summary:
        return {"run": self.run_id, **self._simulation.totals.summary()}

    def health(self) -> Health:
        tally = self._simulation.totals
        metrics: dict[str, float | Histogram] = {
            "steps_total": tally.steps,
            "late_steps_total": tally.late_steps,
            "timeouts_total": tally.timeouts,
            "refusals_total": self._refusals,
            "flood_messages_total": sum(gate.dropped for gate in self._floodgates.values()),
            "step_lag_seconds": self._lags,
            "answer_latency_seconds": self._answers.latencies,
        }
        fault = self._checkpoint.fault if self._checkpoint else None
        return health_of("simulator", self._link, metrics, fault)

    def acknowledge(self, step: int) -> None:
        """Take the state of this step as answered. In lockstep, the next step can then start."""
        self._answers.take(step)
        if self.lockstep and self._answers.is_answered:
            self._woken.set()

    def publish_event(self, event: Event) -> None:
        self._herald.event(event)

    async def serve(self, stop: asyncio.Event) -> None:
        """Play the scenario to its end, or until `stop` is set."""
        async with exclusive_simulator(self._broker, self._name, self._link, stop) as may_play:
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
            message = f"Run {self.run_id} is resumed after step {self._simulation.state.step}."
            self.publish_event(Event("run_resumed", "warning", message))
            self._send_state()  # it may not have reached the broker, or been answered
        else:
            message = f"Run {self.run_id} started."
            details = self._origin | {"release": self._release}
            self.publish_event(Event("run_started", "info", message, details))
            self._publish_state(0.0)
        while not self._simulation.finished:
            await self._wait_for_turn()
            self._simulation.advance()
            lag_s, is_late = self._pace.count_step()
            self._simulation.totals.late_steps += is_late
            self._lags.add(lag_s)
            self._uncontrolled.keep_up(self._simulation.state.step, self._pace.spare_s(lag_s))
            self._publish_state(lag_s)

    async def _wait_for_turn(self) -> None:
        # When catching up, leave the link time to send, or the backlog would only grow.
        await asyncio.sleep(0.001 if self._link.backlog > _BACKLOG_THAT_YIELDS else 0.0)
        while True:
            self._woken.clear()
            wait_s: float | None
            if self.lockstep and not self._answers.is_answered:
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
        if patience_s := self._answers.patience_s():
            return patience_s
        if not self._answers.is_first:
            self._answers.give_up()
            step, timeout_s = self._simulation.state.step, self._answers.timeout_s
            message = f"No answer to step {step} in {timeout_s:g} s."
            self.publish_event(Event("timeout", "warning", message))
            return 0.0
        self._repeats += 1
        if self._repeats == _REPEATS_BEFORE_TELLING:
            log.info("Waiting for a controller to answer on %s", topic(self._name, "setpoints"))
        if self._repeats >= _REPEATS_BEFORE_TELLING:  # the operator may have to pick a controller
            self._actions.serve(before_answer=True)
        if not self._link.backlog:
            self._herald.state(self._state)
        self._answers.expect()
        return self._answers.patience_s()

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
        self._herald.events(events)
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
        self._herald.clock(self._pace)

    def _on_action_done(self, request: Request) -> None:
        if self._checkpoint:
            self._checkpoint.add_action(self._simulation.state.step, request.action, request.upload)
        self._herald.model(self._operations.model)

    def _save(self) -> None:
        if checkpoint := self._checkpoint:
            resuming.save(checkpoint, self._simulation, self._pace, self._setpoints, self._state)
            self._herald.events(checkpoint.take_events())

    def _publish_state(self, lag_s: float) -> None:
        self._state = self._herald.encoded_state(lag_s, self._uncontrolled.report)
        self._save()  # first, so that no step is ever published with two sets of values
        self._send_state()

    def _send_state(self) -> None:
        for listener in self.on_state:
            listener()
        self._herald.state(self._state)
        self._answers.expect()
        step = self._simulation.state.step
        self._herald.events([*self._simulation.take_events(), *self._clock_watch.events()])
        for gate in self._floodgates.values():
            gate.next_step(step, len(self._simulation.scenario.pv))
            self._herald.events(gate.take_events())
        self.show_progress(self._name, step + 1, self._simulation.inputs.steps)
