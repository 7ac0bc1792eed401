"""One plant as a SunSpec device. Measurements are put in registers only when someone reads them."""

import math
from collections.abc import Callable
from functools import cache

from pydantic import ValidationError

from voltroom.protocols.modbus.server.requests import ExceptionCode, RefusalError
from voltroom.protocols.modbus.sunspec import functions as f
from voltroom.protocols.modbus.sunspec.block import BadSettingError, Block
from voltroom.protocols.modbus.sunspec.functions import Function
from voltroom.protocols.modbus.sunspec.layout import Layout, published_layout
from voltroom.protocols.modbus.sunspec.nameplate import nameplate_of
from voltroom.protocols.modbus.units import controls, legacy, own_settings, protection, readings
from voltroom.protocols.modbus.units.chain import Chain, bad_value
from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.checked import describe
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.protection_settings import ProtectionSettings
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_simulator.simulation import Simulation

_STANDING_MODELS = (703, 707, 708, 709, 710, 711)


@cache
def inverter_layouts() -> list[Layout]:
    """Model 103 comes first, since many older controllers look for it only there."""
    counts = {
        **dict.fromkeys((705, 706, 712), (own_settings.CURVES, own_settings.POINTS)),
        **dict.fromkeys(range(707, 712), (protection.CURVES, protection.POINTS)),
        **dict.fromkeys((126, 132), (legacy.CURVES,)),
    }
    order = (1, 103, 120, 121, 122, 123, 126, 132, *range(701, 713))
    return [published_layout(model_id, *counts.get(model_id, ())) for model_id in order]


def _is_fixed(model_id: int, name: str) -> bool:
    return model_id in (1, 121, 702) or name.startswith(("Crv[1].", "Ctl[1].", "WRmpRef"))


class InverterUnit:
    def __init__(
        self,
        simulation: Simulation,
        k: int,
        unit_id: int,
        summed_kw: FloatArray,
        report: Callable[[Event], None],
    ) -> None:
        """`summed_kw` is each plant's power summed over the steps, which the caller keeps up."""
        self._simulation, self._k, self._summed_kw, self._report = simulation, k, summed_kw, report
        model, fleet = simulation.model, simulation.fleet
        self.plant_id, nominal_hz = model.plants.ids[k], simulation.scenario.frequency_hz
        self._plate = plate = nameplate_of(model, k)
        self.chain = chain = Chain(inverter_layouts())
        readings.identify(chain[1], "Simulated inverter", self.plant_id, unit_id)
        readings.show_ratings(chain, plate, nominal_hz)
        self._standing, self._revision = fleet.standing(k), fleet.revision
        self._protection = protection.Protection(chain, plate, nominal_hz, self._standing)
        self._controls = controls.Controls(chain, plate, fleet.own(k))
        if simulation.scenario.pv[k].sma:
            self._controls.leave_mode_to_the_plant()
        chain.seal(_is_fixed)
        self.command: PlantCommand | None = None
        self.deadlines_s: dict[Function, float] = {}  # in simulated time
        self._measuring = [(chain[model_id], show) for model_id, show in readings.SHOW.items()]
        self._shown_steps: dict[Block, int] = {}

    def read(self, address: int, count: int) -> bytes:
        step = self._simulation.state.step
        for block, show in self._measuring:
            is_asked = (
                address < block.address + block.layout.size and block.address < address + count
            )
            if is_asked and self._shown_steps.get(block) != step:
                show(block, self._reading(), self._plate)
                self._shown_steps[block] = step
        self._show_standing()
        return self.chain.read(address, count)

    def write(self, address: int, data: bytes) -> None:
        self._show_standing()
        image, modes = bytes(self.chain.image), self._controls.modes
        try:
            block, names = self.chain.store(address, data)
            if not self._simulation.model.plants.controlled[self._k]:
                reason = f"{self.plant_id} has controlled = false."
                raise RefusalError(ExceptionCode.ILLEGAL_FUNCTION, reason)
            written = f.functions_written(block.layout.id, names)
            standing, failure = self._take(block, names, written)
            command = self._controls.command() if written else self.command
        except Exception as error:
            self.chain.image[:], self._controls.modes = image, modes
            if isinstance(error, BadSettingError | ValidationError):
                reason = describe(error) if isinstance(error, ValidationError) else str(error)
                raise bad_value(f"model {block.layout.id}: {reason}") from None
            raise
        for function in written:
            self.deadlines_s.pop(function, None)
            if timeout_s := self.chain[function.model][function.timer]:
                self.deadlines_s[function] = self._elapsed_s + timeout_s
            self._show_time_left(function)
        self._obey(command, standing, failure, renews=bool(written))

    def set_analog(self, analog_ma: float | None) -> None:
        self._controls.analog_ma = analog_ma
        self._obey(self._controls.command(), ProtectionSettings(), None, renews=True)

    def run_timers(self) -> None:
        """Call after each step. A function reverts before the first step that it cannot see out."""
        next_step_ends_s = self._elapsed_s + (1 - 1e-6) * self._simulation.scenario.step_s
        for function, deadline_s in list(self.deadlines_s.items()):
            if deadline_s < next_step_ends_s:
                del self.deadlines_s[function]
                if function == f.DROOP:
                    standing, failure = self._protection.revert_droop()
                else:
                    standing, failure = ProtectionSettings(), self._controls.revert(function)
                message = f"{self.plant_id}: the reversion timer of {function.name} ran out."
                self._report(Event("modbus_reverted", "warning", message, {"plant": self.plant_id}))
                self._obey(self._controls.command(), standing, failure, renews=True)
            self._show_time_left(function)

    @property
    def _elapsed_s(self) -> float:
        return self._simulation.state.step * self._simulation.scenario.step_s

    def _take(
        self, block: Block, names: list[str], written: list[Function]
    ) -> tuple[ProtectionSettings, str | None]:
        if block.layout.id in _STANDING_MODELS:
            if "RvrtTms" in names and block.get("RvrtTms") is None:
                raise BadSettingError('RvrtTms cannot be "not implemented".')
            return self._protection.take(block, names, self._standing)
        standing = ProtectionSettings()
        if block.layout.id == 704 and {*names} & {*protection.RAMP_POINTS}:
            standing, _ = self._protection.take(block, names, self._standing)
        return standing, self._controls.take(block, names, written)

    def _obey(
        self,
        command: PlantCommand | None,
        standing: ProtectionSettings,
        failure: str | None,
        renews: bool,
    ) -> None:
        simulation, details = self._simulation, {"plant": self.plant_id}
        if standing.has_protection_settings:
            simulation.configure(self.plant_id, standing)
            self._standing = simulation.fleet.standing(self._k)
        if renews:
            # The command expires with its first timer, in case a bad link loses what follows it.
            deadline_s = min(self.deadlines_s.values(), default=math.inf)
            valid_s = max(deadline_s - self._elapsed_s, simulation.scenario.step_s)
            simulation.command(self.plant_id, command, "modbus", valid_s)
            self.command = command
        if failure:
            message = f"{self.plant_id}: {failure}"
            self._report(Event("modbus_curve_failed", "warning", message, details))

    def _show_time_left(self, function: Function) -> None:
        if function != f.CONNECTION:
            left_s = max(self.deadlines_s.get(function, 0.0) - self._elapsed_s, 0.0)
            self.chain[function.model][f"{function.stem}RvrtRem"] = math.ceil(left_s - 1e-6)

    def _show_standing(self) -> None:
        """Others can change these settings too."""
        fleet = self._simulation.fleet
        if fleet.revision != self._revision:
            self._revision = fleet.revision
            if (standing := fleet.standing(self._k)) != self._standing:
                self._standing = standing
                self._protection.show(standing)

    def _reading(self) -> readings.Reading:
        state, k = self._simulation.reported, self._k
        return readings.Reading(
            state.time,
            float(state.p_kw[k]),
            float(state.q_kvar[k]),
            float(state.available_kw[k]),
            float(state.terminal_v_pu[k]),
            state.frequency_hz,
            state.temp_air_c,
            float(self._summed_kw[k]) * self._simulation.scenario.step_s / 3600,
            state.status[k],
            self._simulation.fleet.in_force(k),
        )
