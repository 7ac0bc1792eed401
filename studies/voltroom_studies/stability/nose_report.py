"""The HTML report of a stability study."""

from pathlib import Path
from typing import Any

import plotly.graph_objects as go

from voltroom_studies.reporting.report import figure, label
from voltroom_studies.stability.operating_point import OperatingPoint
from voltroom_studies.stability.pages import add_rows, bars, report_on

_BUS_COLUMNS = {
    "bus": "Bus",
    "v_pu": "V, pu",
    "vsi": "VSI",
    "nose_v_pu": "V at the nose",
    "nose_vsi": "VSI at the nose",
    "nose_participation": "Participation at the nose",
}
_BRANCH_COLUMNS = {"branch": "Branch", "pqvsi": "PQVSI", "fvsi": "FVSI", "lqp": "LQP"}
_BRANCH_COLUMNS |= {"lmn": "Lmn", "vcpi": "VCPI", "nose_pqvsi": "PQVSI at the nose"}


def write_stability(path: Path, point: OperatingPoint, result: dict[str, Any]) -> None:
    report = report_on("Voltage stability", point)
    report.text(
        f"The feeder collapses at {result['collapse_load_scale']:.3f} times this load, "
        f"{result['collapse_load_kw']:,.0f} kW. Its weakest bus is {result['weakest_bus']}."
    )
    report.heading("P-V curves")
    report.text("All loads grow together at constant power. Below the nose no point is stable.")
    if any(machine.kind == "induction" for machine in point.model.machines):
        report.text("A lower branch that rises again has an induction machine past its pull-out.")
    report.plot(_pv_curves(result))
    if traced := [each for each in result["qv_curves"] if each["v_pu"]]:
        report.heading("Q-V curves")
        report.text("One bus draws more reactive power, and everything else is held.")
        plot = figure("Extra reactive power drawn at the bus, kvar", "Voltage, pu")
        for each in traced:
            name = f"bus {label(each['bus'])}: {each['margin_kvar']:,.0f} kvar to spare"
            plot.add_scatter(x=each["drawn_kvar"], y=each["v_pu"], name=name, mode="lines")
        report.plot(plot.update_layout(showlegend=True))
    report.heading("Weak buses")
    report.text("Ranked by VSI at the nose. VSI is 1 with no load, and falls towards 0.")
    add_rows(report, _BUS_COLUMNS, result["ranking"])
    report.heading("Modal analysis")
    report.text("The least eigenvalue of the reduced Jacobian ∂Q/∂V falls to 0 at the nose.")
    least = [result[f"{where}eigenvalue_kvar_per_pu"] for where in ("", "nose_")]
    report.table(["", "At this load", "At the nose"], [["Least eigenvalue, kvar per pu", *least]])
    largest = sorted(result["ranking"], key=lambda row: -(row["nose_participation"] or 0))[:30]
    shown = {"participation": "at this load", "nose_participation": "at the nose"}
    report.plot(bars("Participation factor", "bus", largest, shown))
    report.heading("Branches")
    report.text("Each index is 1 where a branch alone would collapse. A dash is not defined.")
    add_rows(report, _BRANCH_COLUMNS, result["branches"])
    report.write(path)


def _pv_curves(result: dict[str, Any]) -> go.Figure:
    plot, curves = figure("Load, as a multiple of the present", "Voltage, pu"), result["pv_curves"]
    for bus, v_pu in curves["v_pu"].items():
        plot.add_scatter(x=curves["load_scale"], y=v_pu, name=f"bus {label(bus)}", mode="lines")
    for scale, text in ((1, "now"), (result["collapse_load_scale"], "nose")):
        plot.add_vline(scale, line={"dash": "dash", "width": 1}, annotation_text=text)
    return plot.update_layout(showlegend=True)
