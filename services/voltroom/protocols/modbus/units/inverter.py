"""One simulated plant as a SunSpec device.

Measurements are put in registers only when a client reads them. A write becomes a command for the
plant, or a change to its protection settings.
"""

import math
from collections.abc import Callable
from functools import cache

from pydantic import ValidationError

from voltroom.protocols.modbus.server.requests import bad_function, bad_value
from voltroom.protocols.modbus.sunspec import functions as f
from voltroom.protocols.modbus.sunspec.block import BadSettingError, Block, Layout, published_layout
from voltroom.protocols.modbus.sunspec.feeder_map import PLANTS_PER_PORT
from voltroom.protocols.modbus.sunspec.functions import Function, nameplate_of
from voltroom.protocols.modbus.units import controls, legacy, protection, readings
from voltroom.protocols.modbus.units.chain import Chain
from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.checked import describe
from voltroom_simulator.model.control_sources import MODBUS
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.protection_settings import ProtectionSettings
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_simulator.simulation import Simulation

_PROTECTION_MODELS = (703, 707, 708, 709, 710, 711)


@cache
def inverter_layouts() -> list[Layout]:
    """The models that an inverter serves, in the order of their addresses.

    Model 103 follows the common model, since many older controllers look for it only there.
    """
    counts = {
        **dict.fromkeys((705, 706, 712), (controls.CURVES, controls.POINTS)),
        **dict.fromkeys(range(707, 712), (protection.CURVES, protection.POINTS)),
        **dict.fromkeys((126, 132), (legacy.CURVES,)),
    }
    order = (1, 103, 120, 121, 122, 123, 126, 132, *range(701, 713))
    return [published_layout(model_id, *counts.get(model_id, ())) for model_id in order]


def _is_fixed(model_id: int, name: str) -> bool:
    """Whether a point is read-only here although SunSpec defines it as writable."""
    return model_id in (1, 121, 702) or name.startswith(("Crv[1].", "Ctl[1].", "WRmpRef"))


class InverterUnit:
    """The registers of plant `k`, and the reversion timers of its functions."""

    def __init__(
        self, simulation: Simulation, k: int, summed_kw: FloatArray, report: Callable[[Event], None]
    ) -> None:
        """`summed_kw` is each plant's power summed over the steps. The caller updates it."""
        self._simulation, self._k, self._summed_kw, self._report = simulation, k, summed_kw, report
        model, plants = simulation.model, simulation.plants
        self.plant_id, nominal_hz = model.plants.ids[k], simulation.scenario.frequency_hz
        self._nameplate = nameplate = nameplate_of(model, k)
        self.chain = chain = Chain(inverter_layouts())
        unit_id = k % PLANTS_PER_PORT + 1
        readings.store_identity(chain[1], "Simulated inverter", self.plant_id, unit_id)
        readings.store_ratings(chain, nameplate, nominal_hz)
        self._settings, self._revision = plants.protection_settings(k), plants.revision
        self._protection = protection.Protection(chain, nameplate, nominal_hz, self._settings)
        self._controls = controls.Controls(chain, nameplate, plants.own(k))
        if simulation.scenario.pv[k].sma:
            self._controls.omit_own_reactive_mode()
        chain.seal(_is_fixed)
        self.deadlines_s: dict[Function, float] = {}  # in simulated time
        self._measurements = [(chain[n], store) for n, store in readings.MEASUREMENT_MODELS.items()]
        self._refreshed_steps: dict[Block, int] = {}

    def read(self, address: int, count: int) -> bytes:
        step = self._simulation.state.step
        for block, store in self._measurements:
            is_requested = block.address - count < address < block.end
            if is_requested and self._refreshed_steps.get(block) != step:
                summed_kw = float(self._summed_kw[self._k])
                store(
                    block, readings.Reading(self._simulation, self._k, self._nameplate, summed_kw)
                )
                self._refreshed_steps[block] = step
        self._refresh_protection()
        return self.chain.read(address, count)

    def write(self, address: int, data: bytes) -> None:
        """Apply a client's write. If it is refused, every register is put back."""
        self._refresh_protection()
        image, modes = bytes(self.chain.image), self._controls.modes
        try:
            block, names = self.chain.write(address, data)
            if not self._simulation.model.plants.controlled[self._k]:
                raise bad_function(f"{self.plant_id} has controlled = false.")
            written = f.functions_written(block.layout.id, names)
            settings, failure = self._apply_write(block, names, written)
            command = self._controls.command() if written else None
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
            self._store_time_left(function)
        self._configure_plant(settings, failure)
        if written:
            self._command_plant(command)

    def set_analog(self, analog_ma: float | None) -> None:
        """Set the plant's 4–20 mA input, or with None disconnect it."""
        self._controls.analog_ma = analog_ma
        self._command_plant(self._controls.command())

    def run_timers(self) -> None:
        """Revert each function whose timer would run out during the next step."""
        next_step_ends_s = self._elapsed_s + (1 - 1e-6) * self._simulation.scenario.step_s
        for function, deadline_s in list(self.deadlines_s.items()):
            if deadline_s < next_step_ends_s:
                del self.deadlines_s[function]
                if function == f.DROOP:
                    settings, failure = self._protection.revert_droop()
                else:
                    settings, failure = ProtectionSettings(), self._controls.revert(function)
                message = f"{self.plant_id}: the reversion timer of {function.name} ran out."
                self._report(Event("modbus_reverted", "warning", message, {"plant": self.plant_id}))
                self._configure_plant(settings, failure)
                self._command_plant(self._controls.command())
            self._store_time_left(function)

    @property
    def _elapsed_s(self) -> float:
        return self._simulation.state.step * self._simulation.scenario.step_s

    def _apply_write(
        self, block: Block, names: list[str], written: list[Function]
    ) -> tuple[ProtectionSettings, str | None]:
        """Returns the protection settings that changed, and why a curve was not adopted."""
        if block.layout.id in _PROTECTION_MODELS:
            if "RvrtTms" in names and block.get("RvrtTms") is None:
                raise BadSettingError('RvrtTms cannot be "not implemented".')
            return self._protection.apply_write(block, names, self._settings)
        settings = ProtectionSettings()
        if block.layout.id == 704 and {*names} & {*protection.RAMP_POINTS}:
            settings = self._protection.ramp(names, self._settings)
        return settings, self._controls.apply_write(block, names, written)

    def _configure_plant(self, settings: ProtectionSettings, failure: str | None) -> None:
        """Pass on changed protection settings, and report a curve that was not adopted."""
        if settings.has_protection_settings:
            self._simulation.plants.configure(self._k, settings)
            self._settings = self._simulation.plants.protection_settings(self._k)
        if failure:
            message = f"{self.plant_id}: {failure}"
            self._report(Event("modbus_curve_failed", "warning", message, {"plant": self.plant_id}))

    def _command_plant(self, command: PlantCommand | None) -> None:
        # The command expires with its first timer, in case a bad link loses what follows it.
        deadline_s = min(self.deadlines_s.values(), default=math.inf)
        valid_s = max(deadline_s - self._elapsed_s, self._simulation.scenario.step_s)
        self._simulation.command(self.plant_id, command, MODBUS, valid_s)

    def _store_time_left(self, function: Function) -> None:
        if function != f.CONNECTION:
            left_s = max(self.deadlines_s.get(function, 0.0) - self._elapsed_s, 0.0)
            self.chain[function.model][f"{function.stem}RvrtRem"] = math.ceil(left_s - 1e-6)

    def _refresh_protection(self) -> None:
        """Update the protection registers if another control source has changed the settings."""
        plants = self._simulation.plants
        if plants.revision != self._revision:
            self._revision = plants.revision
            if (settings := plants.protection_settings(self._k)) != self._settings:
                self._settings = settings
                self._protection.store(settings)
