"""Flags that several commands share, alone or in groups."""

from collections.abc import Callable, Sequence
from enum import StrEnum
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, Option, Typer

from voltroom.protocols.modbus.address import ModbusSettings
from voltroom_simulator.base.errors import InputError


class FlagGroup:
    """Flags that a command receives as one argument, declared as `Annotated[type, FlagGroup(…)]`.

    The argument is what `make` returns for the flags' values. The flags are the parameters of
    `make`, unless `flags` lists them.
    """

    def __init__(self, make: Callable[..., Any], flags: Sequence[Parameter] = ()) -> None:
        self.make, self.flags = make, flags or signature(make).parameters.values()


def add_commands(app: Typer, *commands: Callable[..., None]) -> None:
    """Add commands, in the order that `--help` lists them."""
    for command in commands:
        app.command()(_with_groups_expanded(command))


def _with_groups_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer has to see it: with each group's flags in place of the group."""
    groups, flags = {}, list[Parameter]()
    for name, parameter in signature(command).parameters.items():
        match get_args(parameter.annotation):
            case (_, FlagGroup() as group):
                groups[name] = group
                flags += group.flags
            case _:
                flags.append(parameter)

    @wraps(command)
    def expanded(**arguments: Any) -> None:
        for name, group in groups.items():
            values = {flag.name: arguments.pop(flag.name) for flag in group.flags}
            arguments[name] = group.make(**values)
        command(**arguments)

    keywords = [flag.replace(kind=Parameter.KEYWORD_ONLY) for flag in flags]
    expanded.__signature__ = Signature(keywords)  # type: ignore[attr-defined]
    expanded.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return expanded


def _port(variable: str, description: str) -> Any:
    return Option(envvar=f"VOLTROOM_{variable}", min=0, max=65535, help=description)


def _text(variable: str, metavar: str, description: str) -> Any:
    return Option(envvar=f"VOLTROOM_{variable}", metavar=metavar, help=description)


DEFAULT_DATA_DIR = Path("voltroom-data")

Json = Annotated[bool, Option("--json", help="One JSON object on stdout; all else on stderr.")]
ScenarioFile = Annotated[
    str | None, Argument(metavar="[SCENARIO]", help="A TOML file. The demo if left out.")
]
Kv = Annotated[float | None, Option(help="Line-to-line kV of a branch table in ohms.")]
DataDir = Annotated[Path, Option(envvar="VOLTROOM_DATA_DIR", help="Where the journal is kept.")]
MqttUrl = Annotated[
    str | None,
    Option("--mqtt", envvar="VOLTROOM_MQTT_URL", metavar="URL", help="A broker: mqtt://host:port."),
]
HttpPort = Annotated[
    int | None,
    Option(envvar="VOLTROOM_HTTP_PORT", min=0, max=65535, help="The page's port.  [default: 8050]"),
]
HttpHost = Annotated[
    str, Option(envvar="VOLTROOM_HTTP_HOST", help="The address that the page is served on.")
]
Name = Annotated[str | None, Option(envvar="VOLTROOM_NAME", help="The feeder's name in topics.")]
ControllerName = Annotated[
    str | None, Option(help="optimal, sensitivity, curves, ieee1547, none, or external (your own).")
]
Speed = Annotated[str | None, Option(metavar="X|max", help="Times real time, or max for lockstep.")]
Timeout = Annotated[float, Option(min=0.001, help="Seconds that lockstep waits for an answer.")]
OnlyFeeder = Annotated[
    str | None,
    Option(envvar="VOLTROOM_NAME", help="Serve this feeder only, not all on the broker."),
]
InfluxUrl = Annotated[
    str | None,
    Option("--influx", envvar="VOLTROOM_INFLUX_URL", metavar="URL", help="Ship to this InfluxDB."),
]


def check_may_write(path: Path, flag: str, *suffixes: str) -> None:
    """Refuse, before the work starts, a path that is unwritable or holds another kind of file."""
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise InputError(f"cannot write {path}: {cause}.")
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in suffixes:
        raise InputError(f"{flag} would replace {path}. Give a name that ends in {suffixes[0]}.")


def _checked_report_path(path: Path | None) -> Path | None:
    if path:
        check_may_write(path, "--report", ".html", ".htm")
    return path


ReportFile = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        callback=_checked_report_path,
        help="Where to write the HTML report with plots.",
    ),
]


class Transport(StrEnum):
    MQTT = "mqtt"
    MODBUS = "modbus"


class LogStyle(StrEnum):
    TEXT = "text"
    JSON = "json"


MqttPort = Annotated[int | None, _port("MQTT_PORT", "The embedded broker's port.  [default: 1883]")]
MqttHost = Annotated[
    str, _text("MQTT_HOST", "ADDRESS", "The embedded broker's. Off loopback it needs passwords.")
]


def _modbus_settings(
    modbus_port: Annotated[
        int | None, _port("MODBUS_PORT", "The inverters' port.  [default: 5020]")
    ] = None,
    modbus_host: Annotated[
        str | None, _text("MODBUS_HOST", "ADDRESS", "Where Modbus is served.  [default: 127.0.0.1]")
    ] = None,
    modbus_serial: Annotated[
        str | None, _text("MODBUS_SERIAL", "DEVICE", "Serve RTU too, as in /dev/ttyUSB0,19200,8E1.")
    ] = None,
    modbus_writers: Annotated[
        str | None,
        _text("MODBUS_WRITERS", "A,B", "Addresses or networks that may write, besides loopback."),
    ] = None,
) -> ModbusSettings:
    return ModbusSettings(modbus_host, modbus_port, modbus_serial, modbus_writers)


ModbusFlags = Annotated[ModbusSettings, FlagGroup(_modbus_settings)]
MetricsPort = Annotated[
    int | None, _port("METRICS_PORT", "The port of /healthz and /metrics.  [default: 9450 to 9454]")
]
MetricsHost = Annotated[str, _text("METRICS_HOST", "ADDRESS", "Where those two are served.")]
LogFormat = Annotated[
    LogStyle, Option(envvar="VOLTROOM_LOG_FORMAT", help="Of the lines on stderr.")
]
CheckpointFile = Annotated[
    Path | None,
    _text("CHECKPOINT", "FILE", "Keep each step here, and resume a run that was killed."),
]
