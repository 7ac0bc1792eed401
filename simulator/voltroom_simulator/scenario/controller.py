"""A scenario's `[controller]` table. It reaches the controller in the model message."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from voltroom_simulator.base.checked import Checked, Positive
from voltroom_simulator.scenario.fixed_curves import FixedCurves, preset_or_file


class ControllerSettings(Checked):
    name: str = "optimal"
    objective: Literal["energy", "deviation"] = "energy"
    curtailment: Literal["least", "fair"] = "least"
    measurements: Literal["all", "terminals"] = "all"
    zones: Annotated[int, Field(strict=True, ge=1, le=1000)] = 48  # the most in the QP
    curves: Annotated[FixedCurves | None, BeforeValidator(preset_or_file)] = None
    inverter_delay_s: Annotated[Positive, Field(le=60)] = 1.0  # from its voltage to its output
