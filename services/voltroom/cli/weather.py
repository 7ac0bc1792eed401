"""`voltroom weather`."""

import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from voltroom.cli.options import Json
from voltroom.cli.output import Output
from voltroom_simulator.base.errors import InputError

_PLOT_COLUMNS = 72
_PLOT_ROWS = 10
_TICK_COLUMNS = 12


def weather(
    file: Annotated[
        Path | None,
        Argument(metavar="[FILE]", help="A weather file. The Chiang Mai year if left out."),
    ] = None,
    day: Annotated[
        str | None, Option(metavar="YYYY-MM-DD", help="The day to show.  [default: first full one]")
    ] = None,
    tz: Annotated[str | None, Option(help="The zone of the day: Asia/Bangkok or UTC+7.")] = None,
    column: Annotated[str | None, Option(help="The irradiance column.")] = None,
    unit: Annotated[str | None, Option(help="W/m2, kW/m2, Wh/m2, kJ/m2, MJ/m2, J/cm2.")] = None,
    date_order: Annotated[
        str | None, Option(metavar="dmy|mdy|ymd", help="How to read a date such as 01/02/2024.")
    ] = None,
    stamps: Annotated[
        str | None, Option(metavar="start|middle|end", help="What a stamp marks of its interval.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show how a weather file is read, and plot one day."""
    from pydantic import ValidationError

    from voltroom_simulator.base.checked import describe
    from voltroom_simulator.readers.weather.settings import WeatherSettings
    from voltroom_simulator.weather.report import weather_report

    flags = {"day": day, "tz": tz, "column": column, "unit": unit, "stamps": stamps}
    try:
        settings = WeatherSettings.model_validate({"file": file, "date_order": date_order} | flags)
    except ValidationError as error:
        raise InputError("--" + describe(error).replace("date_order", "date-order")) from None
    report, w_m2 = weather_report(settings, _PLOT_COLUMNS)
    output = Output(as_json)
    rows = {
        key: f"{value:g}" if isinstance(value, float) else value for key, value in report.items()
    } | {"gaps": len(report["gaps"])}
    del rows["file"], rows["notes"]
    output.result(report, [report["file"], ""], rows.items())
    if not as_json:
        start, end = (datetime.fromisoformat(report[key]) for key in ("start", "end"))
        output.say(_plot(w_m2.round(3).tolist(), start, end))
    for note in report["notes"]:
        output.say(f"Note: {note}")


def _plot(w_m2: Sequence[float], start: datetime, end: datetime) -> str:
    has_blocks = "utf" in (sys.stdout.encoding or "").lower()
    eighths = " ▁▂▃▄▅▆▇█" if has_blocks else "  ...:::#"
    row_w_m2 = 10 * (int(max(w_m2) / _PLOT_ROWS / 10) + 1)
    lines = ["", " W/m2"]
    for row in reversed(range(_PLOT_ROWS)):
        heights = (round(8 * min(max(value / row_w_m2 - row, 0), 1)) for value in w_m2)
        bars = "".join(eighths[height] for height in heights)
        lines.append(f"{(row + 1) * row_w_m2:5} |{bars}".rstrip())
    lines.append("    0 +" + "-" * len(w_m2))
    ticks = (start + (end - start) * n / len(w_m2) for n in range(0, len(w_m2), _TICK_COLUMNS))
    lines.append(" " * 7 + "".join(f"{tick:%H:%M}".ljust(_TICK_COLUMNS) for tick in ticks).rstrip())
    return "\n".join(lines)
