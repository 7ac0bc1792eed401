"""A scenario's `[load]` table."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationInfo, WrapValidator

from voltroom_simulator.base.checked import Checked, Id, NonNegative, Number, resolve_user_path
from voltroom_simulator.base.errors import suggestion
from voltroom_simulator.base.table_settings import ProfileSettings, profile_table
from voltroom_simulator.devices.load.demand import CONSTANT_POWER, Zip
from voltroom_simulator.network.load_shapes import MODEL_PROFILE
from voltroom_simulator.readers.load.shapes import SHAPE_NAMES

PROFILE_NAMES = (*SHAPE_NAMES, MODEL_PROFILE)


class ExtraLoad(Checked):
    """A load that is added to the feeder's own at a bus, and is scaled and shaped with it."""

    bus: Id
    kw: Annotated[Number, Field(ge=-1e7, le=1e7)] = 0.0
    kvar: Annotated[Number, Field(ge=-1e7, le=1e7)] = 0.0


def _shape_or_record(profile: Any, _: Any, info: ValidationInfo) -> str | ProfileSettings:
    """Return a built-in shape's name as it is, and resolve any other text as a file's path."""
    if not isinstance(profile, str | Path):
        return profile_table(profile, info)
    if profile in PROFILE_NAMES:
        return str(profile)
    path = resolve_user_path(Path(profile), info)
    if not path.exists() and not path.suffix:
        hint = suggestion(str(profile), PROFILE_NAMES)
        raise ValueError(f'"{profile}" is neither a built-in shape nor a file. {hint}')
    return str(path)


class LoadSettings(Checked):
    """How the feeder's nominal load is scaled, shaped in time, and depends on the voltage."""

    scale: Annotated[NonNegative, Field(le=1e6)] = 1.0
    profile: Annotated[str | ProfileSettings, WrapValidator(_shape_or_record)] = "constant"
    noise: Annotated[NonNegative, Field(le=100)] = 0.0  # β, in √(MW/h)
    zip: Zip = CONSTANT_POWER
    zip_q: Zip | None = None  # as `zip`, unless given
    extra: tuple[ExtraLoad, ...] = ()
