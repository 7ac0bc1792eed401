"""Reading a meter's or a portal's file as mean power on an even grid, in kW or as factors."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, tzinfo
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.table_settings import ProfileSettings
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.load import units
from voltroom_simulator.readers.load.columns import Channel, ColumnChoice, Quantity, are_phases
from voltroom_simulator.readers.tables import registers, resampling, zones
from voltroom_simulator.readers.tables.headings import Column, words
from voltroom_simulator.readers.tables.records import refuse_size
from voltroom_simulator.readers.tables.series import Series, read_series
from voltroom_simulator.readers.tables.timestamps import TimeOptions
from voltroom_simulator.readers.tables.zones import DAY_MS
from voltroom_simulator.readers.weather.gaps import fill_gaps
from voltroom_simulator.readers.weather.sun import centre_of_daylight_ms


class PowerRecord(NamedTuple):
    """A whole file's load or output. A missing value is NaN."""

    series: Series  # evenly spaced, with stamps that start their intervals
    quantity: Quantity
    channels: list[Channel]
    units: list[str | None]  # of each channel in the file, where it is known
    is_cumulative: bool
    active: FloatArray  # [slot, channel], in kW or as factors
    reactive: FloatArray  # likewise in kvar, or [slot, 0] if no channel has any
    stamps: str  # as the file has them
    max_gap_s: float

    def is_in_kw(self, channel: int) -> bool:
        unit = self.units[channel]
        return unit is not None and units.is_absolute(unit)


def read_power(
    settings: ProfileSettings,
    what: Quantity | None,
    day: date | None = None,
    zone: tzinfo | None = None,
    feeder: Feeder | None = None,
    columns: Sequence[str | None] = (None,),
) -> PowerRecord:
    """Read a load, a plant's output, or with None whichever the file holds.

    `day` and `zone` are those of records that state none. Given a feeder, columns may be for its
    buses. In `columns`, None means the settings' column, or else the file's best.
    """
    channels: list[Channel] = []

    def choose(found: list[Column]) -> list[Column]:
        choice = ColumnChoice(settings.file.name, found)
        if feeder and not settings.column:
            channels.extend(choice.by_bus(feeder))
        if not channels:
            names = [column or settings.column for column in columns]
            channels.extend(choice.named(name) if name else choice.best(what) for name in names)
        if what == "output" or not settings.reactive:
            channels[:] = [channel._replace(lagging=[], leading=[]) for channel in channels]
        chosen = [column for channel in channels for column in channel.columns]
        return list(dict.fromkeys([*chosen, *choice.other_energies()]))

    own_zone = zones.parse_zone(settings.tz) if settings.tz else None
    reading = settings.date_order, settings.stamps, zone, settings.interval_s, settings.decimal
    options = TimeOptions(own_zone, settings.day or day, *reading, is_profile=True)
    series = read_series(settings.file, options, choose)
    meter = _Converter(series, settings)
    channels = [_with_other_tariffs(channel, series, settings) for channel in channels]
    series.notes.extend(note for channel in channels for note in channel.notes())
    channel_units = [meter.unit_of(channel.active[0]) for channel in channels]
    active = np.column_stack([meter.total(channel.active) for channel in channels])
    reactive = active[:, :0]
    if any(channel.lagging or channel.leading for channel in channels):
        reactive = np.column_stack([*map(meter.reactive, channels, channel_units)])
    if series.stamps is None and series.interval_ms >= 600_000 and not meter.is_cumulative:
        series.notes.append(
            "A stamp is taken as the start of its interval. --stamps end changes it."
        )
    record = PowerRecord(
        series.on_grid(int(series.start_ms[0]), meter.grid.interval_ms, len(active)),
        what or "load",
        channels,
        channel_units,
        meter.is_cumulative,
        active,
        reactive,
        series.stamps or "start",
        meter.max_gap_s,
    )
    return _trimmed(_as_quantity(record, what))


def _with_other_tariffs(channel: Channel, series: Series, settings: ProfileSettings) -> Channel:
    """Add the channel's equals if they take turns with it, as a meter's tariffs do.

    A tenth of the slots may have two, since a tariff can change within an interval.
    """
    equals = [column for column in channel.equals if np.isfinite(series.values[column]).any()]
    if not equals:
        return channel
    trial = _Converter(replace(series, notes=[]), settings)
    has_values = any(np.isfinite(series.values[column]).any() for column in channel.active)
    parts = [channel.active] * has_values + [[column] for column in equals]
    in_use = np.sum([trial.total(part) > 0 for part in parts], axis=0)
    take_turns = (in_use > 1).sum() <= 0.1 * (in_use > 0).sum()
    return channel._replace(active=[*channel.active, *equals]) if take_turns else channel


_MISSING_CODES = (-999, -999.9, -7999, -9999, -9999.9, -99_999, -999_999, -1_000_000)
_OTHER_UNIT = r"(?i)(?<![a-z])(amps?|amperes?)(?![a-z])|[(\[](k?a)[)\]]"
_UNIT_LINE = r"^\W*(units?|uom)\b|\bunits?:"
_MAX_SPREAD_S = 6 * 3600.0
"""The longest gap over which a register's rise is spread. It is a judgement: the energy is known,
but over a longer time its shape matters more.
"""


class _Converter:
    """Puts the columns of one file on one grid, each as mean power."""

    def __init__(self, series: Series, settings: ProfileSettings) -> None:
        self._series, self._settings = series, settings
        self.grid = series.grid_for(slice(None), len(series.values))
        own_ms = series.own_intervals_ms
        longest_s = (series.interval_ms if own_ms is None else int(own_ms.max())) / 1000
        given_s = settings.max_gap_s
        self.max_gap_s = resampling.default_max_gap_s(longest_s) if given_s is None else given_s
        self.is_cumulative = False
        energies = {  # unless they are in a unit of power, or may be factors
            words(column.name): series.values_or_nan(column, _MISSING_CODES)
            for column, values in series.values.items()
            for unit in [settings.unit or self._stated_unit(column)]
            if (units.is_energy(unit) if unit else (values > 20).any())
        }
        self._registers = registers.running_totals(series.stamp_ms, energies)

    def total(self, columns: list[Column], unit: str | None = None) -> FloatArray:
        """Add columns. A tariff's may be blank while another's applies, but a phase's may not."""
        stated = [unit or self.unit_of(column) for column in columns]
        shared = next(filter(None, stated), None)
        parts = np.array(
            [self._power(c, u or shared) for c, u in zip(columns, stated, strict=True)]
        )
        if np.isnan(parts).all():
            raise InputError(
                f'{self._series.file_name}, column "{columns[0].name}": there are no numbers in '
                "it. Fill it in, or choose another with --column."
            )
        missing = np.isnan(parts[~np.isnan(parts).all(axis=1)])
        is_unknown = missing.any(axis=0) if are_phases(columns) else missing.all(axis=0)
        return np.where(is_unknown, np.nan, np.nansum(parts, axis=0))

    def reactive(self, channel: Channel, active_unit: str | None) -> FloatArray:
        """Return lagging less leading reactive power, or NaN if the channel has none to use."""
        signed = []
        for sign, columns in ((1, channel.lagging), (-1, channel.leading)):
            if any(np.isfinite(self._series.values[column]).any() for column in columns):
                unit = units.unit_in(columns[0].heading) or active_unit or "factor"
                if units.is_absolute(unit) == units.is_absolute(active_unit or "factor"):
                    signed.append(sign * self.total(columns, unit))
        return np.sum(signed, axis=0) if signed else np.full(self.grid.slot_count, np.nan)

    def _stated_unit(self, column: Column) -> str | None:
        lines = [line for line in self._series.statements if re.search(_UNIT_LINE, line)]
        return units.unit_in(column.heading) or units.unit_in(" ".join(lines))

    def unit_of(self, column: Column) -> str | None:
        """Find the unit in the settings, the heading, or with a note in the title or file name."""
        series = self._series
        if unit := self._settings.unit or self._stated_unit(column):
            return unit
        if other := re.search(_OTHER_UNIT, column.heading):
            raise InputError(
                f'{series.file_name}, column "{column.name}": {other[1] or other[2]} is not a unit '
                "that a profile can have. Give it in kW or MW, or as a factor."
            )
        titles = (line.replace("%", "") for line in [*series.statements, series.file_name])
        if unit := next(filter(None, map(units.unit_in, titles)), None):
            series.notes.append(
                f"The unit, {unit}, is taken from the file's title or name. --unit sets it."
            )
            return unit
        if self._is_register(column, None):
            series.notes.append(
                f'"{column.name}" has no unit, and is taken as kWh. --unit sets it.'
            )
            return "kWh"
        return None

    def _is_register(self, column: Column, unit: str | None) -> bool:
        if unit and not units.is_energy(unit):
            return False
        if self._settings.cumulative is not None:
            return self._settings.cumulative
        return words(column.name) in self._registers

    def _power(self, column: Column, unit: str | None) -> FloatArray:
        series, grid, unit = self._series, self.grid, unit or "factor"
        values = series.values_or_nan(column, _MISSING_CODES) * units.scale_of(unit)
        known = np.isfinite(values)
        if known.sum() < 2:
            return grid.means(values, self.max_gap_s)
        if self._is_register(column, unit):
            self.is_cumulative = True
            series.notes.append(
                f'"{column.name}" is a running total: its rises are used. If each value is one '
                "interval's energy, set cumulative = false."
            )
            totals = registers.continued(series.values_or_nan(column, _MISSING_CODES))
            longest_s = max(self.max_gap_s, _MAX_SPREAD_S)
            rates = registers.rates(series.stamp_ms, totals, grid.edges_ms, longest_s)
            return rates * units.scale_of(unit)
        stamp_ms, is_energy = series.stamp_ms[known], units.is_energy(unit)
        durations_ms = resampling.durations_ms(stamp_ms, series.stamps == "end")
        if is_energy and np.ptp(values[known]) == 0 < values[known][0]:
            series.notes.append(
                f'"{column.name}" never changes, and is taken as the energy of each interval. If '
                "it is a running total, set cumulative = true."
            )
        if is_energy:
            given_s = self._settings.interval_s
            values[known] *= 3.6e6 / (1000 * given_s if given_s else durations_ms)
        is_on_grid = grid.is_regular and np.all(durations_ms == grid.interval_ms)
        if is_on_grid or (not is_energy and (series.is_on_change or not grid.is_regular)):
            return grid.means(values, max(self.max_gap_s, 3600))
        return grid.spread(series.starts_of(stamp_ms, durations_ms), durations_ms, values[known])


def _trimmed(record: PowerRecord) -> PowerRecord:
    """Drop the slots before the first value and after the last."""
    known = np.flatnonzero(~np.isnan(record.active).all(axis=1))
    series, kept = record.series, slice(known[0], known[-1] + 1)
    return record._replace(
        series=series.on_grid(
            int(series.start_ms[known[0]]), series.interval_ms, int(np.ptp(known)) + 1
        ),
        active=record.active[kept],
        reactive=record.reactive[kept],
    )


def _as_quantity(record: PowerRecord, what: Quantity | None) -> PowerRecord:
    """Settle whether the record is a load or an output, and warn if it seems to be the other."""
    channel, notes = record.channels[0], record.series.notes
    is_named_so = channel.kind in ("production", "export")
    is_output = is_named_so or (channel.kind != "consumption" and _follows_the_sun(record))
    if what == "load" and is_output and not channel.buses:
        notes.append(
            f'"{channel.name}" seems to be a plant\'s output, but it is played as load. Give it to '
            "a [[pv]] as its profile, or name another column."
        )
    if what == "output" or (what is None and is_output and not channel.buses):
        return record._replace(quantity="output", reactive=record.reactive[:, :0])
    if channel.kind in ("import", "net") and np.nanmin(record.active) < 0:
        notes.append(f'"{channel.name}" is negative at times: the load then exports.')
    return record


def _follows_the_sun(record: PowerRecord) -> bool:
    """Tell whether there is next to nothing in the six hours opposite the busiest.

    With no values for those hours, the record must be dark from midnight to 04:00, or rise from
    little and fall to little, and not be called an import. The thresholds are judgements, which
    allow for an inverter's standby.
    """
    series, is_known = record.series, ~np.isnan(record.active[:, 0])
    signed = np.nan_to_num(record.active[:, 0])
    signed *= np.sign(signed.sum())  # a meter may count output as negative
    values, standby = np.maximum(signed, 0.0), np.maximum(-signed, 0.0)
    noon_ms = centre_of_daylight_ms(series.start_ms, values)
    is_night = np.abs((series.start_ms - noon_ms) % DAY_MS - DAY_MS / 2) < DAY_MS / 8
    if not values.any() or standby[is_night].sum() > 0.02 * values.sum():
        return False
    if (is_night & is_known).any():
        return bool(values[is_night].sum() < 0.002 * values.sum())
    if record.channels[0].kind == "import":
        return False
    is_early = series.local_ms % DAY_MS < DAY_MS / 6
    is_dark = is_early.sum() * series.interval_ms >= DAY_MS / 8 and not values[is_early].any()
    return bool(is_dark or values[is_known][[0, -1]].max() < 0.15 * values.max())


def as_sunlit(record: PowerRecord) -> PowerRecord:
    """Return a PV plant's output: never negative, and zero through nights that have no records."""
    series, active = record.series, record.active
    if np.nansum(active) < 0 and -np.nanmin(active) > 10 * np.nanmax(active):
        series.notes.append("The output is negative, as a meter counts it: its sign is reversed.")
        active = -active
    interval_ms, interval_s = series.interval_ms, series.interval_ms / 1000
    before = int(series.local_ms[0] % DAY_MS // interval_ms)
    after = int(-(series.local_ms[-1] + interval_ms) % DAY_MS // interval_ms)
    refuse_size(series.file_name, len(active) + before + after, active.shape[1])
    active = np.pad(np.maximum(active, 0.0), ((before, after), (0, 0)), constant_values=np.nan)
    series = series.on_grid(
        int(series.start_ms[0]) - before * interval_ms, interval_ms, len(active)
    )
    noon_s = (centre_of_daylight_ms(series.start_ms, active[:, 0]) - series.start_ms[0]) / 1000
    nights = 0
    for values in active.T:
        nights += _darken_nights(values, interval_s, noon_s + interval_s / 2)
    if nights:
        series.notes.append(f"Took {nights:,} unrecorded stretch(es) as night.")
    return _trimmed(record._replace(series=series, active=active, reactive=active[:, :0]))


def _darken_nights(values: FloatArray, interval_s: float, noon_s: float) -> int:
    """Set unrecorded nights to zero, and count them.

    In an outage of a day or more, the six hours around solar midnight count as recorded and dark,
    so that the days on either side of it can still be played.
    """
    like_w_m2 = 1000 * values / (np.nanmax(values) or 1.0)
    from_midnight_s = np.abs((np.arange(len(values)) * interval_s - noon_s) % 86_400 - 43_200)
    missing = np.isnan(values)
    for first, stop in resampling.true_runs(missing):
        if (stop - first) * interval_s > 20 * 3600:
            like_w_m2[first:stop][from_midnight_s[first:stop] < 3 * 3600] = 0.0
    values[missing & (like_w_m2 == 0)] = 0.0
    nights = [
        gap for gap in fill_gaps(like_w_m2, interval_s, noon_s, 0.0)[1] if gap.kind == "night"
    ]
    for gap in nights:
        first = round(gap.offset_s / interval_s)
        values[first : first + round(gap.duration_s / interval_s)] = 0.0
    return len(nights)
