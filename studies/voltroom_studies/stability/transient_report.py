"""The HTML report of a transient."""

from pathlib import Path
from typing import Any

import plotly.graph_objects as go

from voltroom_studies.reporting.report import Report, figure, label

# A plot's title, and the quantity of buses and that of machines which it shows.
_PLOTS = (
    ("Voltage, pu", "v_pu", None),
    ("Speed, pu", None, "speed_pu"),
    ("Electrical torque, pu", None, "torque_pu"),
    ("Real power, kW", "load_kw", "p_kw"),
    ("Reactive power, kvar", "load_kvar", "q_kvar"),
)


def write_transient(path: Path, result: dict[str, Any]) -> None:
    report, dynamics = Report(f"Transient: {result['feeder']}"), result["dynamics"]
    outcome = result["outcome"].replace("_", " ")
    when = f", at {result['outcome_s']:g} s" if result["outcome_s"] else ""
    report.text(
        f"Outcome: {outcome}{when}. The lowest voltage is {result['v_min_pu']:.4f} pu. "
        f"Loads recover in {dynamics['load_recovery_s']:g} s, and sub-steps are at most "
        f"{1000 * dynamics['substep_s']:g} ms. {' '.join(result['notes'])}"
    )
    if events := result["events"]:
        report.table(
            ["Event", "Time, s"], ([e["message"], f"{e['time_s']:g}"] for e in events[:50])
        )
    report.text("A gap is a collapse, or a machine that is off. Loads draw, and machines inject.")
    for title, of_bus, of_machine in _PLOTS:
        if (plot := _plot(result, title, of_bus, of_machine)).data:
            report.plot(plot)
    report.write(path)


def _plot(
    result: dict[str, Any], title: str, of_bus: str | None, of_machine: str | None
) -> go.Figure:
    plot, lines = figure("Time, s", title), {}
    for name, traces in result["machines"].items() if of_machine else ():
        lines[f"machine {name}"] = traces[of_machine]
    for name, traces in result["buses"].items() if of_bus else ():
        if any(traces[of_bus]):
            lines[f"bus {name}" if of_bus == "v_pu" else f"load at {name}"] = traces[of_bus]
    for name, values in lines.items():
        plot.add_scatter(x=result["time_s"], y=values, name=label(name), mode="lines")
    if of_bus == "v_pu":
        dotted = {"dash": "dot", "color": "#444", "width": 1}
        plot.add_scatter(x=result["time_s"], y=result["lowest_v_pu"], name="lowest", line=dotted)
    for event in result["events"][:20] if plot.data else ():
        plot.add_vline(event["time_s"], line={"dash": "dash", "width": 1, "color": "#aaa"})
    # Above the plot, so that the time axes of all the plots line up.
    legend = {"orientation": "h", "y": 1, "yanchor": "bottom"}
    return plot.update_layout(showlegend=True, height=280, legend=legend)
