"""The HTML report of how many generators a bus can take."""

import math
from pathlib import Path
from typing import Any

from voltroom_studies.reporting.report import COLOURS, Report, figure, label
from voltroom_studies.stability.operating_point import OperatingPoint
from voltroom_studies.stability.pages import LIMIT_LINE, Rows, add_rows, bars, report_on

_COLUMNS = {
    "bus": "Bus",
    "most_units": "Most units",
    "most_units_in_band": "In the band",
    "v_machine_pu": "V at the machine",
    "v_min_pu": "Lowest V",
    "slip": "Slip",
    "pqvsi": "PQVSI",
    "critical_branch": "On branch",
}
_PLOTS = {
    "v_machine_pu": "Voltage at the machine, pu",
    "v_min_pu": "Lowest voltage, pu",
    "q_kvar": "Reactive power injected, kvar",
    "pqvsi": "Worst PQVSI",
}


def write_machines(path: Path, point: OperatingPoint, result: dict[str, Any]) -> None:
    report, rows = report_on("Generators that a bus can take", point), result["buses"]
    load = f", with as much more load at bus {result['load_bus']}" if result["load_bus"] else ""
    report.text(
        f"{result['kind'].capitalize()} units of {result['unit_kw']:,g} kW are added one by one"
        f"{load}, until there is no steady state. The figures are those of the last that has one."
    )
    if capped := [row for row in rows if row["limit"] == "largest_size"]:
        report.text(f"{len(capped)} of the buses took all {result['most_units']} that were tried.")
    if len(rows) > 1:
        shown = {"most_units": "with a steady state", "most_units_in_band": "within the band"}
        report.plot(bars("Units", "bus", rows, shown))
    add_rows(report, _COLUMNS, rows, most=60)
    if solved := [row for row in rows if row["steps"]]:
        _add_growth(report, solved, point.model.band_pu[0])
    else:
        report.text("Not one unit has a steady state.")
    report.write(path)


def _add_growth(report: Report, solved: Rows, lowest_pu: float) -> None:
    every = math.ceil(len(solved) / len(COLOURS))  # so that each line has its own colour
    report.heading("Unit by unit")
    for key, title in _PLOTS.items():
        plot = figure("Units", title)
        for row in solved[::every]:
            x, y = ([step[name] for step in row["steps"]] for name in ("units", key))
            plot.add_scatter(x=x, y=y, name=f"bus {label(row['bus'])}")
        if key == "v_min_pu":
            plot.add_hline(lowest_pu, line=LIMIT_LINE, annotation_text="band")
        report.plot(plot.update_layout(showlegend=True, height=300))
