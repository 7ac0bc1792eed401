"""Where the inverters are served, and to whom."""

from dataclasses import dataclass

DEFAULT_PORT = 5020


@dataclass(frozen=True)
class ModbusSettings:
    host: str | None = None  # None: loopback
    port: int | None = None
    serial: str | None = None
    writers: str | None = None
