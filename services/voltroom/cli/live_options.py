"""Flags of the commands that serve a feeder live."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option


class Transport(StrEnum):
    MQTT = "mqtt"
    MODBUS = "modbus"


class Logs(StrEnum):
    TEXT = "text"
    JSON = "json"

    def of(self, command: str) -> str | None:
        return command if self == Logs.JSON else None


def _port(variable: str, description: str) -> Any:
    return Option(envvar=f"VOLTROOM_{variable}", min=0, max=65535, help=description)


def _text(variable: str, metavar: str, description: str) -> Any:
    return Option(envvar=f"VOLTROOM_{variable}", metavar=metavar, help=description)


MqttPort = Annotated[int | None, _port("MQTT_PORT", "The embedded broker's port.  [default: 1883]")]
MqttHost = Annotated[
    str, _text("MQTT_HOST", "ADDRESS", "The embedded broker's. Off loopback it needs passwords.")
]
ModbusPort = Annotated[int | None, _port("MODBUS_PORT", "The inverters' port.  [default: 5020]")]
ModbusHost = Annotated[
    str | None, _text("MODBUS_HOST", "ADDRESS", "Where Modbus is served.  [default: 127.0.0.1]")
]
ModbusSerial = Annotated[
    str | None, _text("MODBUS_SERIAL", "DEVICE", "Serve RTU too, as in /dev/ttyUSB0,19200,8E1.")
]
ModbusWriters = Annotated[
    str | None,
    _text("MODBUS_WRITERS", "A,B", "Addresses or networks that may write, besides loopback."),
]
MetricsPort = Annotated[
    int | None, _port("METRICS_PORT", "The port of /healthz and /metrics.  [default: 9450 to 9454]")
]
MetricsHost = Annotated[str, _text("METRICS_HOST", "ADDRESS", "Where those two are served.")]
LogFormat = Annotated[Logs, Option(envvar="VOLTROOM_LOG_FORMAT", help="Of the lines on stderr.")]
CheckpointFile = Annotated[
    Path | None,
    _text("CHECKPOINT", "FILE", "Keep each step here, and resume a run that was killed."),
]
