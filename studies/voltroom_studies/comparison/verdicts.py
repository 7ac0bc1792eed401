"""A scenario's `[expect]` verdicts under each of several controllers."""

from collections.abc import Mapping, Sequence
from typing import Any

from voltroom_simulator.analysis.expectations import Expectations, limit_in_words, verdicts
from voltroom_simulator.analysis.totals import Summary
from voltroom_studies.reporting.results import Row, Rows
from voltroom_studies.reporting.tables import side_by_side, verdict_of


def judged_offline(expect: Expectations, summary: Summary) -> Row:
    """The keys `passed` and `expectations`, or none if nothing is expected.

    A run with no network has no wall clock and no registers, so what needs them is not judged.
    """
    results = verdicts(expect.model_copy(update={"latency_s": None, "flash_writes": None}), summary)
    passed = all(verdict.passed for verdict in results)
    return {"passed": passed, "expectations": [v._asdict() for v in results]} if results else {}


def verdict_rows(expect: Expectations, columns: Sequence[Rows]) -> list[list[Any]]:
    """A row for each expectation. A column is one controller's `expectations`."""
    words = [{each["name"]: verdict_of(each["passed"]) for each in column} for column in columns]
    return [
        [
            f"[expect] {name} {limit_in_words(name, limit)}",
            *(each.get(name, "not judged") for each in words),
        ]
        for name, limit in expect.model_dump(exclude_none=True).items()
    ]


def comparison_rows(expect: Expectations, summaries: Mapping[str, Summary]) -> list[list[Any]]:
    """The summaries side by side, and below them the verdicts."""
    figures = [row for row in side_by_side(summaries) if row[0] not in ("passed", "expectations")]
    judged = [summary.get("expectations", []) for summary in summaries.values()]
    return figures + verdict_rows(expect, judged)
