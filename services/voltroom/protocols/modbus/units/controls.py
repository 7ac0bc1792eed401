"""Models 704, 705, 706 and 712: taking a client's writes, switching modes, and reverting."""

from voltroom.protocols.modbus.sunspec import curves
from voltroom.protocols.modbus.sunspec import functions as f
from voltroom.protocols.modbus.sunspec.block import Block
from voltroom.protocols.modbus.sunspec.functions import Function
from voltroom.protocols.modbus.sunspec.nameplate import Nameplate
from voltroom.protocols.modbus.units import adoption, command_fields, legacy, own_settings
from voltroom.protocols.modbus.units.chain import Chain, bad_value
from voltroom.protocols.modbus.units.command_fields import OWN_MODE, Fields
from voltroom.protocols.modbus.units.readings import power_scale_factor
from voltroom_simulator.model.protection_settings import ProtectionSettings
from voltroom_simulator.model.setpoints import REACTIVE_MODES, PlantCommand

# The points of each function of model 704 that take their "Rvrt" twin's value when time runs out.
_REVERTING = {
    f.POWER_FACTOR: {"PFWInj.PF": "PFWInjRvrt.PF", "PFWInj.Ext": "PFWInjRvrt.Ext"},
    f.FIXED_VAR: {"VarSet": "VarSetRvrt", "VarSetPct": "VarSetPctRvrt"},
    f.POWER_LIMIT: {"WMaxLimPct": "WMaxLimPctRvrt"},
    f.FIXED_WATT: {"WSet": "WSetRvrt", "WSetPct": "WSetPctRvrt"},
}


class Controls:
    """The registers start as the plant's own settings. What is left so is followed exactly."""

    def __init__(self, chain: Chain, plate: Nameplate, own: PlantCommand) -> None:
        self._chain, self._plate = chain, plate
        self._own = own.model_copy(update=dict(ProtectionSettings()))
        # The last one rules. Those before it are suspended, and read as disabled.
        self.modes = _own_modes(own)
        self.analog_ma: float | None = None
        own_settings.show(chain, plate, own)
        self._show_modes()
        for function, twins in _REVERTING.items():
            twins = twins | {function.enable: f"{function.stem}EnaRvrt"}
            chain[704].update({twin: chain[704][name] for name, twin in twins.items()})
            chain[704].update({"RvrtTms": 0, "RvrtRem": 0}, function.stem)
        legacy.prepare(chain, plate, own_settings.POINTS, connected=own.connected is not False)
        self._at_start = self._settings()

    def leave_mode_to_the_plant(self) -> None:
        """An SMA preset adds its own reactive function, and would remark on being sent it."""
        self._own = self._own.model_copy(update=dict.fromkeys(REACTIVE_MODES))

    def command(self) -> PlantCommand | None:
        """None while the registers hold the plant's own settings."""
        changed: Fields = {}
        for now, at_start in zip(self._settings(), self._at_start, strict=True):
            if now != at_start:
                changed |= now
        return self._own.model_copy(update=changed) if changed else None

    def take(self, block: Block, names: list[str], written: list[Function]) -> str | None:
        """Act on points that were just stored. Returns why an adoption failed, if one did."""
        failure = None
        if block.layout.id < 700:
            names = legacy.translate(self._chain, block, names, written)
        elif block.layout.id == 704:
            self._check_setpoints(names)
        else:
            failure = adoption.take_request(block, curves.read_curve)
        self._switch_modes(
            [each for each in written if each in f.REACTIVE and each.enable in names]
        )
        legacy.mirror(self._chain, self._plate, written if block.layout.id >= 700 else [])
        return failure

    def revert(self, function: Function) -> str | None:
        block, at_start = self._chain[function.model], self._chain.at_start(function.model)
        failure, enabled = None, at_start[function.enable]
        if function.model == 704:
            block.update({name: block[twin] for name, twin in _REVERTING[function].items()})
            enabled = block[f"{function.stem}EnaRvrt"]
        elif function != f.CONNECTION:
            if index := adoption.reversion_curve(block):
                failure = adoption.adopt(block, index, curves.read_curve)
                enabled = function in self.modes or block["Ena"]
            else:
                adoption.copy_curve(at_start, 1, block, 1)
        if function not in f.REACTIVE:
            block[function.enable] = enabled
        elif not enabled:
            self.modes = [mode for mode in self.modes if mode != function]
        elif function not in self.modes:
            self.modes = [function, *self.modes]
        self._show_modes()
        legacy.mirror(self._chain, self._plate, [function])
        return failure

    def _switch_modes(self, written: list[Function]) -> None:
        asked = [each for each in written if self._chain[each.model][each.enable]]
        newly = [each for each in asked if [each] != self.modes[-1:]]
        if len(newly) > 1:
            raise bad_value(f"{newly[0].name} and {newly[1].name} exclude each other.")
        kept = [mode for mode in self.modes if mode not in written or mode in asked]
        self.modes = [mode for mode in kept if mode not in newly] + newly
        self._show_modes()

    def _show_modes(self) -> None:
        for mode in f.REACTIVE:
            self._chain[mode.model][mode.enable] = [mode] == self.modes[-1:]

    def _check_setpoints(self, names: list[str]) -> None:
        block, plate = self._chain[704], self._plate
        limits = {
            "PFWInj.PF": (0.01, 1),
            "WMaxLimPct": (0, 100),
            "WSet": (0, 1000 * plate.rated_kva),
            "WSetPct": (0, 100),
            "VarSet": (-1000 * plate.rated_kva, 1000 * plate.rated_kva),
            "VarSetPct": (-100, 100),
            "VarSetPri": (curves.KEEP_P, curves.KEEP_Q),
        }
        for name in names:
            least, most = limits.get(name.replace("Rvrt", ""), (0, float("inf")))
            # A client knows the ratings only as the registers round them.
            allowance = 10.0 ** power_scale_factor(plate) if abs(most) > 100 else 0
            block.within(name, least and least - allowance, most + allowance)

    def _settings(self) -> list[Fields]:
        """One entry for each function that can differ from the plant's own."""
        chain, plate = self._chain, self._plate
        return [
            command_fields.reactive(chain, plate, self.modes[-1] if self.modes else None),
            command_fields.power_limit(chain, plate),
            command_fields.volt_watt(chain, plate),
            {"response_s": legacy.response_s(chain)},
            {"analog_ma": self.analog_ma},
            {"connected": bool(chain[123]["Conn"])},
        ]


def _own_modes(own: PlantCommand) -> list[Function]:
    ruling = next((name for name in REACTIVE_MODES if getattr(own, name)), None)
    return [f.BY_MODE.get(ruling, OWN_MODE)] if ruling else []
