"""The log on stderr: a line of text for a person, or of JSON for a program."""

import json
import logging
import sys
import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voltroom_simulator.model.events import Event

_LINES_OF_A_KIND, _WITHIN_S = 100, 10.0
_CONTEXT = ("feeder", "run", "step", "kind", "left_out")
_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "alarm": logging.ERROR}

_root, _events = logging.getLogger("voltroom"), logging.getLogger("voltroom.events")


def set_up(json_of: str | None = None) -> None:
    """With a command's name in `json_of`, every line is JSON, and events are logged too."""
    handler = _CurrentStderr()
    text = logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S")
    handler.setFormatter(_Json(json_of) if json_of else text)
    handler.addFilter(_Repeats())
    _root.handlers, _root.propagate = [handler], False
    _root.setLevel(logging.INFO)
    _events.disabled = not json_of
    if json_of:  # libraries' warnings and a crash too
        logging.getLogger().handlers = [handler]
        logging.captureWarnings(True)
        sys.excepthook = lambda *failure: _root.critical("It has crashed.", exc_info=failure)


def is_json() -> bool:
    return any(isinstance(handler.formatter, _Json) for handler in _root.handlers)


def log_event(event: "Event", feeder: str, run: str, step: int, in_text_too: bool = False) -> None:
    context = {"feeder": feeder, "run": run, "step": step, "kind": event.kind}
    if in_text_too or _root.handlers:
        logger = _root if in_text_too else _events
        logger.log(_LEVELS[event.severity], "%s", event.message, extra=context)


class _Json(logging.Formatter):
    def __init__(self, command: str) -> None:
        super().__init__()
        self._command = command

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, Any] = {
            "version": 1,
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "command": self._command,
            "message": record.getMessage(),
        }
        line |= {key: getattr(record, key) for key in _CONTEXT if hasattr(record, key)}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


class _Repeats(logging.Filter):
    """A flood of bad messages must not become a flood of lines. The next one counts the rest."""

    def __init__(self) -> None:
        super().__init__()
        self._since_s = time.monotonic()
        self._said: Counter[object] = Counter()
        self._left_out: Counter[object] = Counter()

    def filter(self, record: logging.LogRecord) -> bool:
        if time.monotonic() - self._since_s > _WITHIN_S:
            self._since_s, self._said = time.monotonic(), Counter()
        kind = record.pathname, record.lineno, getattr(record, "kind", None)
        self._said[kind] += 1
        if self._said[kind] > _LINES_OF_A_KIND:
            self._left_out[kind] += 1
            return False
        if left_out := self._left_out.pop(kind, 0):
            record.left_out = left_out
            record.msg = f"{record.msg} ({left_out:,} lines like this were left out.)"
        return True


class _CurrentStderr(logging.Handler):
    """Looks stderr up each time, so that a progress bar can keep log lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a full disk or a closed pipe must not end a service
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
