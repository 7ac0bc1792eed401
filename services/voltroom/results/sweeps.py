"""`sweep`: one scenario under many overrides and controllers, as one table of summaries."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import pandas as pd

from voltroom_controllers.own_class import OwnClass
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.read_once import caching_reads
from voltroom_simulator.base.table_settings import is_pandas
from voltroom_simulator.readers.feeders.pandapower_object import is_pandapower
from voltroom_simulator.scenario.reading import ScenarioSource
from voltroom_simulator.scenario.settings import Scenario
from voltroom_studies.closed_loop.candidate import Candidate
from voltroom_studies.closed_loop.play import Progress
from voltroom_studies.closed_loop.subject import scenario_to_play
from voltroom_studies.comparison.study import compare
from voltroom_studies.planning.workers import Workers

MAX_CASES = 100_000
"""A guard against a grid that is far larger than was meant."""

_Case = tuple[str, Scenario, str | OwnClass]


def sweep(
    scenario: ScenarioSource,
    over: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]],
    controllers: Sequence[str | OwnClass] | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    client: Any = None,
    note: Callable[[str], None] = warnings.warn,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """A row for each case and controller: its overrides, its `controller`, and its summary.

    `over` gives the values of each dotted key, and every combination is played. Or it is a list
    with the overrides of each case. `overrides` applies to all. The cases run on all cores, or on
    `client`, a `distributed.Client`. Each is checked before the first is played.
    """
    given = [controllers] if isinstance(controllers, str | type) else controllers
    rows: list[dict[str, Any]] = []
    cases: list[_Case] = []
    with caching_reads({}):
        for changes in _combinations(over):
            shown = {key: _shown(value) for key, value in changes.items()}
            where = ", ".join(f"{key} = {value}" for key, value in shown.items())
            try:
                played = scenario_to_play(scenario, {**(overrides or {}), **changes})
            except InputError as error:
                raise InputError(f"with {where}: {error}") from None
            for controller in given or [played.controller.name]:
                rows.append(shown | {"controller": Candidate(controller).name})
                cases.append((where, played, controller))
    answers = Workers(client, progress).map("sweep", _play, cases, True, cases_per_process=1)
    for text in dict.fromkeys(text for _, notes in answers for text in notes):
        note(text)
    # A key such as `steps` may be both swept and summarised. The swept value is the one kept.
    return pd.DataFrame(
        [row | summary | row for row, (summary, _) in zip(rows, answers, strict=True)]
    )


def _combinations(
    over: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]],
) -> Sequence[Mapping[str, Any]]:
    if not isinstance(over, Mapping):
        over = list(over)
        _check_count(len(over))
        return over
    for key, values in over.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"{key}: give a list of values, or put a single one in `overrides`.")
    lists = [list(values) for values in over.values()]
    _check_count(math.prod(map(len, lists)))
    return [dict(zip(over, values, strict=True)) for values in product(*lists)]


def _check_count(count: int) -> None:
    if not 0 < count <= MAX_CASES:
        raise InputError(f"the sweep has {count:,} cases, and may have 1 to {MAX_CASES:,}.")


def _shown(value: Any) -> Any:
    """A value as a cell of the table. A whole pandas object or network goes by its name."""
    if is_pandas(value) or is_pandapower(value):
        return getattr(value, "name", None) or type(value).__name__
    return value


def _play(case: _Case) -> tuple[Summary, list[str]]:
    where, scenario, controller = case
    notes: list[str] = []
    try:
        (summary,) = compare(scenario, [controller], note=notes.append).values()
    except InputError as error:
        raise InputError(f"with {where}: {error}") from None
    return {key: each for key, each in summary.items() if not isinstance(each, list | dict)}, notes
