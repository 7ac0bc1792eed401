"""An inverter's measurements and ratings, from whichever models it has."""

import math
from typing import NamedTuple

from voltroom.protocols.modbus.client.connection import DeviceError
from voltroom.protocols.modbus.client.device import Device
from voltroom.protocols.modbus.sunspec.block import Block
from voltroom.protocols.modbus.sunspec.nameplate import Nameplate
from voltroom.protocols.modbus.sunspec.states import OPERATING_STATES

_METERING_MODELS = (701, 103, 102, 101, 113, 112, 111)


class Measured(NamedTuple):
    """None is "not implemented", and never 0."""

    p_kw: float | None
    q_kvar: float | None
    available_kw: float | None
    line_v: float | None
    status: str  # as a state has it


async def measure(device: Device) -> Measured:
    await device.scan()
    if (model_id := device.first_of(*_METERING_MODELS)) is None:
        raise DeviceError("it has no inverter model: none of 701, 101 to 103 and 111 to 113")
    # One request, so that the values and their scale factors belong together.
    block = await device.read(model_id, "Var_SF" if model_id == 701 else None)
    status = await device.read(122, "WAval_SF") if 122 in device.models else None
    phase_v = _first(block, "LNV", "PhVphA")
    return Measured(
        _kilo(block.get("W")),
        _kilo(_first(block, "Var", "VAr")),
        _kilo(status.get("WAval")) if status else None,
        _first(block, "LLV", "PPVphAB") or (phase_v and math.sqrt(3) * phase_v),
        _status(block),
    )


def _status(block: Block) -> str:
    name = "InvSt" if block.layout.id == 701 else "St"
    symbols = block.layout.points[name].symbols
    statuses = {symbols.get(shown, -1): status for status, shown in OPERATING_STATES.items()}
    return "on" if (value := block.get(name)) is None else statuses.get(int(value), "on")


async def read_nameplate(device: Device, otherwise: Nameplate) -> Nameplate:
    """The settings that its percentages refer to: a setting before a rating before `otherwise`."""
    await device.scan()
    blocks = [await device.read(each) for each in (702, 121, 120) if each in device.models]

    def first(*names: str) -> float | None:
        return next(filter(None, (_first(block, *names) for block in blocks)), None)

    phase_v = first("VRef")
    return Nameplate(
        _kilo(first("WMax", "WMaxRtg", "WRtg")) or otherwise.rated_kw,
        _kilo(first("VAMax", "VAMaxRtg", "VARtg")) or otherwise.rated_kva,
        _kilo(first("VarMaxInj", "VarMaxInjRtg", "VArMaxQ1", "VArRtgQ1")) or otherwise.q_max_kvar,
        first("VNom", "VNomRtg") or (phase_v and math.sqrt(3) * phase_v) or otherwise.nominal_v,
    )


def _first(block: Block, *names: str) -> float | None:
    return next((value for name in names if (value := block.get(name)) is not None), None)


def _kilo(value: float | None) -> float | None:
    return None if value is None else value / 1000
