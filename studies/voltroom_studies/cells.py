"""How a figure is written in a table, on a terminal or in a report."""

from typing import Any


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5f}" if 0 < abs(value) < 2 else f"{value:,.1f}"
    return "–" if value is None else str(value)
