"""Control sources: who can command a device, and whose command it obeys."""

from typing import NamedTuple


class ControlSource(NamedTuple):
    """A name, which a state shows as a device's `commander`, and a priority of its own.

    A device obeys the valid command of highest priority. It is not the newest that rules, since a
    controller that answers every step would undo any other command at once. A local source is at
    the device: link faults and the device's remote-control settings do not affect it.
    """

    name: str
    priority: int
    is_local: bool = False


OWN_SETTINGS = ControlSource("own", 0, is_local=True)
MQTT = ControlSource("mqtt", 10)
MODBUS = ControlSource("modbus", 20)
OPERATOR = ControlSource("operator", 100, is_local=True)

BY_NAME = {source.name: source for source in (MQTT, MODBUS, OPERATOR)}
"""Those that `Simulation.apply` takes by name. Any other is handed over as it is."""
