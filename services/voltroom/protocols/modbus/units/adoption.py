"""Stored curves. The first is the one in force, and changes only by adopting another."""

from collections.abc import Callable
from functools import cache

from voltroom.protocols.modbus.sunspec.block import BadSettingError, Block
from voltroom.protocols.modbus.sunspec.curves import prefix
from voltroom.protocols.modbus.sunspec.layout import Layout
from voltroom.protocols.modbus.units.chain import bad_value

COMPLETED, FAILED = 1, 2

Check = Callable[
    [Block, int], object
]  # raises `BadSettingError` for a stored curve that is no good


def _named(block: Block, name: str) -> str:
    """Model 711 calls its sets controls, and the trip models count curve sets."""
    if name == "NCrv" and "NCrvSet" in block.layout.points:
        return "NCrvSet"
    return name.replace("Crv", "Ctl") if block.layout.id == 711 else name


def prepare_stored(block: Block, count: int) -> None:
    """Start each stored curve as a copy of the first, which must be filled in already."""
    block.update({_named(block, "NCrv"): count, _named(block, "AdptCrvReq"): 0})
    block[_named(block, "AdptCrvRslt")] = COMPLETED
    block[prefix(block, 1) + "ReadOnly"] = 1
    for index in range(2, count + 1):
        copy_curve(block, 1, block, index)
    if "RvrtTms" in block.layout.points:
        block.update({"RvrtTms": 0, "RvrtRem": 0, _named(block, "RvrtCrv"): 0})


def copy_curve(source: Block, source_index: int, target: Block, target_index: int) -> None:
    registers = source.registers(*_ends(source.layout, prefix(source, source_index)))
    target.registers(*_ends(target.layout, prefix(target, target_index)))[:] = registers
    target[prefix(target, target_index) + "ReadOnly"] = target_index == 1


@cache
def _ends(layout: Layout, group: str) -> tuple[str, str]:
    names = [name for name in layout.points if name.startswith(group)]
    return names[0], names[-1]


def reversion_curve(block: Block) -> int:
    return _index(block, "RvrtCrv")


def adopt_requested(block: Block, check: Check) -> str | None:
    """Adopt the curve that a client has just asked for, if any. Returns why it failed."""
    if "RvrtTms" in block.layout.points:
        reversion_curve(block)
    if not (index := _index(block, "AdptCrvReq")):
        return None
    block[_named(block, "AdptCrvReq")] = 0
    return adopt(block, index, check)


def adopt(block: Block, index: int, check: Check) -> str | None:
    try:
        if index > 1:
            check(block, index)
    except BadSettingError as error:
        block[_named(block, "AdptCrvRslt")] = FAILED
        return f"curve {index} of model {block.layout.id} was not adopted: {error}"
    copy_curve(block, index, block, 1)
    block[_named(block, "AdptCrvRslt")] = COMPLETED
    return None


def _index(block: Block, name: str) -> int:
    name, count = _named(block, name), block[_named(block, "NCrv")]
    if (index := block.get(name)) is None or index > count:
        raise bad_value(f"{block.layout.id}.{name} is 0, or a curve from 1 to {count:g}.")
    return int(index)
