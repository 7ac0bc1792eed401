"""Where the inverters are served, and to whom."""

from dataclasses import dataclass

DEFAULT_PORT = 5020
"""Modbus's own port, 502, needs root. This one is the usual stand-in."""


@dataclass(frozen=True)
class ModbusSettings:
    """The values of the `--modbus-…` flags."""

    host: str | None = None  # None: loopback
    port: int | None = None
    serial: str | None = None
    writers: str | None = None
