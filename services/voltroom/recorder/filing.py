"""Deciding which run and step a message belongs to."""

import hashlib
from dataclasses import dataclass
from typing import Annotated

from pydantic import BaseModel, Field

from voltroom import messages
from voltroom.messages.wire import Versioned, decode
from voltroom.mqtt.link import Message
from voltroom.recorder.journal import Entry
from voltroom_simulator.errors import InputError

Step = Annotated[int, Field(ge=0, lt=2**62)]


class _Addressed(Versioned):
    run: str | None = None
    step: Step | None = None


class _Totals(BaseModel):
    steps: Step


class _Event(_Addressed):
    id: str | None = None
    kind: str = ""
    summary: _Totals | None = None


@dataclass
class _Run:
    id: str
    # Held back until the run shows life, since a retained model may be of one long over.
    unfiled_model: Entry | None = None
    step: int = 0


class Filing:
    def __init__(self) -> None:
        self._runs: dict[str, _Run] = {}  # the present one of each feeder

    def entries(self, message: Message, received_s: float) -> list[Entry]:
        """What to journal for a message. Raises `InputError` if it belongs to no run."""
        feeder, kind, payload, retained = message
        run = self._runs.get(feeder)
        if kind == "model":
            run_id = messages.decode_model(payload).run
            if run is None or run.id != run_id:
                model = Entry(feeder, run_id, kind, 0, "", received_s, payload)
                self._runs[feeder] = _Run(run_id, model)
            return []
        if retained:
            return []
        if run is None:
            raise InputError("no model has come before it.")
        run_id, step, key = self._address(run, kind, payload)
        entry = Entry(feeder, run_id, kind, step, key, received_s, payload)
        if run.unfiled_model is None or run_id != run.id:
            return [entry]
        model, run.unfiled_model = run.unfiled_model, None
        return [model, entry]

    def _address(self, run: _Run, kind: str, payload: bytes) -> tuple[str, int, str]:
        if kind == "state":
            state = decode(_Addressed, payload)
            if state.run is None or state.step is None:
                raise InputError("it has no run or no step.")
            if state.run == run.id:
                run.step = state.step
            return state.run, state.step, ""
        try:
            head = decode(_Event if kind == "events" else _Addressed, payload)
        except InputError:
            head = _Addressed()  # kept all the same: it shows what a controller got wrong
        key = hashlib.blake2b(payload, digest_size=8).hexdigest()
        if isinstance(head, _Event):
            key = "end" if head.kind == "run_ended" and head.summary else f"id {head.id or key}"
        # Setpoints belong to the run that received them, whichever they were meant for.
        run_id = head.run if kind == "events" and head.run else run.id
        return run_id, run.step if head.step is None else head.step, key
