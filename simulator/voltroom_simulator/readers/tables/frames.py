"""A pandas object as rows of text, so that it is read exactly as a file is."""

from datetime import tzinfo
from typing import Any

import numpy as np

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.table_settings import Frame
from voltroom_simulator.readers.tables.rows import Blocks
from voltroom_simulator.readers.tables.zones import fixed_zone, parse_zone

_BLOCK_ROWS = 20_000


def frame_blocks(frame: Frame) -> Blocks:
    """Yield a header and the rows. An index is a column too, unless it only counts the rows."""
    import pandas as pd

    data = frame.data
    if data.empty:
        raise InputError(f"{frame.name} is empty.")
    levels = [data.index.get_level_values(n) for n in range(data.index.nlevels)]
    columns = [(level.name or "time", level) for level in levels if _is_a_column(level)]
    columns += [(name, pd.Index(data.iloc[:, n])) for n, name in enumerate(data.columns)]
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n, _ in columns]
    rows = [["values" if name == "0" and len(data.columns) == 1 else name for name in names]]
    for first in range(0, len(data), _BLOCK_ROWS):
        cells = (_as_text(values[first : first + _BLOCK_ROWS]) for _, values in columns)
        yield [*rows, *map(list, zip(*cells, strict=True))]
        rows = []


def _is_a_column(level: Any) -> bool:
    return level.name is not None or level.dtype.kind not in "iu"


def _as_text(values: Any) -> list[str]:
    if hasattr(values, "to_timestamp"):  # periods
        values = values.to_timestamp()
    if values.dtype.kind == "M":
        is_aware = values.tz is not None
        times = (values.tz_convert(None) if is_aware else values).to_numpy()
        text = np.datetime_as_string(times, "ms", "UTC" if is_aware else "naive")
    elif values.dtype.kind == "m":
        times = np.datetime64(0, "ms") + values.to_numpy()
        text = np.array([time[11:] for time in np.datetime_as_string(times, "ms")])
    else:
        text = np.array([str(value) for value in values.tolist()])
    cells: list[str] = np.where(values.isna(), "nan", text).tolist()
    return cells


def frame_zone(frame: Frame) -> tzinfo | None:
    """Return the zone of the index, or else of a column of times."""
    data = frame.data
    for dtype in (data.index.dtype, *data.dtypes):
        if zone := getattr(dtype, "tz", None):
            if (offset := zone.utcoffset(None)) is not None:
                return fixed_zone(offset.total_seconds() / 3600)
            # dateutil names a zone by its file, and pytz's objects need their own arithmetic.
            return parse_zone(str(zone).rpartition("zoneinfo/")[2].removesuffix("')"))
    return None
