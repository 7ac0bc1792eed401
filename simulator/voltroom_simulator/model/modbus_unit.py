"""The `modbus` table of a plant or a meter: where a controller finds it, and how it behaves."""

from enum import StrEnum
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, field_validator

from voltroom_simulator.base.checked import Checked, Number
from voltroom_simulator.base.errors import suggestion


class Habit(StrEnum):
    """A way in which real inverters depart from plain SunSpec. Each is also a profile's name."""

    LENIENT = "lenient"
    FLASH = "flash"
    OLDER_MODELS = "older-models"
    NO_CURVE_TIMER = "no-curve-timer"
    NO_CONN_TIMER = "no-conn-timer"
    NO_FIXED_VAR = "no-fixed-var"
    NEEDS_ENABLE = "needs-enable"
    POLLS_RESTART_TIMERS = "polls-restart-timers"
    LIMIT_ENABLED = "limit-enabled"
    FUNCTION_6_ONLY = "function-6-only"
    NO_READ_BACK = "no-read-back"
    REFUSES_READ_BACK = "refuses-read-back"
    NO_VAR_READING = "no-var-reading"
    REFUSES_122 = "refuses-122"
    EMPTY_701 = "empty-701"
    BLANK_AT_NIGHT = "blank-at-night"
    SHORT_READS = "short-reads"
    SLOW = "slow"
    PF_BY_EXCITATION = "pf-by-excitation"
    SINGLE_PHASE = "single-phase"


class Make(NamedTuple):
    """The habits that a manufacturer's documents describe, and its name in model 1."""

    manufacturer: str
    habits: tuple[Habit, ...]


_SMA = Habit.OLDER_MODELS, Habit.FLASH, Habit.NO_CURVE_TIMER
_FRONIUS = Habit.LENIENT, Habit.NEEDS_ENABLE, Habit.POLLS_RESTART_TIMERS, Habit.PF_BY_EXCITATION
MAKES = {
    "sma": Make("SMA", _SMA),
    "sma-stp60": Make("SMA", (*_SMA, Habit.SLOW, Habit.NO_CONN_TIMER)),
    "kaco": Make("KACO new energy", (Habit.OLDER_MODELS, Habit.FLASH)),
    "fronius": Make("Fronius", (Habit.OLDER_MODELS, *_FRONIUS)),
    "kostal": Make("KOSTAL", (Habit.OLDER_MODELS, Habit.FUNCTION_6_ONLY, Habit.LIMIT_ENABLED)),
}
PROFILES = ("strict", *MAKES, *(habit.value for habit in Habit))


class ModbusUnit(Checked):
    """Where a device is served. What is left out is as for every other device of the feeder."""

    unit: Annotated[int, Field(strict=True, ge=1, le=255)] | None = None
    port: Annotated[int, Field(strict=True, ge=0, le=65_535)] | None = None  # 0: any free one
    address: str | None = None  # one of this machine's
    nominal_v: Annotated[Number, Field(ge=10, le=1e6)] | None = None  # in place of the bus's

    @field_validator("address")
    @classmethod
    def _is_ipv4(cls, address: str | None) -> str | None:
        try:
            return address if address is None else str(IPv4Address(address))
        except ValueError:
            raise ValueError(
                f'"{address[:60] if address else ""}" is not an IPv4 address. Write one of this '
                'machine\'s, such as "127.0.0.2", and give the port in its own key.'
            ) from None


class MeterModbus(ModbusUnit):
    """`model` is a SunSpec meter model. Those from 211 have floats."""

    model: Literal[201, 202, 203, 211, 212, 213] = 203


class PlantModbus(ModbusUnit):
    """`model` is the SunSpec model of its measurements, and `profile` names makes and habits."""

    model: Literal[101, 103, 111, 113] = 103
    profile: tuple[str, ...] = ()

    @field_validator("profile", mode="before")
    @classmethod
    def _names_profiles(cls, given: Any) -> Any:
        names = given if isinstance(given, list | tuple) else [given]
        for name in (name for name in names if name not in PROFILES):
            hint = suggestion(str(name), PROFILES)
            raise ValueError(f'unknown profile "{str(name)[:60]}". {hint}')
        if len({*names} & MAKES.keys()) > 1:
            raise ValueError("an inverter has one make. Name the other's habits one by one.")
        return names

    @property
    def make(self) -> Make:
        return next((MAKES[name] for name in self.profile if name in MAKES), Make("Voltroom", ()))

    @property
    def habits(self) -> frozenset[Habit]:
        return frozenset((*self.make.habits, *(each for each in Habit if each in self.profile)))
