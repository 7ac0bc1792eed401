"""A scenario's `[stability]` table."""

from typing import Annotated

from pydantic import Field

from voltroom_simulator.base.checked import Checked, NonNegative, Number


class StabilitySettings(Checked):
    """Alarm limits on the stability figures, and how often the load margin is found.

    The default limits are judgements, meant to warn well before collapse. No standard gives them.
    """

    enabled: Annotated[bool, Field(strict=True)] = True
    index_limit: Annotated[Number, Field(gt=0, le=1)] = 0.5  # on PQVSI
    vsi_limit: Annotated[Number, Field(ge=0, le=1)] = 0.4
    margin_limit_pct: Annotated[NonNegative, Field(le=1e6)] = 20.0
    margin_interval_s: NonNegative = 60.0
