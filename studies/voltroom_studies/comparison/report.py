"""The HTML report of a comparison."""

from collections.abc import Mapping

from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.scenario.settings import Scenario
from voltroom_studies.closed_loop.day_trace import DayTrace
from voltroom_studies.closed_loop.plots import series_plot, voltage_plot
from voltroom_studies.comparison.verdicts import comparison_rows
from voltroom_studies.reporting.report import Report


def comparison_report(
    scenario: Scenario, summaries: Mapping[str, Summary], traces: Mapping[str, DayTrace]
) -> Report:
    """The summaries side by side, and plots of voltage, energy, P and Q."""
    report = Report(f"Controllers compared on {scenario.feeder_name}")
    report.text(
        f"The same load and weather ({next(iter(traces.values())).weather}) under each, "
        f"in steps of {scenario.step_s:g} s. "
        "Setpoints act one step after the state that they answer."
    )
    report.table(["", *summaries], comparison_rows(scenario.expect, summaries))
    report.section("Highest and lowest voltage")
    report.plot(voltage_plot(traces, scenario.band_pu))
    for title, unit, series in (
        ("Energy lost and curtailed", "kWh so far", "loss_and_curtailed_kwh"),
        ("PV output", "kW", "pv_kw"),
        ("Reactive power of the plants", "kvar injected", "pv_kvar"),
    ):
        report.section(title)
        report.plot(series_plot(traces, unit, series))
    return report
