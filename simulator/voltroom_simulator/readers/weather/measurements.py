"""A table's columns as irradiance in W/m², with NaN where missing."""

import re
from dataclasses import dataclass

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError, some_of
from voltroom_simulator.readers.tables.headings import plain, words
from voltroom_simulator.readers.tables.layout import Column
from voltroom_simulator.readers.tables.series import Series
from voltroom_simulator.readers.weather import sun
from voltroom_simulator.readers.weather.columns import Choice, kind_of
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.readers.weather.units import J_CM2, KW_M2, W_M2, Unit, parse_unit, unit_in

MISSING_CODES = (-99, -99.9, -99.99, -999, -999.9, -6999, -7999, -9999, -9999.9, 9999, 99999)
_LOWEST_W_M2, _HIGHEST_W_M2 = -50.0, 2200.0  # a night's thermal offset; the brightest cloud edge
_KNOWN_UNITS = (  # publishers that leave the unit to their manual
    (r"(gs|ds) 10|f[gd] lberg", J_CM2),
    (r"g[bdr]? [hin]", W_M2),
    (r"ssrd", parse_unit("J/m2")),
)


@dataclass(frozen=True, eq=False)
class Irradiance:
    name: str
    unit: Unit  # of the file
    w_m2: FloatArray
    is_tilted: bool


def named_irradiance(series: Series, column: Column, unit_name: str | None) -> Irradiance:
    values = series.without_codes(column, MISSING_CODES)
    if np.isnan(values).all():
        raise InputError(
            f'{series.file_name}: column "{column.name}" has no values. Export it again, or '
            "choose another with --column."
        )
    unit = parse_unit(unit_name) if unit_name else _stated_unit(column, series.facts)
    if _is_running_total(column, unit, values, series.interval_ms):
        if unit is None:
            raise InputError(
                f'{series.file_name}: column "{column.name}" is a running total with no unit. '
                "Give it with --unit, such as Wh/m2 or MJ/m2."
            )
        values = _rises(values, series)
        series.notes.append(f'"{column.name}" is a running total: its rises are used.')
    unit = unit or _unit_by_size(series, column, values)
    values *= unit.to_w_m2(series.interval_ms / 1000)
    too_high = values > _HIGHEST_W_M2
    if too_high.sum() > 2 + 0.05 * (values > 0).sum():
        raise InputError(
            f'{series.file_name}: read as {unit.name}, column "{column.name}" reaches '
            f"{np.nanmax(values):,.0f} W/m², more than sunlight. Give its unit with --unit, or "
            "choose another with --column."
        )
    if (impossible := too_high | (values < _LOWEST_W_M2)).any():
        values[impossible] = np.nan
        series.notes.append(
            f'Took {impossible.sum():,} impossible value(s) of "{column.name}" as missing.'
        )
    return Irradiance(column.name, unit, np.maximum(values, 0.0), _is_tilted(column))


def default_irradiance(
    series: Series, choice: Choice, unit_name: str | None, site: sun.Site | None
) -> Irradiance:
    """The best column that has light in it and is no running total, or a sum of components."""
    if not choice.irradiances:
        return _sum_of_components(series, choice.by_kind, unit_name, site)

    def drawbacks(column: Column) -> tuple[bool, bool]:
        values = series.values[column]
        unit = _stated_unit(column, series.facts)
        return not (values > 0).any(), _is_running_total(column, unit, values, series.interval_ms)

    best = min(choice.irradiances, key=drawbacks)
    if kind_of(best) in ("unknown", "by_unit"):
        series.notes.append(f'"{best.name}" is taken as the irradiance. --column names another.')
    elif best != choice.irradiances[0]:
        passed = choice.irradiances[0].name
        series.notes.append(f'"{passed}" is dark or a running total, so "{best.name}" is used.')
    elif choice.equals:
        series.notes.append(
            f'"{best.name}" is the first of {len(choice.equals) + 1} irradiance columns. '
            "--column names another."
        )
    return named_irradiance(series, best, unit_name)


def _is_tilted(column: Column) -> bool:
    return kind_of(column) == "plane" or words(column.name).endswith(" i")


def _stated_unit(column: Column, facts: list[str]) -> Unit | None:
    if unit := unit_in(" ".join(column)):
        return unit
    # A legend line starts with the column's name, or has it just before the word "units".
    name = re.escape(plain(column.name))
    legend = rf"^\W*(\d+\. )?{name}(?!\w)|units {name}:|\w \b{name} units:"
    described = [line for line in facts if re.search(legend, line)]
    general = [line for line in facts if re.match(r"\W*units?\b", line)]
    if unit := next(filter(None, map(unit_in, described + general)), None):
        return unit
    return next(
        (u for pattern, u in _KNOWN_UNITS if re.fullmatch(pattern, words(column.name))), None
    )


def _unit_by_size(series: Series, column: Column, values: FloatArray) -> Unit:
    lit = values[values > 0]
    top = float(np.quantile(lit, 0.95, method="lower")) if len(lit) else 0.0
    has_a_day = series.stamp_ms[-1] - series.stamp_ms[0] >= 6 * 3_600_000
    if 1.6 < top < 15 and has_a_day:
        raise InputError(
            f'{series.file_name}: column "{column.name}" has no unit, and values around {top:.3g} '
            "fit neither W/m2 nor kW/m2. Give it with --unit, such as MJ/m2 or J/cm2."
        )
    # A night in W/m² has small values too, but its offset below zero gives it away.
    unit = KW_M2 if 0 < top <= 1.6 and not ((values < -0.1) & (values > -20)).any() else W_M2
    if unit is KW_M2 or not re.search(r"\b(ghi|w)\b", words(column.name)):
        series.notes.append(
            f'"{column.name}" has no unit: by its size it is taken as {unit.name}. --unit sets it.'
        )
    return unit


def _is_running_total(
    column: Column, unit: Unit | None, values: FloatArray, interval_ms: int
) -> bool:
    """It only rises, but for resets; and it rests at night, or else rises for half a day."""
    is_power = not unit.is_energy if unit else words(column.name) in ("ghi", "irradiance")
    if is_power:
        return False
    known = values[np.isfinite(values) & (values >= 0)]
    changes = np.diff(known)
    falls, rises = changes < 0, int((changes > 0).sum())
    if rises < 5 * max(falls.sum(), 1) or (known[1:][falls] > 0.2 * known[:-1][falls]).any():
        return False
    resting = (changes == 0) & (known[1:] > 0)
    return bool(resting.sum() * interval_ms >= 7_200_000 or rises * interval_ms >= 36_000_000)


def _rises(totals: FloatArray, series: Series) -> FloatArray:
    """The energy of each record's interval, which follows its stamp unless the stamp ends it."""
    rises = np.diff(totals)
    rises = np.where(rises < 0, totals[1:], rises) * series.interval_ms / np.diff(series.stamp_ms)
    return np.insert(rises, 0 if series.stamps == "end" else len(rises), np.nan)


def _sum_of_components(
    series: Series, columns: dict[str, Column], unit_name: str | None, site: sun.Site | None
) -> Irradiance:
    kinds = ["beam" if "beam" in columns else "beam_normal", "diffuse"]
    if "reflected" in columns and _is_tilted(columns["reflected"]):
        kinds.append("reflected")
    beam, *others = (named_irradiance(series, columns[kind], unit_name) for kind in kinds)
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
    return Irradiance(name, beam.unit, total + sum(o.w_m2 for o in others), beam.is_tilted)


_FLUXNET_NAME = r"TA(_PI)?_F(_\w+)?"  # its F is for "filled", and its unit is °C
_IN_TENTHS = r"\b0[.,]1 ?(°|deg|grad)"


def air_temperature_c(
    series: Series, choice: Choice, settings: WeatherSettings
) -> FloatArray | None:
    """Or None, with a note if the default then stands in for what may be in the file."""
    if column := choice.by_kind.get("temperature"):
        temp_c = _in_celsius(series.without_codes(column, MISSING_CODES), column)
        if temp_c is not None:
            return temp_c
        why = f'"{column.name}" is empty, or is too high for °C and has no unit'
    elif choice.unexplained and "temp_air_c" not in settings.model_fields_set:
        names = some_of([f'"{column.name}"' for column in choice.unexplained])
        why = f"No air temperature is recognised among {names}"
    else:
        return None
    series.notes.append(
        f'{why}: {settings.temp_air_c:g} °C is used. Head the column "temp_air (C)" or '
        '"temp_air (F)", or set temp_air_c.'
    )
    return None


def _in_celsius(values: FloatArray, column: Column) -> FloatArray | None:
    if np.isnan(values).all():
        return None
    heading = " ".join(column)
    if re.search(_IN_TENTHS, plain(heading)):
        values = values / 10
    typical = np.nanmedian(values)
    says_fahrenheit = re.search(r"\b(f|degf|fahrenheit)\b", words(heading))
    if says_fahrenheit and not re.fullmatch(_FLUXNET_NAME, column.name):
        values = (values - 32) / 1.8
    elif 200 < typical < 330:
        values = values - 273.15
    elif typical > 50:
        return None
    return np.where((values > -90) & (values < 70), values, np.nan)
