"""Plots of results, in local time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from voltroom_studies.reporting.report import COLOURS, DASHED, figure, label

_MOST_POINTS, _MOST_LINES = 4000, 40
"""A line's points and a plot's lines. Judgements, which keep a notebook small and quick."""

_DASHES = "solid", "dash", "dot", "dashdot"


def overview(feeders: Mapping[str, pd.DataFrame], band_pu: tuple[float, float]) -> Figure:
    """Each run's highest and lowest voltage with the band, above its PV power."""
    plot = figure("", "Highest and lowest voltage, pu", height=560)
    plot.update_layout(
        yaxis={"domain": (0.42, 1)},
        yaxis2={"domain": (0, 0.36), "title": "PV power, kW"},
        xaxis={"anchor": "y2", "title": "Local time"},
        showlegend=True,
    )
    for k, (name, feeder) in enumerate(feeders.items()):
        style = {"name": label(name), "legendgroup": name}
        for column, axis in (("v_max_pu", "y"), ("v_min_pu", "y"), ("pv_kw", "y2")):
            line = {"color": COLOURS[k % len(COLOURS)], "width": 1.2}
            shown = {"yaxis": axis, "showlegend": column == "v_max_pu"}
            plot.add_scatter(**_points(feeder[column]), line=line, **style, **shown)
    for limit_pu in band_pu:
        plot.add_hline(limit_pu, line=DASHED | {"color": "#444"})
    return plot


def quantity_plot(frames: Mapping[str, pd.DataFrame], quantity: str) -> Figure:
    """A line for each id of each run. Of very many ids, those that move most are drawn."""
    first = next(iter(frames.values()))
    ids, most = list(first.columns), max(_MOST_LINES // len(frames), 1)
    title = label(quantity)
    if len(ids) > most:
        title += f": the {most} of {len(ids):,} that move most"
        ids = list(
            (first.std() if first.dtypes.iloc[0].kind == "f" else first.nunique())
            .nlargest(most)
            .index
        )
    plot = figure("Local time", title, showlegend=True)
    for run, (name, frame) in enumerate(frames.items()):
        for k, each in enumerate(each for each in ids if each in frame):
            by_run = len(ids) == 1
            line = {
                "color": COLOURS[(run if by_run else k) % len(COLOURS)],
                "dash": "solid" if by_run else _DASHES[run % len(_DASHES)],
                "width": 1.2,
            }
            text = each if len(frames) == 1 else name if by_run else f"{each}, {name}"
            plot.add_scatter(**_points(frame[each]), name=label(text), line=line)
    return plot


def _points(series: pd.Series) -> dict[str, Any]:
    """The line's x and y. A long one is thinned to the extremes of each stretch."""
    if len(series) > _MOST_POINTS:
        width = -(-2 * len(series) // _MOST_POINTS)
        values = series.to_numpy() if series.dtype.kind in "fi" else pd.factorize(series)[0]
        values = np.pad(np.nan_to_num(values, nan=0.0), (0, -len(series) % width), "edge")
        stretches, starts = values.reshape(-1, width), np.arange(0, len(values), width)
        places = np.union1d(starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1))
        series = series.iloc[places[places < len(series)]]
    return {"x": series.index.tz_localize(None), "y": series.to_numpy()}
