"""A run's history as a few figures a step. Memory stays flat, since old rows are merged."""

import math
from bisect import bisect_left
from typing import Any

import numpy as np
import orjson

from voltroom.console.snapshot import as_json, trimmed

MAX_ROWS = 6000
_UNMERGED_ROWS = 2000  # the newest rows
_OLD_BUCKETS = 2000
"""Past `MAX_ROWS`, all but the newest rows are merged into this many stretches of time.

Judgements: each part has about one row for each pixel of a wide chart.
"""

COLUMNS = (
    "time_s", "step", "v_min_pu", "v_max_pu", "pv_kw", "available_kw", "q_kvar", "load_kw",
    "loss_kw", "irradiance_w_m2", "pqvsi", "vsi", "load_margin_pct", "thd_pct", "speed_pu",
)  # fmt: skip


class Trend:
    """The rows of a run's trend charts, in order of time, with the values of `COLUMNS`."""

    def __init__(self) -> None:
        self.revision = 0  # rises when rows that a browser may hold are changed
        self._rows: list[list[float]] = []
        self._encoded: list[bytes] = []  # once, however many browsers read them

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, figures: dict[str, float]) -> None:
        row = [round(figures.get(name, math.nan), 5) for name in COLUMNS]
        if self._rows and row[0] <= self._rows[-1][0]:  # after a jump back, that time is replayed
            kept = bisect_left(self._rows, row[0], key=lambda each: each[0])
            del self._rows[kept:], self._encoded[kept:]
            self.revision += 1
        self._rows.append(row)
        self._encoded.append(trimmed(as_json(row)))
        if len(self._rows) > MAX_ROWS:
            self._merge_old_rows()

    def since(self, seen: int) -> dict[str, Any]:
        """The rows after the first `seen`. With `columns`, they replace all that went before."""
        rows = orjson.Fragment(b"[" + b",".join(self._encoded[seen:]) + b"]")
        return {"rows": rows} if seen else {"rows": rows, "columns": COLUMNS}

    def recent(self, name: str, count: int) -> list[float]:
        """The newest values of one column."""
        column = COLUMNS.index(name)
        return [row[column] for row in self._rows[-count:]]

    def _merge_old_rows(self) -> None:
        """Keep one row of each stretch of time, with the stretch's extremes of voltage."""
        old = np.array(self._rows[:-_UNMERGED_ROWS])
        bucket = (old[:, 0] - old[0, 0]) * _OLD_BUCKETS // (old[-1, 0] - old[0, 0])
        firsts = np.unique(bucket, return_index=True)[1]
        merged = old[firsts]
        for k, name in enumerate(COLUMNS):
            if name in ("v_min_pu", "v_max_pu"):
                merged[:, k] = (np.fmin if "min" in name else np.fmax).reduceat(old[:, k], firsts)
        rows = merged.tolist()
        self._rows[:-_UNMERGED_ROWS] = rows
        self._encoded[:-_UNMERGED_ROWS] = (trimmed(as_json(row)) for row in rows)
        self.revision += 1
