"""Stored curves. Curve 1 is in force and read-only: a client edits another and has it adopted."""

from collections.abc import Callable
from functools import cache

from voltroom.protocols.modbus.server.requests import bad_value
from voltroom.protocols.modbus.sunspec.block import BadSettingError, Block, Layout
from voltroom.protocols.modbus.sunspec.curves import prefix

COMPLETED, FAILED = 1, 2
"""The values of `AdptCrvRslt`."""

Check = Callable[[Block, int], object]
"""Given a model and an index, it raises `BadSettingError` if that stored curve is invalid."""


def _point_name(block: Block, name: str) -> str:
    """A point's name in this model: 711 has controls, and the trip models have curve sets."""
    if name == "NCrv" and "NCrvSet" in block.layout.points:
        return "NCrvSet"
    return name.replace("Crv", "Ctl") if block.layout.id == 711 else name


def prepare_stored(block: Block, count: int) -> None:
    """Start each stored curve as a copy of the first, which must be filled in already."""
    block.update({_point_name(block, "NCrv"): count, _point_name(block, "AdptCrvReq"): 0})
    block[_point_name(block, "AdptCrvRslt")] = COMPLETED
    block[prefix(block, 1) + "ReadOnly"] = 1
    for index in range(2, count + 1):
        _copy_curve(block, 1, block, index)
    if "RvrtTms" in block.layout.points:
        block.update({"RvrtTms": 0, "RvrtRem": 0, _point_name(block, "RvrtCrv"): 0})


def _copy_curve(source: Block, source_index: int, target: Block, target_index: int) -> None:
    _curve_registers(target, target_index)[:] = _curve_registers(source, source_index)
    target[prefix(target, target_index) + "ReadOnly"] = target_index == 1


def _curve_registers(block: Block, index: int) -> memoryview:
    return block.registers(*_first_and_last_point(block.layout, prefix(block, index)))


@cache
def _first_and_last_point(layout: Layout, group: str) -> tuple[str, str]:
    names = [name for name in layout.points if name.startswith(group)]
    return names[0], names[-1]


def reversion_curve(block: Block) -> int:
    """The index of the curve to adopt when the timer runs out, or 0 for none."""
    return _curve_index(block, "RvrtCrv")


def adopt_requested(block: Block, check: Check) -> str | None:
    """Adopt the curve that a client has just asked for, if any. Returns why it failed."""
    if "RvrtTms" in block.layout.points:
        reversion_curve(block)
    if not (index := _curve_index(block, "AdptCrvReq")):
        return None
    block[_point_name(block, "AdptCrvReq")] = 0
    return _adopt(block, index, check)


def revert(block: Block, at_start: Block, check: Check) -> str | None:
    """Adopt the curve named in `RvrtCrv`, or else the one at the start. Returns why it failed."""
    if index := reversion_curve(block):
        return _adopt(block, index, check)
    _copy_curve(at_start, 1, block, 1)
    return None


def _adopt(block: Block, index: int, check: Check) -> str | None:
    try:
        if index > 1:
            check(block, index)
    except BadSettingError as error:
        block[_point_name(block, "AdptCrvRslt")] = FAILED
        return f"curve {index} of model {block.layout.id} was not adopted: {error}"
    _copy_curve(block, index, block, 1)
    block[_point_name(block, "AdptCrvRslt")] = COMPLETED
    return None


def _curve_index(block: Block, name: str) -> int:
    name, count = _point_name(block, name), block[_point_name(block, "NCrv")]
    if (index := block.get(name)) is None or index > count:
        raise bad_value(f"{block.layout.id}.{name} is 0, or a curve from 1 to {count:g}.")
    return int(index)
