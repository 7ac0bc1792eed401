"""Things that happen during a run and that an operator should hear about."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Event:
    kind: str
    severity: Literal["info", "warning", "alarm"]
    message: str
    details: Mapping[str, Any] = field(default_factory=dict)
