"""What `study hosting` can be asked."""

from typing import Annotated

from pydantic import Field

from voltroom_simulator.base.checked import NonNegative, Number, Positive
from voltroom_studies.planning.hosting.modes import MODES, Mode
from voltroom_studies.planning.options import Options, Several, Step


class HostingOptions(Options):
    modes: Annotated[Several[Mode], Field(min_length=1)] = MODES
    power_factor: Annotated[Number, Field(ge=0.5, le=1)] = 0.95
    max_loading_pct: Positive = 80.0
    # Without it, a mode could "host" any amount by curtailing it or by burning it in the lines.
    max_waste_pct: Annotated[NonNegative, Field(le=100)] = 10.0
    step_s: Step = 900.0
