"""The simulator's end of the actions topic. Each request is answered by an event."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

from voltroom.messages.actions import Pacing, Request, Speed, decode_request, parse_action
from voltroom.protocols.mqtt.link import Message
from voltroom.simulator.operations import Operations, action_event
from voltroom.simulator.pace import Pace
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event

_MOST_WAITING = 100


def refusal_event(what: str, error: InputError, request: Request | None = None) -> Event:
    reason = str(error)[:500]
    details = {"reason": reason} | ({"request": request.request} if request else {})
    return Event(f"{what}_refused", "warning", f"{what.capitalize()} refused: {reason}", details)


class ActionHandler:
    """A change of pace is made at once. The rest waits for the answer, so a rerun is exact."""

    def __init__(
        self, run: str, operations: Operations, pace: Pace, tell: Callable[[Event], None]
    ) -> None:
        self.on_paced: Callable[[], None] = lambda: None
        self.on_done: Callable[[Request], None] = lambda _: None  # before its event is told
        self._run, self._operations, self._pace, self._tell = run, operations, pace, tell
        self._waiting: deque[Request] = deque()
        self._seen: deque[str] = deque(maxlen=_MOST_WAITING)

    def take(self, message: Message) -> None:
        request = None
        try:
            if message.retained:
                raise InputError("stale: the broker kept it from before. Do not retain actions.")
            request = decode_request(message.payload)
            if request.request in self._seen:  # the broker may deliver twice
                return
            if request.request:
                self._seen.append(request.request)
            if request.run not in (None, self._run):
                raise InputError(f"stale: it is for another run. This one is {self._run}.")
            if isinstance(action := parse_action(request.action), Pacing | Speed):
                self._confirm(request, action_event(self._pace.change(action), action))
                self.on_paced()
            elif len(self._waiting) < _MOST_WAITING:
                self._waiting.append(request)
            else:
                raise InputError(f"{_MOST_WAITING} actions are waiting already.")
        except InputError as error:
            self._tell(refusal_event("action", error, request))

    def serve(self, before_answer: bool) -> None:
        while self._waiting:
            request = self._waiting.popleft()
            try:
                done, *consequences = self._operations.do(request.action, request.upload)
            except InputError as error:
                self._tell(refusal_event("action", error, request))
            else:
                self.on_done(request)
                if before_answer:
                    done = replace(done, details={**done.details, "before_answer": True})
                self._confirm(request, done)
                for event in consequences:
                    self._tell(event)
            if request.action.get("do") in ("irradiance", "jump"):  # files were read meanwhile
                self._pace.restart()

    def _confirm(self, request: Request, event: Event) -> None:
        self._tell(replace(event, details={**event.details, "request": request.request}))
