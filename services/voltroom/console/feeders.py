"""The console's side of the broker: it follows every feeder, and carries actions to them."""

import asyncio
import base64
import logging
import secrets
from datetime import UTC, datetime
from typing import Any, Literal

from pydantic import ValidationError

from voltroom import messages
from voltroom.console.feeder_status import FeederStatus
from voltroom.console.run_view import RunView
from voltroom.console.snapshot import json_object
from voltroom.messages.actions import Request, encode_request, parse_action
from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.protocols.mqtt.link import Link, Message
from voltroom.protocols.mqtt.topics import topic
from voltroom.simulator.actions import action_event
from voltroom_simulator.base.checked import Checked, Id, describe
from voltroom_simulator.base.errors import InputError, suggestion

log = logging.getLogger(__name__)

MAX_FEEDERS = 500
MAX_MESSAGE_BYTES = 64_000_000
ANSWER_WITHIN_S = 60.0


class RefusedError(Exception):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class _Acknowledge(Checked):
    do: Literal["acknowledge"]
    alarm: Id | None = None  # None: all of them


class Feeders:
    def __init__(self, broker: BrokerAddress, own: str | None, only_own: bool) -> None:
        """`own` is the feeder that the page opens on."""
        kinds = ["model", "clock", "state", "setpoints", "events", "status/+"]
        self.link = Link(broker, "console", own if only_own else None, kinds, self._on_message)
        self.boards: dict[str, FeederStatus] = {}
        self.streams = 0
        self._own = own
        self._changes: dict[str, asyncio.Event] = {}
        self._answers: dict[str, asyncio.Future[dict[str, Any]]] = {}

    @property
    def is_connected(self) -> bool:
        return self.link.connected.is_set()

    def names(self) -> list[str]:
        return sorted(name for name, board in self.boards.items() if board.run)

    def is_playing(self, name: str | None) -> bool:
        board = self.boards.get(name or "")
        return board is not None and board.status in ("live", "paused", "stale")

    def default(self) -> str | None:
        names = self.names()
        return self._own or next(filter(self.is_playing, names), names[0] if names else None)

    def find(self, name: str) -> tuple[FeederStatus, RunView]:
        if (board := self.boards.get(name)) is None or board.run is None:
            raise RefusedError(
                404, f'No feeder is named "{name}". {suggestion(name, self.names())}'
            )
        return board, board.run

    def next_change(self, name: str | None) -> asyncio.Event:
        """Set when there is news of this feeder, or of any if it is not known yet."""
        return self._changes.setdefault(name if name in self.boards else "", asyncio.Event())

    def wake_all(self) -> None:
        for name in list(self._changes):
            self._changes.pop(name).set()

    async def act(self, name: str, action: dict[str, Any], file: bytes = b"") -> dict[str, Any]:
        """Returns once it is done. Raises `InputError` or `RefusedError`."""
        board, run = self.find(name)
        if action.get("do") == "acknowledge":
            return self._acknowledge(name, run, action)
        parse_action(action)
        if not self.is_connected:
            raise RefusedError(503, "The console has no connection to the broker.")
        if board.clock is None or board.status in ("down", "ended"):
            raise RefusedError(409, f"No simulator is playing {name}.")
        request_id, upload = secrets.token_hex(8), base64.b64encode(file).decode() or None
        request = Request(action=action, request=request_id, run=run.run, upload=upload)
        answer = self._answers[request_id] = asyncio.get_running_loop().create_future()
        self.link.publish(topic(name, "actions"), encode_request(request))
        try:
            async with asyncio.timeout(ANSWER_WITHIN_S):
                event = await answer
        except TimeoutError:
            raise RefusedError(504, "The simulator has not answered. It may still act.") from None
        finally:
            del self._answers[request_id]
        if event.get("kind") != "action":
            raise InputError(str(event.get("reason")))
        return {"message": event.get("message"), "step": event.get("step")}

    def _acknowledge(self, name: str, run: RunView, fields: dict[str, Any]) -> dict[str, Any]:
        """As an event, so that the journal and every other console have it too."""
        try:
            action = _Acknowledge.model_validate(fields)
        except ValidationError as error:
            raise InputError(describe(error)) from None
        alarms = [each for each in run.annunciator.alarms if action.alarm in (None, each.id)]
        if not alarms or run.state is None:
            raise InputError("no such alarm is standing.")
        said = "; ".join(each.message.rstrip(".") or each.id for each in alarms)
        event, step = action_event(f"Acknowledged: {said}.", action), run.state.step
        time = datetime.fromtimestamp(run.state.figures["time_s"], UTC)
        payload = messages.encode_event(
            run.run, f"console-{secrets.token_hex(6)}", step, time, event
        )
        self.link.publish(topic(name, "events"), payload)
        self._on_message(Message(name, "events", payload, False))
        return {"message": event.message, "step": step}

    def _on_message(self, message: Message) -> None:
        name = message.feeder
        try:
            if len(message.payload) > MAX_MESSAGE_BYTES:
                raise InputError(f"it has more than {MAX_MESSAGE_BYTES:,} bytes.")
            if name not in self.boards:
                self._add_board(name)
            if message.kind == "events":
                self._apply_event(self.boards[name], json_object(message.payload))
            else:
                self.boards[name].apply(message)
        except InputError as error:
            log.warning("Not shown, from %s/%s: %s", name, message.kind, error)
            return
        if message.kind == "model" and not message.payload:  # cleared: the feeder is gone
            self.link.withdraw_from(name)
        elif message.kind == "model" and self._own in (None, name):
            self.link.announce_to(name)
        if message.kind != "setpoints" and name in self._changes:
            self._changes.pop(name).set()

    def _add_board(self, name: str) -> None:
        """At the limit, it takes the place of a feeder that has no model."""
        if len(self.boards) >= MAX_FEEDERS:
            gone = next((each for each in self.boards.values() if each.run is None), None)
            if gone is None:
                raise InputError(f"the console follows {MAX_FEEDERS} feeders at most.")
            del self.boards[gone.name]
        self.boards[name] = FeederStatus(name)
        self.wake_all()

    def _apply_event(self, board: FeederStatus, event: dict[str, Any]) -> None:
        if board.run:
            board.run.apply_event(event)
        if (answer := self._answers.get(str(event.get("request")))) and not answer.done():
            answer.set_result(event)
        if event.get("kind") == "run_ended":
            self.wake_all()
