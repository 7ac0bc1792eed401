"""The commands that answer at once, with no network: `flow`, `weather` and `compare`."""

import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import voltroom
from voltroom.cli.options import Kv, ReportFile, ScenarioFile, ScenarioFlags
from voltroom.cli.output import Output, progress_bar
from voltroom_simulator.base.errors import InputError


def flow(
    feeder: Annotated[
        str, Argument(help="ieee33, das15, pea51, heavy33, tahsai34, or a feeder file.")
    ],
    load_scale: Annotated[float, Option(help="A factor on every load.")] = 1.0,
    source_pu: Annotated[
        float | None, Option(help="The source's voltage.  [default: the file's, or 1]")
    ] = None,
    kv: Kv = None,
    *,
    output: Output,
) -> None:
    """Solve one power flow."""
    result = voltroom.power_flow(feeder, load_scale, source_pu, kv)
    buses = result["buses"]
    header = ["bus", "v_pu", "angle_deg"]
    rows = [[bus["id"], f"{bus['v_pu']:.5f}", f"{bus['angle_deg']:z.4f}"] for bus in buses]
    if terminals := result.get("terminals"):
        header += ["terminal", "terminal_v_pu", "unbalance_pct"]
        for row, each in zip(rows, terminals, strict=True):
            unbalance = "" if each["unbalance_pct"] is None else f"{each['unbalance_pct']:.2f}"
            row += [each["between"], f"{each['v_pu']:.5f}", unbalance]
    output.result(result, header, rows)
    lowest = min((bus for bus in terminals or buses if bus["v_pu"]), key=lambda bus: bus["v_pu"])
    output.say(
        f"Losses {result['loss_kw']:.2f} kW and {result['loss_kvar']:.2f} kvar. "
        f"Lowest voltage {lowest['v_pu']:.5f} pu, at bus {lowest['id']}."
    )
    if taps := result["taps"]:
        output.say(f"Taps: {', '.join(f'{name} {tap:+d}' for name, tap in taps.items())}.")
    output.notes(result["notes"])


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
    *,
    output: Output,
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
    rows = {
        key: f"{value:g}" if isinstance(value, float) else value for key, value in report.items()
    } | {"gaps": len(report["gaps"])}
    del rows["file"], rows["notes"]
    output.result(report, [report["file"], ""], rows.items())
    if not output.as_json:
        start, end = (datetime.fromisoformat(report[key]) for key in ("start", "end"))
        output.say(_plot(w_m2.round(3).tolist(), start, end))
    output.notes(report["notes"])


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


def compare(
    scenario: ScenarioFile = None,
    *,
    controllers: Annotated[
        str, Option(metavar="A,B", help="Names, or module:Class for your own, with commas between.")
    ] = "none,ieee1547,optimal",
    report: ReportFile = Path("compare.html"),
    overrides: ScenarioFlags,
    output: Output,
) -> None:
    """Play the same day under each controller, with no network."""
    from voltroom_studies.comparison.verdicts import comparison_rows

    names = [name.strip() for name in controllers.split(",") if name.strip()]
    if not names:
        raise InputError("--controllers names none. Write it as: --controllers none,optimal")
    with progress_bar() as show:
        played = voltroom.load_scenario(scenario, overrides)
        summaries = voltroom.compare(played, names, show, output.say, report)
    output.result(summaries, ["", *summaries], comparison_rows(played.expect, summaries))
    output.say(f"Report: {report}")
