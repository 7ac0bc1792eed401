"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from voltroom_simulator.base.errors import InputError

DEFAULT_DATA_DIR = Path("voltroom-data")

Json = Annotated[bool, Option("--json", help="One JSON object on stdout; all else on stderr.")]
ScenarioFile = Annotated[
    str | None, Argument(metavar="[SCENARIO]", help="A TOML file. The demo if left out.")
]
RecordedRun = Annotated[str, Argument(help="A run's id, its first characters, or: latest.")]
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
    """Checked before the work, which may be long. A slip must not replace a scenario or data."""
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise InputError(f"cannot write {path}: {cause}.")
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in suffixes:
        raise InputError(f"{flag} would replace {path}. Give a name that ends in {suffixes[0]}.")


def _can_hold_a_report(path: Path | None) -> Path | None:
    if path:
        check_may_write(path, "--report", ".html", ".htm")
    return path


ReportFile = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        callback=_can_hold_a_report,
        help="Where to write the HTML report with plots.",
    ),
]
