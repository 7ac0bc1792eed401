"""Sends a plant's command to a SunSpec device: through the 700 series, or else the older models."""

import asyncio
import math

from voltroom.protocols.modbus.client.device import Device, DeviceError
from voltroom.protocols.modbus.sunspec import curves
from voltroom.protocols.modbus.sunspec import functions as f
from voltroom.protocols.modbus.sunspec.block import Block
from voltroom.protocols.modbus.sunspec.functions import Function, Nameplate, percent_of
from voltroom_simulator.model.setpoints import REACTIVE_MODES, PlantCommand

_IN_PROGRESS, _COMPLETED = 0, 1
_ADOPTION_POLLS, _ADOPTION_POLL_S = 40, 0.05
"""A device gets 2 s to adopt a curve. A judgement: the next command waits meanwhile."""

_MAX_TIMER_S = 65_534
"""The largest uint16 that does not mean "not implemented", since the older timers are uint16."""

_SWITCHED = (*f.REACTIVE, f.POWER_LIMIT, f.VOLT_WATT)


class CommandWriter:
    """Writes one plant's commands to its device.

    Each function that it commands gets a reversion timer, which every `send` restarts.
    """

    _device: Device  # the one given last. A reconnection brings a new object

    def __init__(self, nameplate: Nameplate, scale: float = 1.0) -> None:
        """`nameplate` is the device's. A command's powers are `scale` times the device's."""
        self.nameplate, self._scale = nameplate, scale
        self._commanded: set[Function] = set()
        self._has_disconnected = False
        self._blocks: dict[int, Block] = {}

    async def send(self, device: Device, command: PlantCommand, valid_s: float) -> None:
        """Write all that the device supports, and then raise `DeviceError` for the rest."""
        self._device, self._blocks = device, {}
        await device.scan()
        wanted, unsupported = _functions_of(command)
        timer_s = min(math.ceil(valid_s), _MAX_TIMER_S)
        unsupported += [each.name for each in wanted if not self._model_of(each)]
        # Switching off comes first, since a device may refuse two reactive modes at once.
        for function in sorted(_SWITCHED, key=lambda each: each in wanted):
            if self._model_of(function):
                await self._set(function, command if function in wanted else None, timer_s)
        if command.connected is False or self._has_disconnected:
            await self._connect(command.connected is not False, timer_s)
        if unsupported:
            raise DeviceError(f"it has no model for {' or '.join(unsupported)}")

    async def release(self, device: Device) -> None:
        """Let every timer run out within a second, so that the device's own settings return."""
        self._device, self._blocks = device, {}
        await device.scan()
        for function in [each for each in _SWITCHED if each in self._commanded]:
            block, enable, timer = await self._enable_points(function)
            await self._device.update(block, {timer: 1})
            await self._device.write(block, {enable: block[enable]})
            self._commanded.remove(function)
        if self._has_disconnected:
            await self._connect(True, 0)

    def _model_of(self, function: Function) -> int | None:
        return self._device.first_of(*filter(None, (function.model, function.legacy_model)))

    async def _enable_points(self, function: Function) -> tuple[Block, str, str]:
        """The function's model, and the names of its enable point and its timer there."""
        model_id = self._model_of(function) or function.model
        if model_id not in self._blocks:
            self._blocks[model_id] = await self._device.read(model_id)
        if model_id == function.model:
            return self._blocks[model_id], function.enable, function.timer
        return self._blocks[model_id], function.legacy_enable, function.legacy_timer

    async def _set(self, function: Function, command: PlantCommand | None, timer_s: int) -> None:
        """Enable a function with the command's settings, or with None disable it."""
        block, enable, timer = await self._enable_points(function)
        if command is None and not block.get(enable) and function not in self._commanded:
            return
        if block.get(enable) is None:
            raise DeviceError(f"it does not implement {function.name}")
        self._commanded.add(function)
        await self._device.update(block, {timer: timer_s})
        if command is None:
            await self._device.write(block, {enable: 0})
        elif block.layout.id in (704, 123):
            await self._device.update(block, self._setpoint(function, block, command))
            await self._device.write(block, {enable: 1})
        else:
            await self._send_curve(function, block, command)

    async def _connect(self, connected: bool, timer_s: int) -> None:
        block = await self._device.read(123)
        await self._device.update(block, {f.CONNECTION.timer: 0 if connected else timer_s})
        await self._device.write(block, {f.CONNECTION.enable: connected})
        self._has_disconnected = not connected

    def _setpoint(
        self, function: Function, block: Block, command: PlantCommand
    ) -> dict[str, float]:
        """The points of model 704 or 123 for a power limit, a power factor or a fixed Q."""
        nameplate, is_legacy = self.nameplate.scaled(self._scale), block.layout.id == 123
        if function == f.POWER_LIMIT:
            limit_pct = percent_of(command.p_limit_kw or 0.0, nameplate.rated_kw, 0)
            return _require_implemented(block, {"WMaxLimPct": limit_pct})
        if function == f.POWER_FACTOR:
            factor = command.power_factor or 1.0
            if is_legacy:  # there, a generator that absorbs has a positive power factor
                return _require_implemented(block, {"OutPFSet": 1 if abs(factor) == 1 else -factor})
            return _require_implemented(block, {"PFWInj.PF": abs(factor), "PFWInj.Ext": factor < 0})
        q_kvar = min(max(command.q_kvar or 0.0, -nameplate.q_max_kvar), nameplate.q_max_kvar)
        q_pct = percent_of(q_kvar, nameplate.q_max_kvar)
        reference = f.VAR_AVAILABLE_PCT if command.q_of_available else f.VAR_MAX_PCT
        if is_legacy:
            name = "VArAvalPct" if command.q_of_available else "VArMaxPct"
            if block.get(name) is None and not command.q_of_available:
                name, reference = "VArWMaxPct", f.W_MAX_PCT
                q_pct = percent_of(q_kvar, nameplate.rated_kw)
            return _require_implemented(block, {name: q_pct}) | {"VArPct_Mod": reference + 1}
        values = {"VarSetMod": reference, "VarSetPct": q_pct}
        if block.get("VarSet") is not None and not command.q_of_available:  # it is the finer one
            values = {"VarSetMod": f.VARS, "VarSet": 1000 * q_kvar / self._scale}
        return _require_implemented(block, values) | {"VarSetPri": command.priority == "q"}

    async def _send_curve(self, function: Function, block: Block, command: PlantCommand) -> None:
        """Write a stored curve, put it in force, and wait until the device has adopted it."""
        device, model_id = self._device, block.layout.id
        curve = curves.curve_of(function.model, command, self.nameplate.scaled(self._scale))
        assert curve
        is_legacy = model_id != function.model
        index = 1 if is_legacy else 2
        if block["NCrv"] < index:
            raise DeviceError(f"its model {model_id} has no curve that can be written")
        await device.update(block, curves.curve_points(block, index, curve))
        if is_legacy:
            await device.write(block, {"ActCrv": index, "ModEna": 1})
            return
        await device.write(block, {"Ena": 1, "AdptCrvReq": index})
        for _ in range(_ADOPTION_POLLS):
            result = (await device.read(model_id, "AdptCrvRslt")).get("AdptCrvRslt")
            if result in (_COMPLETED, None):
                return
            if result != _IN_PROGRESS:
                break
            await asyncio.sleep(_ADOPTION_POLL_S)
        raise DeviceError(f"it did not adopt the {function.name} curve")


def _functions_of(command: PlantCommand) -> tuple[list[Function], list[str]]:
    """The functions that carry the command, and the names of what SunSpec cannot carry."""
    mode = next((name for name in REACTIVE_MODES if getattr(command, name) is not None), "q_kvar")
    wanted, unsupported = ([f.BY_MODE[mode]], []) if mode in f.BY_MODE else ([], [mode])
    if command.volt_var and command.volt_var.hysteresis_pu:
        unsupported.append("hysteresis_pu")
    if command.p_limit_kw is not None:
        wanted.append(f.POWER_LIMIT)
    if command.volt_watt:
        wanted.append(f.VOLT_WATT)
    return wanted, unsupported


def _require_implemented(block: Block, values: dict[str, float]) -> dict[str, float]:
    for name in values:
        if block.get(name) is None:
            raise DeviceError(f"it does not implement {block.layout.id}.{name}")
    return values
