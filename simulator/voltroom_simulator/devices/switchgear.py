"""An operator's switches and capacitors: where each is in a state's `positions`, and its event."""

from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.model.events import Event
from voltroom_simulator.network.feeder import Feeder


def position_names(feeder: Feeder) -> list[tuple[str, str]]:
    """The kind and name of each of `positions`. Devices that share a name are worked together."""
    return [
        *(("regulator", each.name) for each in feeder.regulators),
        *(("capacitor", each.name) for each in feeder.switched_capacitors),
        *(("capacitor", each.name) for each in feeder.fixed_capacitors),
        *(("switch", each.name) for each in feeder.switches),
    ]


def places_of(feeder: Feeder, kind: str, name: str) -> list[int]:
    names = position_names(feeder)
    if places := [place for place, each in enumerate(names) if each == (kind, name)]:
        return places
    choices = dict.fromkeys(each for its_kind, each in names if its_kind == kind)
    raise InputError(f'feeder {feeder.name} has no {kind} "{name}". {suggestion(name, choices)}')


def switch_event(name: str, closed: bool, dark_buses: int) -> Event:
    message = f"Switch {name} was {'closed' if closed else 'opened'}."
    if dark_buses:
        message += f" {dark_buses} {'bus is' if dark_buses == 1 else 'buses are'} without supply."
    details = {"switch": name, "closed": closed, "dark_buses": dark_buses}
    return Event("switch_operated", "warning" if dark_buses else "info", message, details)


def capacitor_event(name: str, on: bool | None) -> Event:
    done = {True: "switched on", False: "switched off", None: "returned to its own control"}[on]
    details = {"capacitor": name, "on": on}
    return Event("capacitor_operated", "info", f"Capacitor {name} was {done}.", details)
