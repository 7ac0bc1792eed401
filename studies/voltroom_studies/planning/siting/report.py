"""The HTML report of `study site`."""

from itertools import groupby
from typing import Any

from plotly.graph_objects import Figure

from voltroom_studies.planning.siting.options import MEASURES
from voltroom_studies.planning.siting.sweep import are_unequal, mode_in_words
from voltroom_studies.reporting.report import COLOURS, DASHED, Report, column, figure, label
from voltroom_studies.reporting.results import Row, Rows

_TITLES = {"v_rms_deviation_pu": "RMS deviation from 1 pu", "pqvsi": "Worst PQVSI", "moi": "MOI"}
_MAX_BARS, _MAX_ROWS = 60, 20
"""Choices of presentation: as many as can be read on a page. The result has more."""


def siting_report(name: str, result: Row, singles: Rows) -> Report:
    key = MEASURES[result["by"]]
    measure = _TITLES[key]
    report = Report(f"Where to put PV on {name}", result["conclusion"])
    report.text(f"Weather: {result['weather']}.")
    report.section("Each bus")
    if result["by"] == "vsi":
        scale = result["collapse_load_scale"]
        report.text(f"The feeder collapses at {scale:.3f} times its load. The weakest come first.")
        report.plot(_bars(result["ranking"], "vsi", "Bus VSI near collapse", None))
    else:
        report.text("One plant, the best for that bus. Less is better; the line is with no new PV.")
        report.plot(_bars(singles, key, measure, result["without_pv"][key]))
    report.section("Ranking")
    _table(report, result["ranking"][:_MAX_ROWS], key, measure)
    sweep = result["sweep"]
    if any(map(are_unequal, sweep)):
        report.section(f"Sizes and modes at {', '.join(sweep[0]['buses'])}")
        best_first = sorted(sweep, key=lambda row: (bool(row["limit"]), row[key] or 0))
        _table(report, sweep := best_first[:_MAX_ROWS], key, measure)
    elif len(sweep) > 1:
        report.section(f"Size and mode at {', '.join(sweep[0]['buses'])}")
        report.text("A cross marks a plant that breaks a limit.")
        report.plot(_curves(sweep, key, measure))
    if len(result["by_plants"]) > 1:
        report.section("What splitting the plant gains")
        _table(report, result["by_plants"], key, measure)
    report.section("Cost and payback")
    header = ["Mode", "Size, kW", "Inverters, kVA", "Cost", "Revenue a year", "Payback, years"]
    report.table(header, map(_payback_row, sweep))
    report.table(["Price", ""], [[price, f"{each:,g}"] for price, each in result["prices"].items()])
    report.text(*result["notes"])
    return report


def _payback_row(row: Row) -> list[Any]:
    money = f"{row['cost']:,.0f}", f"{row['revenue_per_year']:,.0f}"
    return [mode_in_words(row), row["size_kw"], row["rated_kva"], *money, row["payback_years"]]


def _table(report: Report, rows: Rows, key: str, measure: str) -> None:
    shown = ("size_kw", key, "loss_kw", "v_min_pu", "v_max_pu", "limit")
    report.table(
        ["Buses", "Mode", "Size, kW", measure, "Loss, kW", "Lowest pu", "Highest pu", "Breaks"],
        [[", ".join(row["buses"]), mode_in_words(row), *map(row.get, shown)] for row in rows],
    )


def _bars(rows: Rows, key: str, measure: str, without_pv: float | None) -> Figure:
    plot, rows = figure("Bus", measure, barmode="overlay"), rows[:_MAX_BARS]
    for name, colour, breaks in (("within limits", 0, False), ("breaks a limit", 5, True)):
        group = [row for row in rows if bool(row["limit"]) == breaks]
        buses = [label(row["bus"]) for row in group]
        plot.add_bar(x=buses, y=column(group, key), name=name, marker_color=COLOURS[colour])
    if without_pv is not None:
        plot.add_hline(without_pv, line=DASHED)
    order = [label(row["bus"]) for row in rows]
    return plot.update_xaxes(type="category", categoryarray=order)


def _curves(sweep: Rows, key: str, measure: str) -> Figure:
    plot = figure("Size, kW", measure)
    for mode, group in groupby(sweep, mode_in_words):
        rows = list(group)
        marker = {"symbol": ["x" if row["limit"] else "circle" for row in rows], "size": 9}
        sizes_kw, values = column(rows, "size_kw"), column(rows, key)
        plot.add_scatter(x=sizes_kw, y=values, name=mode, mode="lines+markers", marker=marker)
    return plot
