"""A table's air temperature in °C, with NaN where missing."""

import re

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import some_of
from voltroom_simulator.readers.tables.headings import plain, words
from voltroom_simulator.readers.tables.layout import Column
from voltroom_simulator.readers.tables.series import Series
from voltroom_simulator.readers.weather.columns import Choice
from voltroom_simulator.readers.weather.measurements import MISSING_CODES
from voltroom_simulator.readers.weather.settings import WeatherSettings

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
