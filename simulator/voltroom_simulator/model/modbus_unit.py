"""The `modbus` table of a plant or a meter: where a controller finds it, and how it behaves."""

from ipaddress import IPv4Address
from typing import Annotated, Literal

from pydantic import Field, field_validator

from voltroom_simulator.base.checked import Checked, Number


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
