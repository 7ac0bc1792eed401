"""Computing a recorded run again with its operator's actions, and checking it as it goes."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import orjson
from pydantic import ValidationError

from voltroom import messages
from voltroom.controller.loop import ControlLoop
from voltroom.messages.state import StateMessage
from voltroom.recorder.journal import Entry, Journal
from voltroom.simulator.actions import OperatorActions
from voltroom.simulator.run_record import digest_of
from voltroom_controllers.registry import EXTERNAL
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.checked import describe
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.play import play

_COMPARED = ("time", "bus", "pv", "loss_kw", "head_kw", "positions")

Json = dict[str, Any]


def rerun(journal: Journal, run: str, show: Callable[[str, int, int | None], None]) -> Summary:
    """A built-in controller decides afresh. A user's own is stood in for by its setpoints."""
    events = list(_simulator_events(journal, run))
    last = journal.newest(run, "state")
    started = next((each for each in events if "scenario" in each), None)
    if started is None or last is None:
        raise InputError(f"the start of run {run} is not in the journal, so it cannot be rerun.")
    actions: dict[tuple[int, bool], list[Json]] = defaultdict(list)
    for event in events:
        if event["kind"] == "action" and event.get("by") == "operator":
            actions[event["step"], event.get("before_answer", False)].append(event)
    simulation = Simulation(_scenario(started))
    states, answers = (_ByStep(journal.entries(run, kind)) for kind in ("state", "setpoints"))
    compared, first_difference = 0, None
    with closing(_Participants(simulation, run)) as participants:
        for state in play(simulation):
            step, payload = state.step, messages.encode_state(run, state, {})
            for recorded in states.at(step):
                compared += 1
                if first_difference is None and _numbers(recorded) != _numbers(payload):
                    first_difference = step
            show("Rerun", step + 1, last.step + 1)
            if step == last.step or simulation.finished:
                break
            participants.act(actions[step, True])
            participants.answer(payload, answers.at(step))
            participants.act(actions[step, False])
            simulation.take_events()  # so that they are not taken for the next action's
    return {
        "run": run,
        **simulation.totals.summary(),
        "recorded_by_release": started.get("release"),
        "compared_steps": compared,
        "same_numbers": first_difference is None and step == last.step,
        "first_different_step": first_difference,
    }


class _Participants(OperatorActions):
    """The operator and the controller, who starts anew on each change of model as it does live."""

    _controlled_model = b""
    _loop: ControlLoop | None = None

    def act(self, events: list[Json]) -> None:
        for event in events:
            self.do(event["action"], event.get("upload"))
            self._follow_model()

    def answer(self, state_payload: bytes, recorded: list[bytes]) -> None:
        self._follow_model()
        if loop := self._loop:
            setpoints = loop.answer(messages.decode_state(state_payload, loop.model)[1])
            loop.take_events()
            recorded = [messages.encode_setpoints(setpoints)]
        for payload in recorded:
            with suppress(InputError):  # it was refused at the time too
                setpoints = messages.decode_setpoints(payload)
                if setpoints.run in (None, self._run) and setpoints.step is not None:
                    self._simulation.apply(setpoints)

    def _follow_model(self) -> None:
        if self.model != self._controlled_model:
            self._controlled_model, self._loop = self.model, None
            announced = messages.decode_model(self.model)
            if announced.controller.name != EXTERNAL:
                self._loop = ControlLoop(self._run, announced.model, announced.controller)


class _ByStep:
    """Reads entries that come in order of step, without holding them all."""

    def __init__(self, entries: Iterator[Entry]) -> None:
        self._entries, self._next = entries, next(entries, None)

    def at(self, step: int) -> list[bytes]:
        found = []
        while self._next and self._next.step <= step:
            if self._next.step == step:
                found.append(self._next.payload)
            self._next = next(self._entries, None)
        return found


def _simulator_events(journal: Journal, run: str) -> Iterator[Json]:
    for entry in journal.entries(run, "events"):
        if entry.key.startswith("id simulator-"):
            yield orjson.loads(entry.payload)


def _scenario(started: Json) -> Scenario:
    for name, digest in started["files"].items():
        try:
            is_same = digest_of(Path(name)) == digest
        except OSError as error:
            raise InputError(f"the run needs {name}: {error.strerror}.") from None
        if not is_same:
            raise InputError(f"{name} has changed since the run. Put back the file that it used.")
    try:
        return Scenario.model_validate(started["scenario"])
    except ValidationError as error:
        raise InputError(f"the run's scenario cannot be read: {describe(error)}") from None


def _numbers(state_payload: bytes) -> list[Any]:
    state = StateMessage(state_payload).sent
    return [state.get(key) for key in _COMPARED]
