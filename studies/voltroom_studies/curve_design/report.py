"""The HTML report of a curve design."""

from collections.abc import Mapping, Sequence

import numpy as np
from plotly.graph_objects import Figure

from voltroom_simulator.scenario.settings import Scenario
from voltroom_studies.closed_loop.plots import voltage_plot
from voltroom_studies.curve_design.fitting import Clustering
from voltroom_studies.curve_design.optima import Optima
from voltroom_studies.curve_design.study import CASE_TITLES, STEP_S, Day, Design
from voltroom_studies.reporting.report import COLOURS, DASHED, Report, figure
from voltroom_studies.reporting.tables import side_by_side


def design_report(
    scenario: Scenario,
    optima: Optima,
    designs: Sequence[Design],
    days: Mapping[str, Mapping[str, Day]],
) -> Report:
    """The curves, their clusters, the elbow plot and the days that verify them."""
    best = designs[0]
    report = Report(f"Q(U) curves for {scenario.feeder_name}")
    report.text(f"Designed on this weather: {best.day.trace.weather}.")
    report.table(
        ["Curve", "Plants", "V1", "V2", "V3", "V4", "Largest Q / S", "Response, s"],
        [
            [k + 1, ", ".join(curve.plants or ()), *curve.v_pu, curve.q_share[0], curve.response_s]
            for k, curve in enumerate(best.curves.curve)
        ],
    )
    report.section("Clusters")
    report.text("Each dot is one plant's least-loss reactive power in one quarter hour.")
    report.plot(_clusters(optima, best))
    report.text(f"Two ways of clustering were tried. Clustering {best.clustered} did better.")
    tried = {design.clustered: design.day.figures for design in designs}
    report.table(["", *tried], side_by_side(tried))
    report.section("Elbow")
    report.plot(_elbow(best.clustering))
    report.section("Against the IEEE 1547 default")
    step_s = max(STEP_S, scenario.step_s)
    report.text(f"Both have the default P(U) curve. The day is played in steps of {step_s:g} s.")
    traces = {name: day.trace for name, day in next(iter(days.values())).items()}
    report.plot(voltage_plot(traces, scenario.band_pu))
    for case, both in days.items():
        figures = {name: day.figures for name, day in both.items()}
        report.table([CASE_TITLES[case], *both], side_by_side(figures))
    return report


def _clusters(optima: Optima, design: Design) -> Figure:
    plot, clustering = figure("Terminal voltage, pu", "Q / S"), design.clustering
    used = np.unique(clustering.of_plant)
    for k, (cluster, curve) in enumerate(zip(used, design.curves.curve, strict=True)):
        inside, colour = clustering.of_point == cluster, COLOURS[k % len(COLOURS)]
        dots = {"mode": "markers", "marker": {"color": colour, "size": 4}, "showlegend": False}
        plot.add_scatter(x=optima.v_pu[inside], y=optima.q_share[inside], **dots)
        plot.add_scatter(x=curve.v_pu, y=curve.q_share, name=f"curve {k + 1}", line_color=colour)
    if (rest := ~np.isin(clustering.of_point, used)).any():
        dots = {"mode": "markers", "marker": {"color": "#bbb", "size": 4}}
        plot.add_scatter(x=optima.v_pu[rest], y=optima.q_share[rest], name="no plant's", **dots)
    default = {"x": [0.92, 0.98, 1.02, 1.08], "y": [0.44, 0, 0, -0.44]}
    dotted = {"dash": "dot", "color": "#444"}
    return plot.add_scatter(**default, name="IEEE 1547", mode="lines", line=dotted)


def _elbow(clustering: Clustering) -> Figure:
    plot = figure("Clusters", "Within-cluster sum of squares", xaxis_dtick=1)
    sums = clustering.sum_of_squares
    plot.add_scatter(x=list(sums), y=list(sums.values()), showlegend=False)
    return plot.add_vline(clustering.k, line=DASHED)
