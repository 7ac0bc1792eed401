"""A time of day, as a scenario or an action writes it."""

import re
from datetime import time
from typing import Annotated, Any

from pydantic import BeforeValidator


def _read(given: Any) -> time:
    if isinstance(given, time):
        return given
    if clock := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", str(given).strip()):
        hour, minute, second = map(int, clock.groups("0"))
        return time(hour, minute, second)
    raise ValueError(f'"{given}" is not a time of day. Write it as HH:MM.')


ClockTime = Annotated[time, BeforeValidator(_read)]
