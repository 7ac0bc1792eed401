"""The HTML report of a curve design."""

from collections.abc import Sequence

import numpy as np
from plotly.graph_objects import Figure

from voltroom_simulator.scenario.controller import FixedCurve
from voltroom_simulator.scenario.settings import Scenario
from voltroom_studies.closed_loop.plots import voltage_plot
from voltroom_studies.curve_design.fitting import Clustering
from voltroom_studies.curve_design.optima import Optima
from voltroom_studies.curve_design.study import CASE_TITLES, Design, Fit
from voltroom_studies.reporting.report import COLOURS, DASHED, Report, figure
from voltroom_studies.reporting.tables import side_by_side

_METHODS = {
    "optimise": "Q(U) and P(U) were optimised on the simulated day.",
    "kmeans": "Q(U) was fitted to clusters of the least-loss reactive power. P(U) is the default.",
}


def design_report(scenario: Scenario, design: Design) -> Report:
    """The curves, the days that verify them, and the clusters and elbow plot of K-means."""
    curves, fit, days = design.curves.curve, design.fits[0], design.days
    report = Report(f"Fixed curves for {scenario.feeder_name}")
    report.text(f"{_METHODS[design.method]} The weather is {fit.day.trace.weather}.")
    report.table(
        ["Curve", "Plants", "Q(U), pu", "Q / S", "Response, s", "P(U), pu", "Response, s"],
        [[k + 1, ", ".join(curve.plants or ()), *_cells(curve)] for k, curve in enumerate(curves)],
    )
    report.plot(_with_curves(figure("Terminal voltage, pu", "Q / S"), curves))
    report.section("Against the IEEE 1547 default")
    report.text(design.how_played)
    traces = {name: day.trace for name, day in days["as_designed"].items()}
    report.plot(voltage_plot(traces, scenario.band_pu))
    for case, both in days.items():
        figures = {name: day.figures for name, day in both.items()}
        report.table([CASE_TITLES[case], *both], side_by_side(figures))
    report.section("K-means clusters")
    report.text("Each dot is one plant's least-loss reactive power in one quarter hour.")
    report.plot(_clusters(design.optima, fit))
    report.text(f"Two ways of clustering were tried. Clustering {fit.clustered} did better.")
    tried = {each.clustered: each.day.figures for each in design.fits}
    report.table(["", *tried], side_by_side(tried))
    report.section("Elbow")
    report.plot(_elbow(fit.clustering))
    return report


def _cells(curve: FixedCurve) -> list[str]:
    settings = curve.v_pu, curve.q_share, [curve.response_s], curve.p_v_pu, [curve.p_response_s]
    return [", ".join(f"{each:g}" for each in values or ()) or "default" for values in settings]


def _clusters(optima: Optima, fit: Fit) -> Figure:
    plot, clustering = figure("Terminal voltage, pu", "Q / S"), fit.clustering
    used = np.unique(clustering.of_plant)
    for k, cluster in enumerate(used):
        inside, colour = clustering.of_point == cluster, COLOURS[k % len(COLOURS)]
        dots = {"mode": "markers", "marker": {"color": colour, "size": 4}, "showlegend": False}
        plot.add_scatter(x=optima.v_pu[inside], y=optima.q_share[inside], **dots)
    if (rest := ~np.isin(clustering.of_point, used)).any():
        dots = {"mode": "markers", "marker": {"color": "#bbb", "size": 4}}
        plot.add_scatter(x=optima.v_pu[rest], y=optima.q_share[rest], name="no plant's", **dots)
    return _with_curves(plot, fit.curves.curve)


def _with_curves(plot: Figure, curves: Sequence[FixedCurve]) -> Figure:
    for k, curve in enumerate(curves):
        colour = COLOURS[k % len(COLOURS)]
        plot.add_scatter(x=curve.v_pu, y=curve.q_share, name=f"curve {k + 1}", line_color=colour)
    default = {"x": [0.92, 0.98, 1.02, 1.08], "y": [0.44, 0, 0, -0.44]}
    dotted = {"dash": "dot", "color": "#444"}
    return plot.add_scatter(**default, name="IEEE 1547", mode="lines", line=dotted)


def _elbow(clustering: Clustering) -> Figure:
    plot = figure("Clusters", "Within-cluster sum of squares", xaxis_dtick=1)
    sums = clustering.sum_of_squares
    plot.add_scatter(x=list(sums), y=list(sums.values()), showlegend=False)
    return plot.add_vline(clustering.k, line=DASHED)
