"""Control sources: who can command a device, and whose command it obeys."""

from typing import NamedTuple

from voltroom_simulator.base.errors import InputError, suggestion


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

_BY_NAME = {source.name: source for source in (MQTT, MODBUS, OPERATOR)}


def named(name: str) -> ControlSource:
    """One of the built-in sources of commands. Any other is handed over as it is."""
    if name not in _BY_NAME:
        raise InputError(f'unknown control source "{name}". {suggestion(name, _BY_NAME)}')
    return _BY_NAME[name]
