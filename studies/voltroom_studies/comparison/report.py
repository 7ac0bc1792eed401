"""The HTML report of a comparison."""

from collections.abc import Mapping
from pathlib import Path

import plotly.graph_objects as go

from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.scenario.settings import Scenario
from voltroom_studies.closed_loop.day_trace import DayTrace
from voltroom_studies.reporting.report import COLOURS, Report, figure, label
from voltroom_studies.reporting.results import side_by_side


def write_comparison(
    path: Path, scenario: Scenario, summaries: Mapping[str, Summary], traces: Mapping[str, DayTrace]
) -> None:
    """Write the summaries side by side, and plots of voltage, energy, P and Q."""
    report = Report(f"Controllers compared on {scenario.feeder_name}")
    report.text(
        f"The same load and weather ({next(iter(traces.values())).weather}) under each, "
        f"in steps of {scenario.step_s:g} s. "
        "Setpoints act one step after the state that they answer."
    )
    report.table(["", *summaries], side_by_side(summaries))
    report.heading("Highest and lowest voltage")
    report.plot(voltage_plot(traces, scenario.band_pu))
    for title, unit, series in (
        ("Energy lost and curtailed", "kWh so far", "loss_and_curtailed_kwh"),
        ("PV output", "kW", "pv_kw"),
        ("Reactive power of the plants", "kvar injected", "pv_kvar"),
    ):
        report.heading(title)
        report.plot(_lines(traces, unit, series))
    report.write(path)


def voltage_plot(traces: Mapping[str, DayTrace], band_pu: tuple[float, float]) -> go.Figure:
    """The highest and lowest voltage under each controller, with the band."""
    plot = _lines(traces, "pu", "v_max_pu", "v_min_pu")
    for limit_pu in band_pu:
        plot.add_hline(limit_pu, line={"dash": "dash", "width": 1, "color": "#444"})
    return plot


def _lines(traces: Mapping[str, DayTrace], unit: str, *series: str) -> go.Figure:
    plot = figure("Local time", unit)
    for k, (name, trace) in enumerate(traces.items()):
        for each in series:
            plot.add_scatter(
                x=trace.clock,
                y=getattr(trace, each),
                name=label(name),
                legendgroup=str(k),
                showlegend=each == series[0],
                line={"color": COLOURS[k % len(COLOURS)], "width": 1.2},
            )
    return plot
