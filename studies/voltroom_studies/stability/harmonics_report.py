"""The HTML report of a harmonic study."""

from pathlib import Path
from typing import Any

import plotly.graph_objects as go

from voltroom_studies.reporting.report import Report, figure, label
from voltroom_studies.stability.operating_point import OperatingPoint
from voltroom_studies.stability.pages import LIMIT_LINE, Rows, add_rows, bars, report_on

_PLANT_COLUMNS = {"plant": "Plant", "current_pct": "Total, %", "share_of_limit": "Share of limit"}


def write_harmonics(path: Path, point: OperatingPoint, result: dict[str, Any]) -> None:
    report, settings = report_on("Harmonics", point), result["settings"]
    adding = "in phase" if settings["summation"] == "in-phase" else "as in IEC 61000-3-6"
    report.text(
        f"The supply has {settings['short_circuit_mva']:g} MVA of short-circuit power, "
        f"{settings['background_pct']:g} % of the load is {settings['background_spectrum']} "
        f"converters, and sources add {adding}."
    )
    report.heading("Voltage")
    limit_pct = settings["thd_limit_pct"]
    report.text(
        f"THD is highest at bus {result['worst_bus']}: {result['thd_pct']:.2f} %. Buses above the "
        f"limit of {limit_pct:g} %: {result['buses_over_limit']}."
    )
    plot = bars("Voltage THD, %", "bus", result["buses"][:60], {"thd_pct": "THD"})
    report.plot(plot.add_hline(limit_pct, line=LIMIT_LINE, annotation_text="limit"))
    shown = {result["worst_bus"], *(scan["bus"] for scan in result["scans"])}
    rows = [row for row in result["buses"] if row["bus"] in shown]
    report.plot(_spectra("Voltage, % of the fundamental", result, "bus", "v_pct", rows))
    if result["plants"]:
        _add_currents(report, result)
    _add_scans(report, result)
    report.write(path)


def _add_currents(report: Report, result: dict[str, Any]) -> None:
    report.heading("Plants' currents")
    report.text(
        f"IEC 61727 limits each order, and the total to {result['current_limit_pct']:g} % of the "
        f"rated current. Plants that fail: {result['plants_over_limit']}."
    )
    plot = _spectra("Current, % of rated", result, "plant", "i_pct", result["plants"][:3])
    dashes = {"symbol": "line-ew", "size": 16, "line": {"width": 2, "color": LIMIT_LINE["color"]}}
    limits = {"x": result["orders"], "y": result["order_limits_pct"]}
    report.plot(plot.add_scatter(**limits, name="limit", mode="markers", marker=dashes))
    add_rows(report, _PLANT_COLUMNS, result["plants"])


def _add_scans(report: Report, result: dict[str, Any]) -> None:
    report.heading("Impedance scan")
    report.text(
        "A peak is a parallel resonance. The step at order 20 is the loads' model changing."
    )
    plot, rows = figure("Harmonic order", "Impedance, Ω"), []
    for scan in result["scans"]:
        plot.add_scatter(x=result["scan_orders"], y=scan["z_ohm"], name=f"bus {label(scan['bus'])}")
        rows += [[scan["bus"], f"{p['order']:.2f}", p["z_ohm"]] for p in scan["resonances"]]
    report.plot(plot.update_layout(showlegend=True))
    if rows:
        report.table(["Resonance at bus", "Order", "Ω"], rows)
    else:
        report.text("There is no resonance up to order 33.")


def _spectra(title: str, result: dict[str, Any], key: str, column: str, rows: Rows) -> go.Figure:
    plot = figure("Harmonic order", title)
    for row in rows:
        plot.add_bar(x=result["orders"], y=row[column], name=f"{key} {label(row[key])}")
    return plot.update_layout(showlegend=True).update_xaxes(tick0=3, dtick=2)
