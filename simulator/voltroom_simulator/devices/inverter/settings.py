"""A scenario's `[inverters]` table: how real inverters differ from the ideal one."""

from typing import Annotated, Any, Literal

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator

from voltroom_simulator.base.checked import Checked, NonNegative, Number
from voltroom_simulator.model.curve_limits import CurveLimits, limits_by_name
from voltroom_simulator.model.modbus_unit import PlantModbus

MAX_DELAY_S = 60.0
"""A judgement. Real inverters take up to a few seconds, and a plant controller some more."""


class InverterSettings(Checked):
    """Defaults for every plant. The same keys in a `[[pv]]` override them.

    A key that is None in both leaves the inverter ideal in that respect.
    """

    delay_s: Annotated[NonNegative, Field(le=MAX_DELAY_S)] | None = None
    sub_step_s: Annotated[Number, Field(ge=0.001, le=1)] | None = None  # the longest
    v_sensor_gain: Annotated[Number, Field(ge=0.8, le=1.2)] | None = None
    curve_limits: CurveLimits | Literal["none"] | None = None
    modbus: PlantModbus | None = None
    reports_available: Annotated[bool, Field(strict=True)] | None = None

    @field_validator("curve_limits", mode="wrap")
    @classmethod
    def _read_limits(cls, given: Any, _: ValidatorFunctionWrapHandler) -> Any:
        """The union is resolved here, so that an error names the key and not each alternative."""
        given = limits_by_name(given)
        return given if given in (None, "none") else CurveLimits.model_validate(given)

    @property
    def limits(self) -> CurveLimits | None:
        """The limits on its curves, or None if it accepts any."""
        return self.curve_limits if isinstance(self.curve_limits, CurveLimits) else None

    def defaults_for(self, plant: "InverterSettings") -> dict[str, Any]:
        """The values of this table for the keys that the plant leaves out."""
        given = ((key, value) for key, value in self if value is not None)
        defaults = {key: value for key, value in given if getattr(plant, key) is None}
        if self.modbus and plant.modbus:
            own = plant.modbus.model_dump(exclude_unset=True)
            defaults["modbus"] = self.modbus.model_copy(update=own)
        return defaults
