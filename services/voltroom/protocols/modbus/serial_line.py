"""A serial device and its settings, as in `/dev/ttyUSB0,19200,8E1`."""

import re
from typing import NamedTuple

from voltroom_simulator.base.errors import InputError


class SerialLine(NamedTuple):
    device: str
    baud: int = 9600
    parity: str = "N"
    stop_bits: int = 1

    def __str__(self) -> str:
        return f"{self.device},{self.baud},8{self.parity}{self.stop_bits}"


def serial_line(text: str, given_in: str) -> SerialLine:
    parts = re.fullmatch(r"([^,]+)(?:, *([1-9]\d{1,6})(?:, *8([NEOneo])([12]))?)?", text.strip())
    if not parts:
        raise InputError(
            f'{given_in}: "{text}" is not a serial line. Write /dev/ttyUSB0 or '
            "/dev/ttyUSB0,19200,8E1."
        )
    device, baud, parity, stop_bits = parts.groups()
    return SerialLine(device, int(baud or 9600), (parity or "N").upper(), int(stop_bits or 1))
