"""A run's summary, time series and events."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import tzinfo
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from voltroom.messages.wire import Json
from voltroom.results.series import SECTIONS, SeriesCollector
from voltroom_controllers.alerts import ALERT_KINDS
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.model.points import POINTS

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_EVENT_COLUMNS = ["step", "kind", "severity", "message", "details"]
_ASK_FOR_IT = "was not among the `quantities` that were asked for."


class ElementSeries(Mapping[str, pd.DataFrame]):
    """One kind of element's quantities by name, each a DataFrame of time by id."""

    def __init__(self, kind: str, frames: dict[str, pd.DataFrame]) -> None:
        self._kind, self._frames = kind, frames

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name in self._frames:
            return self._frames[name]
        points = (each for each in POINTS if each.element == self._kind and not each.is_command)
        if name in [point.name for point in points]:
            raise KeyError(f"{self._kind}.{name} {_ASK_FOR_IT}")
        raise KeyError(f'{self._kind} has no "{name}". {suggestion(str(name), self._frames)}')

    def __iter__(self) -> Iterator[str]:
        return iter(self._frames)

    def __len__(self) -> int:
        return len(self._frames)

    def __repr__(self) -> str:
        return f"<{self._kind}: {', '.join(self._frames)}>"


class Result:
    """What `simulate` and `read_run` return. Its times are in the run's own zone.

    summary     the run's totals, as `compare` gives them
    feeder      a DataFrame by time, with the whole feeder's values
    stability   likewise, with the worst of each index; and `harmonics`, with the worst distortion
    bus, pv, …  for each kind of element, a DataFrame of time by id for each of its quantities
    events      a DataFrame by time, with `step`, `kind`, `severity`, `message` and `details`
    """

    def __init__(
        self,
        model: Json,
        summary: Summary,
        series: SeriesCollector,
        events: Iterable[Json],
        zone: tzinfo,
    ) -> None:
        """`model` is the run's model message. Each of the `events` also has its `time`."""
        self.name: str = model["name"]
        self.controller: str = model["controller"]["name"]
        self.run: str | None = model["run"] or None  # its id in a journal
        self.band_pu: tuple[float, float] = tuple(model["band_pu"])
        self.summary = summary
        self._tables, frames = series.frames(zone)
        self._elements = {kind: ElementSeries(kind, each) for kind, each in frames.items()}
        # Live, a controller's events race with the simulator's of the same step.
        events = sorted(events, key=lambda event: (event["step"], event["kind"] in ALERT_KINDS))
        times = pd.to_datetime([event["time"] for event in events], utc=True).as_unit("ns")
        index = times.tz_convert(zone).rename("time")
        self.events = pd.DataFrame(events, index, _EVENT_COLUMNS)

    @property
    def feeder(self) -> pd.DataFrame:
        return self._table("feeder")

    @property
    def stability(self) -> pd.DataFrame:
        return self._table("stability")

    @property
    def harmonics(self) -> pd.DataFrame:
        return self._table("harmonics")

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            raise InputError(f"{name} {_ASK_FOR_IT}")
        return self._tables[name]

    def __getattr__(self, kind: str) -> ElementSeries:
        if kind.startswith("_"):  # as asked of an object that is being copied or unpickled
            raise AttributeError(kind)
        if kind in self._elements or kind in {point.element for point in POINTS} - {"extras"}:
            return self._elements.get(kind) or ElementSeries(kind, {})
        raise AttributeError(f'a Result has no "{kind}". {suggestion(kind, self._elements)}')

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._elements]

    def plot(self, *others: "Result", quantity: str | None = None) -> "Figure":
        """A Plotly figure of the highest and lowest voltage and of the PV power, beside `others`.

        A `quantity` such as "pv.q_kvar" or "feeder.loss_kw" is plotted instead.
        """
        from voltroom.results.plots import overview, quantity_plot

        names = [each.controller for each in (self, *others)]
        if len(set(names)) < len(names):
            names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
        results = dict(zip(names, (self, *others), strict=True))
        if quantity is None:
            return overview({name: each.feeder for name, each in results.items()}, self.band_pu)
        return quantity_plot(
            {name: each._frame(quantity) for name, each in results.items()}, quantity
        )

    def __repr__(self) -> str:
        return f"<Result: {self._in_words()}>"

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        figures = {key: each for key, each in self.summary.items() if isinstance(each, int | float)}
        rows = "".join(
            f"<tr><th>{escape(key)}</th><td>{value:,.6g}</td></tr>"
            for key, value in figures.items()
        )
        held = [f".{name}" for name in self._tables] + [f".events ({len(self.events):,})"]
        for kind, series in self._elements.items():
            if names := [name for name, frame in series.items() if len(frame.columns)]:
                held.append(f".{kind}[{', '.join(map(repr, names))}]")
        items = "".join(f"<li><code>{escape(each)}</code></li>" for each in held)
        return f"<p><b>{escape(self._in_words())}</b></p><table>{rows}</table><ul>{items}</ul>"

    def _in_words(self) -> str:
        summary = self.summary
        return (
            f"{self.name} under {self.controller}, {summary['steps']:,} steps, "
            f"{summary['out_of_band_s']:,.0f} s out of band, "
            f"{summary['loss_kwh'] + summary['curtailed_kwh']:,.1f} kWh lost and curtailed"
        )

    def _frame(self, quantity: str) -> Any:
        kind, _, name = quantity.partition(".")
        if kind == "feeder" or kind in SECTIONS:
            if name not in (table := self._table(kind)):
                raise InputError(f'{kind} has no "{name}". {suggestion(name, table.columns)}')
            return table[[name]]
        try:
            return getattr(self, kind)[name]
        except (AttributeError, KeyError) as error:
            raise InputError(error.args[0]) from None
