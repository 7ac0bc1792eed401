"""Messages as named tables, from which both InfluxDB's points and an export's columns come."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import orjson

from voltroom.messages.model import points_of
from voltroom.messages.wire import Json

# What every point has. A message's own key never overwrites one.
RESERVED = frozenset({"version", "time", "feeder", "run", "step", "sim_time_s", ""})
_NOT_DETAILS = RESERVED | {"kind", "severity", "message", "scenario", "files", "upload"}
_TAGS = {"bus": "bus", "pv": "plant", "branch": "branch"}  # other kinds of device: their own name


class Table(NamedTuple):
    """A list in each column, in the order of `ids`. With no `tag`, a single value in each."""

    name: str
    tag: str
    ids: tuple[Any, ...]
    columns: Json


class StateTables:
    """Gives a state's lists the ids of the elements that the run's model has."""

    def __init__(self, model: Json) -> None:
        self.ids = {
            "bus": tuple(model["bus"]["id"]),
            "pv": tuple(model["pv"]["id"]),
            "branch": tuple(name for _, name in _distinct(_branch_names(model))),
            "meter": tuple(each["id"] for each in model.get("meters", ())),
            **{kind: tuple(each["id"]) for kind, each in model.get("devices", {}).items()},
        }
        self.points = points_of(model)
        # The kind and name of each of a state's `positions`.
        self.devices = [
            *_distinct((each["kind"], each["id"]) for each in model.get("positions", ()))
        ]
        for kind, name in self.devices:
            self.ids[kind] = *self.ids.get(kind, ()), name

    def of(self, name: str, section: Json) -> Iterator[Table]:
        """The tables in any section of a state, so that a new quantity needs no change here."""
        return self._section(name, name, section)

    def _section(self, name: str, key: str, section: Json) -> Iterator[Table]:
        tag, ids = "id", section.get("id")
        if key in self.ids:
            tag, ids = _TAGS.get(key, key), self.ids[key]
        elif type(ids) is not list:
            ids = ()
        singles: Json = {}
        tables: dict[int, Table] = {}
        for field, value in section.items():
            if type(value) is dict:
                yield from self._section(f"{name}_{field}", field, value)
            elif field in RESERVED:
                continue
            elif type(value) is not list:
                singles[field] = value
            elif value and type(value[0]) not in (list, dict):
                is_own = len(value) == len(ids)
                table = (
                    Table(name, tag, tuple(ids), {})
                    if is_own
                    else self._table_by_length(name, value)
                )
                if field != table.tag:
                    tables.setdefault(len(value), table).columns[field] = value
        if singles:
            yield Table(name, "", (), singles)
        yield from tables.values()

    def _table_by_length(self, name: str, column: list[Any]) -> Table:
        count = len(column)
        if name in ("bus", "pv"):
            raise ValueError(f"{name} has {count} values, and its model {len(self.ids[name])}.")
        for key, tag in _TAGS.items():
            if count == len(self.ids[key]):
                return Table(f"{name}_{key}", tag, self.ids[key], {})
        return Table(f"{name}_item", "item", tuple(range(1, count + 1)), {})


def event_of(payload: bytes) -> tuple[Json, str]:
    """An event from anyone, and as JSON whatever it says beyond the usual keys."""
    try:
        event = orjson.loads(payload)
    except orjson.JSONDecodeError:
        event = None
    if not isinstance(event, dict):
        event = {"message": payload.decode(errors="replace")}
    details = {key: event[key] for key in event if key not in _NOT_DETAILS}
    return event, orjson.dumps(details).decode()


def _branch_names(model: Json) -> list[tuple[str, str]]:
    """The model's branches, and then its ties."""
    ends = [*zip(model["branch"]["from_bus"], model["branch"]["to_bus"], strict=True)]
    ties = (each for each in model.get("switches", ()) if each.get("branch") is None)
    ends += [(each["from_bus"], each["to_bus"]) for each in ties]
    return [("branch", f"{near}-{far}") for near, far in ends]


def _distinct(kinds_and_names: Iterable[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """The names, with a number on any repeat within its kind, so that no two share a series."""
    seen: Counter[tuple[str, str]] = Counter()
    for kind, name in kinds_and_names:
        seen[kind, name] += 1
        yield kind, name if seen[kind, name] == 1 else f"{name} #{seen[kind, name]}"
