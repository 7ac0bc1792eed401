"""Parts that these studies' reports share."""

from collections.abc import Mapping, Sequence
from typing import Any

import plotly.graph_objects as go

from voltroom_studies.reporting.report import Report, figure, label
from voltroom_studies.stability.operating_point import OperatingPoint

Rows = Sequence[Mapping[str, Any]]
LIMIT_LINE = {"dash": "dash", "width": 1.5, "color": "#D55E00"}


def report_on(subject: str, point: OperatingPoint) -> Report:
    report = Report(f"{subject}: {point.scenario.feeder_name}")
    report.text(" ".join([point.in_words(), *point.notes]))
    return report


def add_rows(report: Report, headings: Mapping[str, str], rows: Rows, most: int = 15) -> None:
    report.table(list(headings.values()), ([row[key] for key in headings] for row in rows[:most]))
    if len(rows) > most:
        report.text(f"These are the first {most} of {len(rows):,}. --json gives them all.")


def bars(y_title: str, key: str, rows: Rows, names: Mapping[str, str]) -> go.Figure:
    """A group for each row, called by its `key`, with a bar for each of `names`."""
    plot, x = figure(key.capitalize(), y_title), [label(row[key]) for row in rows]
    for column, name in names.items():
        plot.add_bar(x=x, y=[row[column] for row in rows], name=name)
    return plot.update_xaxes(type="category")
