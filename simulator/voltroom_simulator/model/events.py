"""Things that happen during a run and that an operator should hear about."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Event:
    kind: str
    severity: Literal["info", "warning", "alarm"]
    message: str
    details: Mapping[str, Any] = field(default_factory=dict)


def listed(ids: Sequence[str]) -> str:
    """The first few, for a message."""
    return ", ".join(ids[:6]) + (f" and {len(ids) - 6} more" if len(ids) > 6 else "")
