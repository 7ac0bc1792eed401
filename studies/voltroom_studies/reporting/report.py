"""A self-contained HTML report: text, tables and plots, with nothing fetched from elsewhere."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from plotly.graph_objects import Figure
from plotly.offline import get_plotlyjs

from voltroom_simulator.readers.tables.text import write_text
from voltroom_studies.reporting.results import Row
from voltroom_studies.reporting.tables import cell

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#666666")
"""Okabe and Ito's palette, whose colours stay distinct under colour blindness."""
DASHED = {"dash": "dash", "width": 1}
"""The style of a line that marks a limit or a reference value."""

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f262d; max-width: 1000px; margin: 2em auto;
       padding: 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1em 0 }
th, td { padding: 4px 12px; border-bottom: 1px solid #dde1e5; text-align: right }
th:first-child, td:first-child { text-align: left }
p, h2 { overflow-wrap: anywhere }
.failure { color: #b3261e; font-weight: 600 }
pre { background: #f3f5f7; padding: 8px 12px; max-height: 24em; overflow: auto; font-size: 13px }
"""


def label(text: str) -> str:
    """Escape a user's text for a plot, since Plotly interprets some HTML tags in labels."""
    return escape(text, quote=False)


def figure(x_title: str, y_title: str, **layout: Any) -> Figure:
    """Return an empty plot in the reports' common style. `layout` takes Plotly's layout keys."""
    plot = Figure(layout={"template": "plotly_white", "colorway": COLOURS, "height": 380})
    margin = {"l": 60, "r": 20, "t": 20, "b": 50}
    return plot.update_layout(margin=margin, xaxis_title=x_title, yaxis_title=y_title, **layout)


def column(rows: Iterable[Row], key: str) -> list[Any]:
    return [row[key] for row in rows]


class Report:
    """An HTML page that is built from top to bottom. All text given to it is escaped."""

    def __init__(self, title: str, *paragraphs: str) -> None:
        self._title = escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]
        self.text(*paragraphs)

    def section(self, heading: str, *paragraphs: str) -> None:
        self._parts.append(f"<h2>{escape(heading)}</h2>")
        self.text(*paragraphs)

    def text(self, *paragraphs: str) -> None:
        self._parts += (f"<p>{escape(text)}</p>" for text in paragraphs)

    def failures(self, *paragraphs: str) -> None:
        self._parts += (f'<p class="failure">{escape(text)}</p>' for text in paragraphs)

    def preformatted(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        def row(tag: str, values: Sequence[Any]) -> str:
            opening = {False: f"<{tag}>", True: f'<{tag} class="failure">'}
            cells = (
                f"{opening[text == 'FAIL']}{escape(text)}</{tag}>" for text in map(cell, values)
            )
            return f"<tr>{''.join(cells)}</tr>"

        lines = [row("th", header), *(row("td", values) for values in rows)]
        self._parts.append(f"<table>{''.join(lines)}</table>")

    def plot(self, plot: Figure) -> None:
        config = {"displaylogo": False, "showSendToCloud": False}  # a feeder's data stays here
        self._parts.append(plot.to_html(full_html=False, include_plotlyjs=False, config=config))

    def write(self, path: str | Path) -> None:
        page = (
            f'<!doctype html><html lang="en"><head><meta charset="utf-8"><title>{self._title}'
            f'</title><link rel="icon" href="data:,"><style>{_STYLE}</style>'
            f"<script>{get_plotlyjs()}</script></head><body>{''.join(self._parts)}</body></html>"
        )
        write_text(Path(path), page)
