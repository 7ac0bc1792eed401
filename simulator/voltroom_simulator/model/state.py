"""The feeder at the end of a step: a value for each measured point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, complex_of
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.points import BUILT_IN_POINTS, POSITION_NAMES, Point

_ATTRIBUTES: dict[str, dict[str, str]] = {}
for _point in BUILT_IN_POINTS:
    if _point.attribute:
        _ATTRIBUTES.setdefault(_point.element, {})[_point.name] = _point.attribute

_NO_VALUES: Any = ()


@dataclass(slots=True, eq=False)
class State:
    """The table of points, filled in for one step.

    The points that most programs read are fields. The others are in `tables`, by kind of element
    and by name, and `positions` and `branch_kva` join some of those. Where `solved` is false, all
    that depends on the power flow is NaN.
    """

    step: int
    time: datetime
    solved: bool
    # By bus
    v_pu: FloatArray = _NO_VALUES
    angle_deg: FloatArray = _NO_VALUES
    load_kw: FloatArray = _NO_VALUES
    load_kvar: FloatArray = _NO_VALUES
    # By plant
    p_kw: FloatArray = _NO_VALUES
    q_kvar: FloatArray = _NO_VALUES
    available_kw: FloatArray = _NO_VALUES
    terminal_v_pu: FloatArray = _NO_VALUES
    irradiance_w_m2: FloatArray = _NO_VALUES
    # The whole feeder. Head power is positive when it comes from the source.
    temp_air_c: float = math.nan
    loss_kw: float = math.nan
    loss_kvar: float = math.nan
    head_kw: float = math.nan
    head_kvar: float = math.nan
    positions: tuple[int, ...] = ()  # regulators' taps, then 1 or 0 for each capacitor and switch
    alarms: tuple[str, ...] = ()
    frequency_hz: float = 60.0
    status: tuple[str, ...] = ()  # by plant: on, momentary_cessation, tripped, waiting or out
    commander: tuple[str, ...] = ()  # by plant: the name of the control source that it obeys
    extras: dict[str, dict[str, Any]] = field(default_factory=dict)  # stability, machines, …
    branch_kva: ComplexArray | None = None  # into each branch, then each tie; only if asked for
    # Only with bad links. The true state carries the reported one, and that one its values' age.
    reported: "State | None" = None
    age_s: FloatArray | None = None  # by plant
    bus_age_s: float = 0.0
    unserved_kw: float = 0.0
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)

    def value(self, point: Point) -> Any:
        """The point's value, or None if this state has none."""
        if point.attribute:
            return getattr(self, point.attribute)
        if point.element == "extras":
            return self.extras.get(point.name)
        is_machine = point.element == "machine"
        table = self.extras.get("machines") if is_machine else self.tables.get(point.element)
        return table.get(point.name) if table else None

    def record(self, element: str, values: Mapping[str, Any]) -> None:
        """Store values of one kind of element, by the names of their points."""
        if attributes := _ATTRIBUTES.get(element):
            for name in values:
                if name in attributes:
                    setattr(self, attributes[name], values[name])
                else:
                    self.tables.setdefault(element, {})[name] = values[name]
        elif element == "extras":
            self.extras |= values
        elif element == "machine":
            self.extras.setdefault("machines", {}).update(values)
        else:
            table = self.tables[element] = {**self.tables.get(element, values), **values}
            if element in POSITION_NAMES:
                self.positions = ()
                for kind in POSITION_NAMES:
                    if kind in self.tables:
                        self.positions += self.tables[kind].get(POSITION_NAMES[kind], ())
            elif element == "branch" and "p_kw" in table and "q_kvar" in table:
                self.branch_kva = complex_of(table["p_kw"], table["q_kvar"])

    def by_element(self) -> dict[str, dict[str, Any]]:
        """Every value but those in `extras`, by kind of element and by name."""
        found = {
            element: {name: getattr(self, attribute) for name, attribute in attributes.items()}
            for element, attributes in _ATTRIBUTES.items()
        }
        return found | {kind: found.get(kind, {}) | table for kind, table in self.tables.items()}

    def record_positions(self, model: Model, row: Sequence[int]) -> None:
        """Store a row like `positions`. Those left off its end are as the feeder starts."""
        for kind, values in model.feeder.positions_from(row)._asdict().items():
            if values:
                self.record(kind, {POSITION_NAMES[kind]: values})
