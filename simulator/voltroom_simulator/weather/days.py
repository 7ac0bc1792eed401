"""The chosen days of a weather record, on an even grid and with their gaps filled."""

from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables import resampling
from voltroom_simulator.readers.tables.excerpt import Excerpt
from voltroom_simulator.readers.tables.records import refuse_size
from voltroom_simulator.readers.tables.zones import DAY_MS, date_of, day_number, instant
from voltroom_simulator.readers.weather.gaps import Gap, fill_gaps
from voltroom_simulator.readers.weather.record import WeatherRecord, read_weather_record
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.readers.weather.sun import centre_of_daylight_ms

_DAY_S = 86_400.0
_HOUR_S = 3600.0
_DAYLIGHT_W_M2 = 5.0
_NEARBY_DAYS = 7
"""The irradiance that counts as daylight, and the days either side with which a day's length is
compared. Both are judgements: above a sensor's offset, and too near for the season to change.
"""


class WeatherDays(NamedTuple):
    """Irradiance and air temperature over consecutive days, on an even grid."""

    first_day: date
    last_day: date
    start: datetime
    interval_s: float
    w_m2: FloatArray  # [slots, columns]
    diffuse_fraction: FloatArray | None  # [slots], NaN where unknown
    temp_air_c: FloatArray  # [slots]
    gaps: list[list[Gap]]  # for each column
    samples: int  # of the first column, as recorded
    peak_w_m2: float
    notes: list[str]

    @property
    def duration_s(self) -> float:
        return len(self.w_m2) * self.interval_s

    def time_at(self, offset_s: float) -> datetime:
        moment = self.start.astimezone(UTC) + timedelta(seconds=offset_s)
        return moment.astimezone(self.start.tzinfo)

    def describe(self, gap: Gap) -> str:
        start = self.time_at(gap.offset_s)
        return f"{resampling.format_duration(gap.duration_s)} from {start:%Y-%m-%d %H:%M:%S}"


class Calendar:
    """Divides a weather record into local days."""

    def __init__(self, record: WeatherRecord, settings: WeatherSettings) -> None:
        self._record, self._settings = record, settings
        series = record.series
        # Where the clocks go back at midnight, a day does not begin twice.
        self._day_of_record = np.maximum.accumulate(series.local_ms // DAY_MS)
        self._day_starts = np.flatnonzero(np.diff(self._day_of_record, prepend=-(10**9)))
        self.days = [date_of(number) for number in self._day_of_record[self._day_starts]]
        decimation = max(1, len(series.start_ms) // 1_000_000)
        w_m2 = record.irradiances[0].w_m2
        self._noon_ms = centre_of_daylight_ms(series.start_ms[::decimation], w_m2[::decimation])
        self._noon_ms += series.interval_ms / 2

    def full_days(self) -> Iterator[date]:
        """Yield the days with no long gap, and about as much daylight as the days near them.

        The last is the day with most daylight, whether or not it is full.
        """
        times_ms, w_m2 = self._record.series.start_ms, self._record.irradiances[0].w_m2
        daylight_times_ms = np.where(w_m2 > _DAYLIGHT_W_M2, times_ms, np.nan)
        sunrise_ms = np.fmin.reduceat(daylight_times_ms, self._day_starts)
        sunset_ms = np.fmax.reduceat(daylight_times_ms, self._day_starts)
        daylight_ms = np.nan_to_num(sunset_ms - sunrise_ms, nan=-1)
        spans_ms = np.maximum.reduceat(times_ms, self._day_starts) - times_ms[self._day_starts]
        for n, day in enumerate(self.days):
            nearby = slice(max(0, n - _NEARBY_DAYS), n + _NEARBY_DAYS + 1)
            if (
                daylight_ms[n] >= max(0, 0.75 * daylight_ms[nearby].max())
                and spans_ms[n] >= 0.95 * np.median(spans_ms[nearby])
                and all(gap.kind != "long" for gaps in self.cut(day, 1).gaps for gap in gaps)
            ):
                yield day
        yield self.days[int(daylight_ms.argmax())]

    def chosen(self) -> WeatherDays:
        """Return the days that the settings name, starting by default on the first full one."""
        first, count = self._settings.day or next(self.full_days()), self._settings.days
        name = self._record.series.file_name
        extent = f"It runs from {self.days[0]} to {self.days[-1]}."
        if first not in self.days:
            raise InputError(f"{name} has no records on {first}. {extent} Choose one with --day.")
        if (last := first + timedelta(days=count - 1)) not in self.days:
            raise InputError(
                f"{name} has no records on {last}, the last of {count} days from {first}. {extent} "
                "Lower days, or set loop = true."
            )
        return self.cut(first, count, whole_days=self._settings.loop)

    def cut(self, first: date, count: int, whole_days: bool = False) -> WeatherDays:
        """Return `count` days. `whole_days` adds the night that a loop needs to keep its clock."""
        record, series = self._record, self._record.series
        bounds = np.searchsorted(self._day_of_record, day_number(first) + np.array([0, count]))
        rows = slice(*bounds.tolist())
        first_ms = series.start_ms[rows.start]
        grid = series.grid_for(rows, len(record.irradiances))
        interval_s = grid.interval_ms / 1000
        max_gap_s = self._settings.max_gap_s
        if max_gap_s is None:
            spacing_s = interval_s if grid.is_regular else series.interval_ms / 1000
            max_gap_s = resampling.default_max_gap_s(spacing_s)

        def resampled(values: FloatArray) -> FloatArray:
            return grid.means(values[rows], max(max_gap_s, _HOUR_S if series.is_on_change else 0))

        noon_s = (self._noon_ms - first_ms) / 1000
        filled = [
            fill_gaps(resampled(irradiance.w_m2), interval_s, noon_s, max_gap_s)
            for irradiance in record.irradiances
        ]
        w_m2 = np.column_stack([values for values, _ in filled])
        notes = []
        if not grid.is_regular:
            notes.append("The records are unevenly spaced: each holds until the next.")
        is_whole_day = len(w_m2) * interval_s > 82_000  # even one shortened by summer time
        if is_whole_day and min(w_m2[0, 0], w_m2[-1, 0]) > 4 * _DAYLIGHT_W_M2:
            notes.append("There is light at midnight. --tz counts the day in the site's own zone.")
        temp_air_c = np.full(len(w_m2), self._settings.temp_air_c)
        if record.temp_air_c is not None:
            temp_air_c = _filled_temperature(resampled(record.temp_air_c), temp_air_c, notes)
        fraction = None if record.diffuse_fraction is None else resampled(record.diffuse_fraction)
        night = round(count * _DAY_S / interval_s) - len(w_m2) if whole_days else 0
        if night > 0:
            refuse_size(series.file_name, len(w_m2) + night, w_m2.shape[1])
            w_m2 = np.pad(w_m2, ((0, night), (0, 0)))
            temp_air_c = np.append(temp_air_c, np.linspace(temp_air_c[-1], temp_air_c[0], night))
            fraction = None if fraction is None else np.append(fraction, np.full(night, np.nan))
            added = resampling.format_duration(night * interval_s)
            notes.append(f"The loop is dark for the {added} without records.")
        recorded = record.irradiances[0].w_m2[rows]
        return WeatherDays(
            first_day=first,
            last_day=first + timedelta(days=count - 1),
            start=instant(first_ms, series.zone_at(rows.start)),
            interval_s=interval_s,
            w_m2=w_m2,
            diffuse_fraction=fraction,
            temp_air_c=temp_air_c,
            gaps=[gaps for _, gaps in filled],
            samples=int(np.isfinite(recorded).sum()),
            peak_w_m2=float(np.nanmax(recorded, initial=0.0)),
            notes=notes,
        )


_MAX_TRIES = 4
"""Days of a long file that are read in search of a full one. A judgement, since each takes time."""


def read_days(
    settings: WeatherSettings, columns: Sequence[str | None] = (None,)
) -> tuple[WeatherRecord, Calendar, WeatherDays]:
    """Read the chosen days. Of a very long file, the record has only a sample of the others."""
    excerpt = Excerpt.of(settings.file) if isinstance(settings.file, Path) else None
    record = sample = read_weather_record(settings, columns, excerpt)
    calendar = Calendar(record, settings)
    if not excerpt or record.is_output:
        return record, calendar, calendar.chosen()
    for day in [settings.day] if settings.day else islice(calendar.full_days(), _MAX_TRIES):
        wanted = excerpt.with_days(sample.series, day, settings.days)
        record = read_weather_record(settings, columns, wanted)
        calendar = Calendar(record, settings.model_copy(update={"day": day}))
        days = calendar.chosen()
        if all(gap.kind != "long" for gaps in days.gaps for gap in gaps):
            break
    return record, calendar, days


def _filled_temperature(recorded: FloatArray, default: FloatArray, notes: list[str]) -> FloatArray:
    missing = np.isnan(recorded)
    if missing.all():
        notes.append(f"No air temperature was recorded then: {default[0]:g} °C is used.")
        return default
    if missing.mean() > 0.05:
        notes.append(f"Interpolated the air temperature over {missing.mean():.1%} of the time.")
    return resampling.interpolated(recorded)


def weather_notes(record: WeatherRecord, days: WeatherDays) -> list[str]:
    """Return the notes on the whole file, on these days, and on their gaps."""
    notes = [*record.series.notes, *days.notes]
    for irradiance, gaps in zip(record.irradiances, days.gaps, strict=True):
        for kind, done in (
            ("short", "Filled {} short gap(s) in {} with a straight line"),
            ("night", "Took {} unrecorded stretch(es) of {} as night"),
            ("long", "Left {} long gap(s) in {} unfilled"),
        ):
            if found := [gap for gap in gaps if gap.kind == kind]:
                longest = days.describe(max(found, key=lambda gap: gap.duration_s))
                what = done.format(len(found), f'"{irradiance.name}"')
                notes.append(f"{what}; the longest is {longest}.")
    return notes
