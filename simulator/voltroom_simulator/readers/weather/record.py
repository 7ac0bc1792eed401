"""A weather file as it was understood: every record, in known units, at known times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables import preamble
from voltroom_simulator.readers.tables.layout import Column
from voltroom_simulator.readers.tables.resampling import ratio
from voltroom_simulator.readers.tables.series import Series, read_series
from voltroom_simulator.readers.tables.timestamps import TimeOptions
from voltroom_simulator.readers.tables.zones import DAY_MS
from voltroom_simulator.readers.weather import measurements, sun
from voltroom_simulator.readers.weather.columns import Choice, choose_columns
from voltroom_simulator.readers.weather.measurements import Irradiance, air_temperature_c
from voltroom_simulator.readers.weather.publishers import publisher_blocks
from voltroom_simulator.readers.weather.settings import WeatherSettings

CHIANG_MAI = Path(__file__).parent / "data" / "chiang_mai_2007.csv"
_CHIANG_MAI_SITE = (18.79, 98.98)
_COARSEST_MS = 3 * 3_600_000


@dataclass(frozen=True, eq=False)
class WeatherRecord:
    series: Series
    irradiances: list[Irradiance]  # one for each column asked for
    diffuse_share: FloatArray | None  # of the default column
    temp_air_c: FloatArray | None
    temperature_column: str | None
    site: sun.Site | None


def read_weather_record(
    settings: WeatherSettings, columns: Sequence[str | None] = (None,)
) -> WeatherRecord:
    """`None` among the columns stands for the settings' column, or else the file's best."""
    path = settings.file or CHIANG_MAI
    names = [column or settings.column for column in columns]
    choices: list[Choice] = []

    def choose(offered: list[Column]) -> list[Column]:
        choices.append(choose_columns(path.name, offered, [n for n in names if n], not all(names)))
        return choices[0].to_read()

    options = TimeOptions(settings.tz, settings.day, settings.date_order, settings.stamps)
    series = read_series(path, options, choose, publisher_blocks(path))
    choice = choices[0]
    if series.interval_ms > _COARSEST_MS and not series.only_changes:
        raise InputError(
            f"{path.name} has a record every {series.interval_ms / 3.6e6:g} hours. A day's shape "
            "needs one at least every 3 hours: export finer records."
        )
    site = preamble.site(series.facts) if settings.file else _CHIANG_MAI_SITE
    if settings.latitude is not None and settings.longitude is not None:
        site = (settings.latitude, settings.longitude)
    irradiances = [
        measurements.named_irradiance(series, choice.named[name], settings.unit)
        if name
        else measurements.default_irradiance(series, choice, settings.unit, site)
        for name in names
    ]
    temp_air_c = air_temperature_c(series, choice, settings)
    default = next((i for i, name in zip(irradiances, names, strict=True) if not name), None)
    diffuse_share = _diffuse_share(series, choice, default)
    series = replace(series, stamps=series.stamps or _unstated_stamps(series, irradiances[0], site))
    series.values.clear()  # a large file's raw columns are not kept beside the converted ones
    air_name = None if temp_air_c is None else choice.by_kind["temperature"].name
    return WeatherRecord(series, irradiances, diffuse_share, temp_air_c, air_name, site)


def _diffuse_share(series: Series, choice: Choice, total: Irradiance | None) -> FloatArray | None:
    if total is None or "diffuse" not in choice.by_kind:
        return None
    to_w_m2 = total.unit.to_w_m2(series.interval_ms / 1000)
    diffuse = series.values[choice.by_kind["diffuse"]] * to_w_m2
    usable = (total.w_m2 > 0) & (diffuse > 0) & (diffuse < 1.2 * total.w_m2)
    return ratio(diffuse, total.w_m2, usable)


def _unstated_stamps(series: Series, light: Irradiance, site: sun.Site | None) -> str:
    stamp_ms, interval_ms = series.stamp_ms, series.interval_ms
    has_a_week = stamp_ms[-1] - stamp_ms[0] >= 7 * DAY_MS
    sun_can_tell = series.zone_is_known and has_a_week and not light.is_tilted
    if site and sun_can_tell and interval_ms >= 1_800_000:
        seen = sun.stamps_by_the_sun(stamp_ms, interval_ms, light.w_m2, site)
        # Readings taken on the hour are centred too, but their day still starts at midnight.
        on_the_half = (stamp_ms[0] + series.offset_ms[0]) % interval_ms == interval_ms // 2
        if seen == "end" or (seen == "middle" and on_the_half):
            series.notes.append(
                f"Going by the sun, a stamp marks the {seen} of its interval. --stamps sets it."
            )
            return seen
    if interval_ms >= 600_000:
        series.notes.append(
            "A stamp is taken as the start of its interval. --stamps end changes it."
        )
    return "start"
