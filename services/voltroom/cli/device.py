"""`voltroom device`: reads a real SunSpec device, and writes nothing."""

import asyncio
from typing import Annotated, Any

from typer import Argument, Option

from voltroom.cli.output import Output
from voltroom.protocols.modbus.address import device_address
from voltroom.protocols.modbus.client.habits import PROFILES
from voltroom_simulator.base.errors import InputError


def device(
    address: Annotated[
        str, Argument(metavar="ADDRESS", help="192.168.1.40:502, or /dev/ttyUSB0,19200,8E1.")
    ],
    unit: Annotated[
        int | None, Option(min=0, max=255, help="Its unit id.  [default: 1, or else 126]")
    ] = None,
    profile: Annotated[
        str | None,
        Option(help=f"Its habits, in place of its manufacturer's: {', '.join(PROFILES)}."),
    ] = None,
    max_read: Annotated[
        int, Option(min=16, max=125, help="The most registers to read in one request.")
    ] = 125,
    timeout: Annotated[
        float, Option(min=0.01, max=600, help="Seconds to wait for each answer.")
    ] = 3.0,
    *,
    output: Output,
) -> None:
    """Read a SunSpec device: its models, ratings and functions. Writes nothing."""
    from voltroom.protocols.modbus.client.inspection import inspect

    if profile is not None and profile not in PROFILES:
        raise InputError(f'--profile: "{profile}" is none of {", ".join(PROFILES)}.')
    at = device_address(address, "ADDRESS")
    found = asyncio.run(inspect(at, unit, timeout, profile, max_read))
    for label, text in _overview(found).items():
        output.say(f"{label:<10}{text}")
    output.say("")
    header = ["FUNCTION", "can be commanded", "model", "now", "timer", "by"]
    rows = [header, *map(_row, found["functions"])]
    width = max(len(row[-1]) for row in rows)  # the last column is text, and reads from the left
    header, *rows = ([*row[:-1], row[-1].ljust(width)] for row in rows)
    output.result(found, header, rows)
    output.notes(found["notes"])


def _overview(found: dict[str, Any]) -> dict[str, str]:
    ratings, measured = found["ratings"].values(), found["measured"]
    readings = [measured[name] for name in ("p_kw", "q_kvar", "line_v")]
    phases = {1: "single-phase", 2: "split-phase", 3: "three-phase"}[measured["phases"]]
    return {
        "Device": f"{found['manufacturer']} {found['model']}".strip() or "unnamed",
        "Serial": found["serial_number"] or "none",
        "Address": f"{found['address']}, unit {found['unit']}",
        "Profile": found["profile"],
        "Models": ", ".join(str(model["id"]) for model in found["models"]),
        "Ratings": _figures(ratings, ("kW", "kVA", "kvar", "V")),
        "Measures": _figures(readings, ("kW", "kvar", f"V {phases}")),
    }


def _figures(values: Any, units: tuple[str, ...]) -> str:
    pairs = zip(values, units, strict=True)
    return ", ".join(f"{'?' if v is None else f'{v:.5g}'} {unit}" for v, unit in pairs)


def _row(function: dict[str, Any]) -> list[str]:
    states = ("disconnected", "connected") if function["name"] == "connection" else ("off", "on")
    return [
        function["name"],
        "yes" if function["can_be_commanded"] else "no",
        str(function["model"] or ""),
        "" if function["enabled"] is None else states[function["enabled"]],
        "" if function["timer_s"] is None else f"{function['timer_s']:g} s",
        function["how"],
    ]
