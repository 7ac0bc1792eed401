"""An inverter's measurements and ratings, from whichever of its models have them."""

import math
from typing import NamedTuple

from voltroom.protocols.modbus.client.connection import DeviceError, RefusedError
from voltroom.protocols.modbus.client.device import Device
from voltroom.protocols.modbus.sunspec.block import Block
from voltroom.protocols.modbus.sunspec.functions import OPERATING_STATES, Nameplate

_METERING_MODELS = (701, 103, 102, 101, 113, 112, 111)
"""The models that have an inverter's measurements, in order of preference."""

_LINE_PER_PHASE = {1: 1.0, 2: 2.0, 3: math.sqrt(3)}
"""The voltage across an inverter's terminals over that of a phase, by its number of phases."""

_HIGHEST_PHASE_V = {2: 150.0, 3: 350.0}
"""A reference voltage from here to 1 kV is between lines: low-voltage systems have at most 127 V
on a split phase, and 347 V on one of three."""

_AT_REST = ("OFF", "SLEEPING", "STANDBY")


class Measured(NamedTuple):
    """An inverter's measurements. One that is "not implemented" is None, and never 0."""

    p_kw: float | None
    q_kvar: float | None
    available_kw: float | None
    line_v: float | None  # across its terminals: between two lines, or a single phase's
    status: str  # as a state has it
    phases: int


async def measure(device: Device) -> Measured:
    """Read an inverter's powers, voltage and status, and note whether it is asleep."""
    block = await _metering_block(device)
    status = await device.read_points(122, "WAval", "WAval_SF")
    w, var, phases = block.get("W"), _first(block, "Var", "VAr"), _phases(block)
    if var is None and w is not None and device.habits.negative_pf_injects:
        var = _var_from_pf(w, block.get("PF"))
    phase_v = _first(block, "LNV", "PhVphA")
    line_v = _first(block, "LLV", "PPVphAB") or (phase_v and _LINE_PER_PHASE[phases] * phase_v)
    if phases == 1:
        line_v = phase_v or line_v
    state = _operating_state(block)
    is_blank = w is None and not device.refuses_to_show(block, "W")
    device.is_asleep = is_blank and (state in _AT_REST or (var is None and line_v is None))
    return Measured(
        _kilo(w),
        _kilo(var),
        _kilo(status.get("WAval")) if status else None,
        line_v,
        next((status for status, symbol in OPERATING_STATES.items() if symbol == state), "on"),
        phases,
    )


async def _metering_block(device: Device) -> Block:
    """The model that last gave a power, or else the fullest: one may be empty beside another."""

    async def read(model_id: int) -> Block:
        # One request, so that the values and their scale factors belong together.
        return await device.read(model_id, "Var_SF" if model_id == 701 else None)

    def fullness(block: Block) -> tuple[bool, ...]:
        points = ("W",), ("Var", "VAr"), ("LLV", "LNV", "PhVphA", "PPVphAB")
        return tuple(_first(block, *names) is not None for names in points)

    if model_id := device.metering_model:
        device.metering_model = None  # if the read is refused, the others are tried next time
        if any(fullness(block := await read(model_id))[:2]):
            device.metering_model = model_id
            return block
    await device.scan()
    blocks = []
    error = DeviceError("it has no inverter model: none of 701, 101 to 103 and 111 to 113")
    for model_id in [each for each in _METERING_MODELS if each in device.models]:
        try:
            blocks.append(block := await read(model_id))
        except RefusedError as refusal:
            error = refusal
        else:
            if all(fullness(block)):
                break
    if not blocks:
        raise error
    block = max(blocks, key=fullness)
    device.metering_model = block.layout.id if fullness(block)[0] else None
    return block


def _phases(block: Block) -> int:
    if block.layout.id != 701:
        return block.layout.id % 10
    kind = block.get("ACType")  # single phase, split phase or three phases
    return int(kind) + 1 if kind in (0, 1) else 3


def _var_from_pf(w: float, power_factor: float | None) -> float | None:
    """Q = P tan φ, from a power factor in percent that is negative when over-excited."""
    if not power_factor:
        return None
    size = abs(power_factor) / 100 if abs(power_factor) > 1 else abs(power_factor)
    return -math.copysign(w * math.tan(math.acos(min(size, 1))), power_factor)


def _operating_state(block: Block) -> str | None:
    point = block.layout.points["InvSt" if block.layout.id == 701 else "St"]
    value = block.get(point.name)
    return next((symbol for symbol, code in point.symbols.items() if code == value), None)


async def read_nameplate(device: Device, measured: Measured, fallback: Nameplate) -> Nameplate:
    """Read the ratings that a device's percentages refer to.

    A setting is preferred to a nameplate rating, and that to `fallback`.
    """
    await device.scan()
    blocks = []
    for model_id in [each for each in (702, 121, 120) if each in device.models]:
        try:
            blocks.append(await device.read(model_id))
        except RefusedError:
            continue

    def first(*names: str) -> float | None:
        return next(filter(None, (_first(block, *names) for block in blocks)), None)

    return Nameplate(
        _kilo(first("WMax", "WMaxRtg", "WRtg")) or fallback.rated_kw,
        _kilo(first("VAMax", "VAMaxRtg", "VARtg")) or fallback.rated_kva,
        _kilo(first("VarMaxInj", "VarMaxInjRtg", "VArMaxQ1", "VArRtgQ1")) or fallback.q_max_kvar,
        _nominal_v(first("VNom", "VNomRtg"), first("VRef"), measured) or fallback.nominal_v,
    )


def _nominal_v(v_nom: float | None, v_ref: float | None, measured: Measured) -> float | None:
    """The nominal voltage across the terminals.

    SunSpec does not say whether `VNom` and `VRef` are a phase's or between lines. The measured
    voltage decides. With none, `VNom` is between lines, and `VRef` a phase's unless too high.
    """
    if not (given := v_nom or v_ref) or measured.phases == 1:
        return given
    if_of_a_phase = given * _LINE_PER_PHASE[measured.phases]
    if measured.line_v and measured.line_v > 0.8 * given:
        return if_of_a_phase if measured.line_v**2 > given * if_of_a_phase else given
    return given if v_nom or _HIGHEST_PHASE_V[measured.phases] < given < 1000 else if_of_a_phase


def _first(block: Block, *names: str) -> float | None:
    return next((value for name in names if (value := block.get(name)) is not None), None)


def _kilo(value: float | None) -> float | None:
    return None if value is None else value / 1000
