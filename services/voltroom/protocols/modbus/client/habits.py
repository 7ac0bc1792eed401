"""How some manufacturers' inverters depart from SunSpec, where a client cannot find out by trying.

Each habit is taken from the document named beside it. None has been checked on hardware.
"""

import re
from typing import NamedTuple


class Identity(NamedTuple):
    """Who made a device and which one it is, from model 1."""

    manufacturer: str = ""
    model: str = ""
    serial_number: str = ""

    def __str__(self) -> str:
        serial = self.serial_number and f"no. {self.serial_number}"
        return " ".join(filter(None, (self.manufacturer, self.model, serial))) or "unnamed device"

    @property
    def is_unique(self) -> bool:
        """Whether its serial number tells it from every other device."""
        return bool(re.search(r"[1-9]", self.serial_number)) and not self.is_simulated

    @property
    def is_simulated(self) -> bool:
        """Whether it is one of Voltroom's own inverters, and plays no manufacturer's habits."""
        return self.manufacturer == "Voltroom"


class Habits(NamedTuple):
    """What a client must do differently for one manufacturer."""

    profile: str
    write_only_switches: bool = False  # `…_Ena` and `Conn` may exist and read "not implemented"
    enable_applies_values: bool = False  # a new value acts only once `…_Ena` is written again
    reads_restart_timers: bool = False
    negative_pf_injects: bool = False  # a measured PF is negative when over-excited
    single_writes: bool = False  # it wants function 6


GENERIC = Habits("generic")

PROFILES = {
    habits.profile: habits
    for habits in (
        GENERIC,
        # The README of victronenergy/dbus-fronius.
        Habits("sma", write_only_switches=True),
        # KACO keeps modes and curves in flash, as every device is taken to.
        Habits("kaco"),
        # Fronius's Modbus manual, 42,0410,2049, pages 69 and 70.
        Habits(
            "fronius",
            enable_applies_values=True,
            reads_restart_timers=True,
            negative_pf_injects=True,
        ),
        # evcc-io/evcc, pull request 31487.
        Habits("kostal", single_writes=True),
    )
}


def habits_of(identity: Identity) -> Habits:
    """The habits of the manufacturer that model 1 names, as in "KACO new energy"."""
    words = re.findall(r"[a-z]+", identity.manufacturer.lower())
    return next((PROFILES[word] for word in words if word in PROFILES), GENERIC)
