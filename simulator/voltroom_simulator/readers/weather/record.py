"""Reading a whole weather file as irradiance in W/m² and air temperature in °C, at known times.

A missing value is NaN.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError, some_of
from voltroom_simulator.base.table_settings import ProfileSettings
from voltroom_simulator.readers.load import scaling
from voltroom_simulator.readers.load.power import as_sunlit, read_power
from voltroom_simulator.readers.tables import metadata, registers
from voltroom_simulator.readers.tables.excerpt import Excerpt
from voltroom_simulator.readers.tables.headings import Column, normalised, words
from voltroom_simulator.readers.tables.resampling import divide_or_nan, durations_ms
from voltroom_simulator.readers.tables.rows import Blocks
from voltroom_simulator.readers.tables.series import Series, read_series
from voltroom_simulator.readers.tables.timestamps import TimeOptions
from voltroom_simulator.readers.tables.zones import DAY_MS
from voltroom_simulator.readers.weather import sun
from voltroom_simulator.readers.weather.columns import (
    PlantOutputError,
    WeatherColumns,
    choose_columns,
    kind_of,
    plane_of,
)
from voltroom_simulator.readers.weather.publishers import publisher_blocks
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.readers.weather.temperature import in_celsius
from voltroom_simulator.readers.weather.units import (
    ILLUMINANCES,
    KW_M2,
    LUX_PER_W_M2,
    W_M2,
    Unit,
    parse_unit,
    unit_in,
)

CHIANG_MAI = Path(__file__).parent / "data" / "chiang_mai_2007.csv"
_CHIANG_MAI_SITE = (18.79, 98.98)
_MAX_INTERVAL_MS = 3 * 3_600_000
"""Coarser records are judged unable to give the shape of a day."""


class Irradiance(NamedTuple):
    """One column, or a sum of components, in W/m²."""

    name: str
    unit: Unit  # of the file
    w_m2: FloatArray
    plane: str | None  # horizontal or tilted, where that is known

    @property
    def is_tilted(self) -> bool:
        return self.plane == "tilted"


class WeatherRecord(NamedTuple):
    """The irradiance, air temperature and site of a weather file."""

    series: Series
    irradiances: list[Irradiance]  # one for each column asked for
    diffuse_fraction: FloatArray | None  # of the default column
    temp_air_c: FloatArray | None
    temperature_column: str | None
    site: sun.Site | None
    is_output: bool = False  # each irradiance is then 1000 × a plant's power over its rating


def read_weather_record(
    settings: WeatherSettings,
    columns: Sequence[str | None] = (None,),
    excerpt: Excerpt | None = None,
) -> WeatherRecord:
    """Read the named irradiance columns. None means the settings' column, or the file's best.

    A file with a plant's output and no irradiance is read as that. `excerpt` replaces the file.
    """
    try:
        return _irradiance_record(settings, columns, excerpt)
    except PlantOutputError:
        keys = {"file", "column", "unit", "tz", "date_order", "stamps", "decimal", "max_gap_s"}
        given = {key: getattr(settings, key) for key in keys | {"rated_kw"}}
        profile = ProfileSettings(**given, normalise=None if settings.rated_kw else "peak")
    record = output_record(profile, 1.0, settings, columns)
    names = some_of([f'"{each.name}"' for each in record.irradiances])
    then = "" if settings.rated_kw else " rated_kw in [weather] gives the measured plant's rating."
    record.series.notes.insert(
        0,
        f"{names} is not irradiance: it is played as plant output, scaled to each plant's rating."
        + then,
    )
    return record


def output_record(
    profile: ProfileSettings,
    rated_kw: float,
    settings: WeatherSettings,
    columns: Sequence[str | None] = (None,),
) -> WeatherRecord:
    """Read the output of a plant of `rated_kw`, for plants to follow in place of the weather."""
    power = as_sunlit(read_power(profile, "output", settings.day, settings.zone, None, columns))
    _refuse_coarse(power.series)
    shares = [
        power.active[:, n] * scaling.factor_per_unit(power, n, profile, scaling.PLANT, rated_kw)
        for n in range(len(columns))
    ]
    irradiances = [
        Irradiance(channel.name, Unit(unit or "factor", 1.0, False), 1000 * share, "tilted")
        for channel, unit, share in zip(power.channels, power.units, shares, strict=True)
    ]
    return WeatherRecord(power.series, irradiances, None, None, None, None, is_output=True)


def _refuse_coarse(series: Series) -> None:
    if series.interval_ms > _MAX_INTERVAL_MS and not series.is_on_change:
        raise InputError(
            f"{series.file_name} has a record every {series.interval_ms / 3.6e6:g} hours. A day's "
            "shape needs one at least every 3 hours: export finer records."
        )


def _irradiance_record(
    settings: WeatherSettings, columns: Sequence[str | None], excerpt: Excerpt | None
) -> WeatherRecord:
    path = settings.file or CHIANG_MAI
    names = [column or settings.column or None for column in columns]
    choices: list[WeatherColumns] = []

    def choose(found: list[Column]) -> list[Column]:
        choices.append(choose_columns(path.name, found, names, settings))
        return choices[0].to_read()

    options = TimeOptions(
        settings.zone, settings.day, settings.date_order, settings.stamps, decimal=settings.decimal
    )
    blocks: Blocks | None = excerpt.blocks() if excerpt else None
    if isinstance(path, Path) and not excerpt:
        blocks = publisher_blocks(path)
    series, choice = read_series(path, options, choose, blocks), choices[0]
    _refuse_coarse(series)
    site = metadata.site(series.statements) if settings.file else _CHIANG_MAI_SITE
    if settings.latitude is not None and settings.longitude is not None:
        site = (settings.latitude, settings.longitude)
    irradiances = [
        _named_irradiance(series, choice.named[name], settings.unit)
        if name
        else _default_irradiance(series, choice, settings.unit, site)
        for name in names
    ]
    if settings.plane:
        irradiances = [each._replace(plane=settings.plane) for each in irradiances]
    temp_air_c = _air_temperature_c(series, choice, settings)
    diffuse_fraction = None
    if diffuse := choice.by_kind.get("diffuse"):  # which is read only beside a default column
        diffuse_fraction = _diffuse_fraction(series, diffuse, irradiances[names.index(None)])
    series = replace(series, stamps=series.stamps or _infer_stamps(series, irradiances[0], site))
    if any(each.unit is _ERA5_HOUR for each in irradiances):
        # The hour that each record samples is put in the middle of the time that it stands for.
        later_ms = (series.interval_ms - 3_600_000) // 2
        series = replace(series, stamp_ms=series.stamp_ms + later_ms)
    series.values.clear()  # a large file's raw columns are not kept beside the converted ones
    air_name = None if temp_air_c is None else choice.by_kind["temperature"].name
    return WeatherRecord(series, irradiances, diffuse_fraction, temp_air_c, air_name, site)


def _diffuse_fraction(series: Series, column: Column, total: Irradiance) -> FloatArray:
    """Return measured DHI / GHI, with NaN where either is missing or they disagree."""
    diffuse = series.values[column] * _to_w_m2(series, total.unit)
    usable = (total.w_m2 > 0) & (diffuse > 0) & (diffuse < 1.2 * total.w_m2)
    return divide_or_nan(diffuse, total.w_m2, usable)


def _to_w_m2(series: Series, unit: Unit) -> FloatArray | float:
    """Return the factor that converts each record, by its own interval if it is an energy."""
    if not unit.is_energy:
        return unit.scale
    return unit.scale * 1000 / durations_ms(series.stamp_ms, series.stamps == "end")


def _infer_stamps(series: Series, irradiance: Irradiance, site: sun.Site | None) -> str:
    """Decide what a timestamp marks: from solar noon if the records allow, or else the start."""
    stamp_ms, interval_ms = series.stamp_ms, series.interval_ms
    has_a_week = stamp_ms[-1] - stamp_ms[0] >= 7 * DAY_MS
    can_infer = series.zone_is_known and has_a_week and not irradiance.is_tilted
    if site and can_infer and interval_ms >= 1_800_000:
        inferred = sun.infer_stamp_position(stamp_ms, interval_ms, irradiance.w_m2, site)
        # Readings taken on the hour are centred too, but their day still starts at midnight.
        on_the_half = (stamp_ms[0] + series.offset_ms[0]) % interval_ms == interval_ms // 2
        if inferred == "end" or (inferred == "middle" and on_the_half):
            series.notes.append(
                f"Going by the sun, a stamp marks the {inferred} of its interval. --stamps sets it."
            )
            return inferred
    if interval_ms >= 600_000:
        series.notes.append(
            "A stamp is taken as the start of its interval. --stamps end changes it."
        )
    return "start"


MISSING_CODES = (-99, -99.9, -99.99, -999, -999.9, -6999, -7999, -9999, -9999.9, 9999, 99999)
_LOWEST_W_M2, _HIGHEST_W_M2 = -50.0, 2200.0
"""The range of plausible readings. Both are judgements: a pyranometer's thermal offset at night,
and the enhancement at a bright cloud edge.
"""
_KNOWN_UNITS = {  # by heading, for publishers that leave the unit to their manual
    r"(gs|ds) 10|f[gd] lberg": "J/cm2",
    r"g[bdr]? [hin]": "W/m2",
    metadata.ERA5_RADIATION: "J/m2",
    r"illum\w*": "lx",
}
_ERA5_HOUR = parse_unit("J/m2/h")


def _named_irradiance(series: Series, column: Column, unit_name: str | None) -> Irradiance:
    """Convert one column to W/m², or refuse it if the result cannot be sunlight."""
    values = series.values_or_nan(column, MISSING_CODES)
    if np.isnan(values).all():
        raise InputError(
            f'{series.file_name}: column "{column.name}" has no values. Export it again, or '
            "choose another with --column."
        )
    unit = parse_unit(unit_name) if unit_name else _stated_unit(column, series.statements)
    if _is_running_total(series, column, unit):
        if unit is None:
            raise InputError(
                f'{series.file_name}: column "{column.name}" is a running total with no unit. '
                "Give it with --unit, such as Wh/m2 or MJ/m2."
            )
        values = _rises_a_second(values, series) * unit.scale
        series.notes.append(f'"{column.name}" is a running total: its rises are used.')
    else:
        unit = _with_caveats(series, column, unit or _unit_by_magnitude(series, column, values))
        values *= _to_w_m2(series, unit)
    too_high = values > _HIGHEST_W_M2
    if too_high.sum() > 2 + 0.05 * (values > 0).sum():
        raise InputError(
            f'{series.file_name}: read as {unit.name}, column "{column.name}" reaches '
            f"{np.nanmax(values):,.0f} W/m², more than sunlight. Give its unit with --unit, such "
            "as kJ/m2, lx, or W for a plant's output, or choose another with --column."
        )
    if (impossible := too_high | (values < _LOWEST_W_M2)).any():
        values[impossible] = np.nan
        series.notes.append(
            f'Took {impossible.sum():,} impossible value(s) of "{column.name}" as missing.'
        )
    return Irradiance(column.name, unit, np.maximum(values, 0.0), _plane(column))


def _with_caveats(series: Series, column: Column, unit: Unit) -> Unit:
    """Say where a unit leaves the result open. ERA5's energy is always one hour's."""
    if unit in ILLUMINANCES:
        series.notes.append(
            f'"{column.name}" is illuminance, converted at {LUX_PER_W_M2} lx per W/m². The true '
            "ratio varies with the sky, so the irradiance may be out by 10 % or more."
        )
    if not unit.is_energy or series.interval_ms < 2 * 3_600_000:
        return unit
    hours = f"{series.interval_ms / 3.6e6:g} hours"
    fits_an_hour = np.nanmax(series.values[column]) * _ERA5_HOUR.scale < 1400
    is_era5 = re.match(metadata.ERA5_RADIATION, words(column.name))
    if is_era5 and unit.name == "J/m2" and fits_an_hour:
        series.notes.append(
            f'"{column.name}" is taken as one hour\'s energy, sampled every {hours}.'
        )
        return _ERA5_HOUR
    series.notes.append(
        f'"{column.name}" is taken as the energy of {hours}. If it is one hour\'s, give --unit '
        f"{unit.name}/h."
    )
    return unit


def _default_irradiance(
    series: Series, choice: WeatherColumns, unit_name: str | None, site: sun.Site | None
) -> Irradiance:
    """Use the best column that has light and is not a running total, or a sum of components."""
    if not choice.irradiances:
        return _sum_of_components(series, choice.by_kind, unit_name, site)

    def drawbacks(column: Column) -> tuple[bool, bool]:
        values = series.values[column]
        unit = _stated_unit(column, series.statements)
        return not (values > 0).any(), _is_running_total(series, column, unit)

    best = min(choice.irradiances, key=drawbacks)
    output = next((column for column, kind in choice.kinds.items() if kind == "power"), None)
    if output and not unit_name and np.isnan(series.values[best]).all():
        # A portal has a column for irradiance whether or not the plant has a sensor.
        raise PlantOutputError(
            f'{series.file_name}: "{best.name}" is empty, and "{output.name}" is electrical.'
        )
    if kind_of(best) in ("unknown", "by_unit"):
        series.notes.append(f'"{best.name}" is taken as the irradiance. --column names another.')
    elif best != choice.irradiances[0]:
        skipped = choice.irradiances[0].name
        series.notes.append(f'"{skipped}" is dark or a running total, so "{best.name}" is used.')
    elif choice.alternatives:
        series.notes.append(
            f'"{best.name}" is the first of {len(choice.alternatives) + 1} irradiance columns. '
            "--column names another."
        )
    return _named_irradiance(series, best, unit_name)


def _plane(column: Column) -> str | None:
    is_horizontal = kind_of(column) in ("global", "beam", "beam_normal") or len(column.name) == 1
    return plane_of(column) or ("horizontal" if is_horizontal else None)


def _stated_unit(column: Column, statements: list[str]) -> Unit | None:
    # A legend line starts with the column's name, or has it just before the word "units".
    name = re.escape(normalised(column.name))
    legend = rf"^\W*(\d+\. )?{name}(?!\w)|units {name}:|\w \b{name} units:"
    described = [line for line in statements if re.search(legend, line)]
    general = [line for line in statements if re.match(r"\W*units?\b", line)]
    known = [unit for key, unit in _KNOWN_UNITS.items() if re.fullmatch(key, words(column.name))]
    return next(filter(None, map(unit_in, [column.heading, *described, *general, *known])), None)


def _unit_by_magnitude(series: Series, column: Column, values: FloatArray) -> Unit:
    """Infer W/m² or kW/m² from the 95th percentile, and refuse values that fit neither."""
    positive = values[values > 0]
    high = np.quantile(positive, 0.95, method="lower") if len(positive) else 0.0
    has_a_day = series.stamp_ms[-1] - series.stamp_ms[0] >= 6 * 3_600_000
    if 1.6 < high < 15 and has_a_day:
        raise InputError(
            f'{series.file_name}: column "{column.name}" has no unit, and values around {high:.3g} '
            "fit neither W/m2 nor kW/m2. Give it with --unit, such as MJ/m2 or J/cm2."
        )
    # A night in W/m² has small values too, but its offset below zero gives it away.
    unit = KW_M2 if 0 < high <= 1.6 and not ((values < -0.1) & (values > -20)).any() else W_M2
    if unit is KW_M2 or not re.search(r"\b(ghi|w)\b", words(column.name)):
        series.notes.append(
            f'"{column.name}" has no unit: by its size it is taken as {unit.name}. --unit sets it.'
        )
    return unit


def _is_running_total(series: Series, column: Column, unit: Unit | None) -> bool:
    name = words(column.name)
    is_power = not unit.is_energy if unit else name in ("ghi", "irradiance")
    return not is_power and registers.is_running_total(series.stamp_ms, series.values[column], name)


def _rises_a_second(readings: FloatArray, series: Series) -> FloatArray:
    """Return each interval's rate of rise. It follows the timestamp, unless that marks its end."""
    rates = np.diff(registers.continued(readings)) * 1000 / np.diff(series.stamp_ms)
    return np.insert(rates, 0 if series.stamps == "end" else len(rates), np.nan)


def _sum_of_components(
    series: Series, columns: dict[str, Column], unit_name: str | None, site: sun.Site | None
) -> Irradiance:
    """Return GHI = DNI cos(zenith) + DHI, or beam + diffuse (+ reflected, on a tilted plane)."""
    kinds = ["beam" if "beam" in columns else "beam_normal", "diffuse"]
    if "reflected" in columns and plane_of(columns["reflected"]) == "tilted":
        kinds.append("reflected")
    beam, *others = (_named_irradiance(series, columns[kind], unit_name) for kind in kinds)
    total, name = beam.w_m2, beam.name
    if kinds[0] == "beam_normal":
        if "zenith" in columns:
            zenith_deg = series.values[columns["zenith"]]
        elif site is None:
            raise InputError(
                f'{series.file_name} has no global irradiance, and "{beam.name}" can be added to '
                "the diffuse only where the sun's height is known. Give latitude and longitude "
                "in the scenario's [weather], or choose a column with --column."
            )
        else:
            zenith_deg = sun.position_deg(series.start_ms + series.interval_ms // 2, site)[0]
        total, name = total * np.maximum(np.cos(np.radians(zenith_deg)), 0), f"{name} × cos(zenith)"
    name = " + ".join([name, *(other.name for other in others)])
    series.notes.append(f"There is no global column: the irradiance is {name}.")
    return Irradiance(name, beam.unit, total + sum(o.w_m2 for o in others), beam.plane)


def _air_temperature_c(
    series: Series, choice: WeatherColumns, settings: WeatherSettings
) -> FloatArray | None:
    """Return the air temperature, or None, with a note if the file may hold one all the same."""
    if column := choice.by_kind.get("temperature"):
        values = series.values_or_nan(column, MISSING_CODES)
        context = [
            *series.statements,
            *(normalised(c.heading) for c in choice.kinds if c != column),
        ]
        temp_c = in_celsius(values, column, settings.temp_unit, context, series.notes)
        if temp_c is not None:
            return temp_c
        why = f'"{column.name}" is empty, or its values cannot be the air\'s'
    elif choice.unrecognised and "temp_air_c" not in settings.model_fields_set:
        names = some_of([f'"{column.name}"' for column in choice.unrecognised])
        why = f"No air temperature is recognised among {names}"
    else:
        return None
    series.notes.append(
        f"{why}: {settings.temp_air_c:g} °C is used. Name the column with temp_column and "
        "its unit with temp_unit, or set temp_air_c."
    )
    return None
