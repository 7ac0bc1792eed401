"""Finding a weather table's air temperature, and converting it to °C."""

import re

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.readers.tables.headings import Column, normalised, without_brackets, words

TEMPERATURE_WORDS = (
    r"temp|\b(t ?2 m|t ?air\w*|air ?t[cfk]?|t(mp)? ?(amb\w*|out\w*|ext|dry|db|luft)|ambient$"
    r"|tmp[cf]?|tre 200|t[al]|o?at$|oat|at (avg|c|deg\w*)|dbt|tt 10|tt tu|t 10[789]|dry ?bulb"
    r"|(amb|out|ext) ?t)\b|气温|気温|环境温度"
)
# A name such as T or T2 is a temperature only by its unit or its legend.
TEMPERATURE_SYMBOL = r"(t( \d+)?|air|amb\w*|out\w*)( avg)? ((deg ?|o)?[cfk]( avg)?$|\w*temp)"
NOT_A_MEAN = (
    r"\b(max\w*|(?<!\d )min(imum|ima)?|hi|high|low|std\w*|sd|peak|cum\w*|accum\w*|daily|today)\b"
)
_AIR = (
    r"air|amb|outdoor|outside|\bt?out(temp)?\b|\bt?ext(er\w*)?\b|dry|bulbo seco|luft|aussen|buiten"
    r"|umgebung|\b2 m\b|\b(t[al]|tt|tre|o?at|dbt|t ?db)\b|气温|気温|环境温度"
)
_NOT_AIR = (
    r"m\w?dul|panel|cell|dew|orvalho|soil|wet|water|apparent|feel|indoor|inside|innen|logger|chill"
    r"|invert|batt|cabinet|surface|ground|\b(p ?temp|in ?temp|temp in$|mod|pv|bom|back|cpu|case"
    r"|body|box|heat\w*|int(ern\w*)?|sky|sea|skin|pyr\w*)\b"
)
_BARE = (
    r"(\btemp\w*|^t(mp[cf]?)?)( (avg|mean|deg|degc|o?c|o?f|k|celsius|fahrenheit|\d+ ?m?))*( \w+)?$"
)


def air_column(temperatures: list[Column]) -> Column | None:
    """Choose the air's among the columns of temperature."""
    # A short second row is the rest of the name, and a long one is a legend.
    texts = {c: words(c.heading if len(c.detail) < 20 else c.name) for c in temperatures}
    texts = {c: t for c, t in texts.items() if not re.search(f"{_NOT_AIR}|{NOT_A_MEAN}", t)}
    named_as_air = [column for column, text in texts.items() if re.search(_AIR, text)]
    bare = [c for c in texts if re.search(_BARE, words(without_brackets(c.name)))]
    # One that does not say that it is the air's counts only if it is the only temperature.
    return next(iter(named_as_air or (bare if len(texts) == 1 else [])), None)


_CELSIUS_BY_CONVENTION = r"temp_air|TA(_\w+)?|TT_(10|TU)|T2[Mm]|tre200\w*"  # pvlib, FLUXNET, DWD...
_IN_TENTHS = r"\b0[.,]1 ?(°|deg|grad)"
_UNITS = {
    "F": r"\b((deg|o|te?mp|t)?f|fahrenheit)\b",
    "C": r"\b((deg|o|te?mp|t)?c|cel[sc]ius)\b",
    "K": r"\b(k|kelvin)\b",
}
_CUSTOMARY = r"°f|\b(deg ?f|mph|in ?hg)\b"
_HOTTEST_AIR_C = 57.0
"""The highest air temperature on record is 56.7 °C."""


def in_celsius(
    values: FloatArray, column: Column, given: str | None, context: list[str], notes: list[str]
) -> FloatArray | None:
    """Convert from °F, K or tenths of a degree. Return None if the values cannot be the air's.

    `context` has the file's other headings and its preamble, as normalised lines.
    """
    if np.isnan(values).all():
        return None
    if re.search(_IN_TENTHS, normalised(column.heading)):
        values = values / 10
    typical, high = np.nanquantile(values, [0.5, 0.95])
    unit = given or ("K" if 200 < typical < 330 else _stated_unit(column, context))
    if unit is None:
        is_customary = any(re.search(_CUSTOMARY, line) for line in context)
        unit = "F" if high > _HOTTEST_AIR_C or typical > 50 or is_customary else "C"
        other = "C" if unit == "F" else "F"
        if typical < 130:
            notes.append(
                f'"{column.name}" has no unit, and its {typical:.3g} is taken as °{unit}. If it is '
                f'°{other}, set temp_unit = "{other}".'
            )
    celsius = {"C": values, "F": (values - 32) / 1.8, "K": values - 273.15}[unit]
    if not -90 < np.nanmedian(celsius) <= _HOTTEST_AIR_C:
        return None
    return np.where((celsius > -90) & (celsius < 70), celsius, np.nan)


def _stated_unit(column: Column, context: list[str]) -> str | None:
    if re.fullmatch(_CELSIUS_BY_CONVENTION, column.name) and not column.detail:
        return "C"  # the F of FLUXNET's TA_F is for "filled"
    name = re.escape(normalised(column.name))
    legends = [line for line in context if re.search(rf"^\W*{name}(?!\w)|units {name}:", line)]
    for text in (column.heading, *legends):
        for unit, pattern in _UNITS.items():
            if re.search(pattern, words(text)):
                return unit
    return None
