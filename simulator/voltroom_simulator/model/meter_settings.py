"""A scenario's `[[meter]]` table."""

from voltroom_simulator.base.checked import Checked, Id, NonNegative
from voltroom_simulator.model.modbus_unit import MeterModbus

MAX_METERS = 10_000


class MeterSettings(Checked):
    """A meter at the `to_bus` end of a branch. Power that arrives at `to_bus` is positive."""

    id: Id
    from_bus: Id
    to_bus: Id
    export_limit_kw: NonNegative | None = None
    modbus: MeterModbus = MeterModbus()
