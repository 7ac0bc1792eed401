"""A spectrum of the user's own: a table in a scenario, a flag's text, or a file."""

import re
from itertools import chain
from pathlib import Path
from typing import Any

from pydantic import ValidationInfo

from voltroom_simulator.base.checked import resolve_user_path
from voltroom_simulator.readers.tables.rows import row_blocks

OwnSpectrum = dict[str, float | dict[str, float]]
"""By order: its per cent of the fundamental, or that at each of several irradiances in W/m²."""

NAMED_SPECTRA = ("measured", "6-pulse", "12-pulse")
HIGHEST_ORDER = 33
_MAX_BYTES = 100_000  # a guard against a wrong file: a spectrum has a few dozen rows


def checked_spectrum(given: Any, info: ValidationInfo) -> Any:
    """Return a built-in spectrum's name as it is, and anything else as an `OwnSpectrum`."""
    if given in NAMED_SPECTRA:
        return given
    if isinstance(given, str) and re.match(r"\s*\d+\s*[:=]", given):
        given = dict(re.split("[:=]", f"{pair}:")[:2] for pair in given.split(","))
    elif isinstance(given, str | Path) and (path := resolve_user_path(Path(given), info)).is_file():
        given = _read_spectrum(path)
    if not isinstance(given, dict) or not given:
        raise ValueError(
            f"give one of {', '.join(NAMED_SPECTRA)}; or a file; or the per cent of each order, "
            "as in 5:4.2,7:3."
        )
    spectrum: OwnSpectrum = {}
    for order, pct in given.items():
        if not str(order).strip().isdecimal() or not 2 <= int(order) <= HIGHEST_ORDER:
            raise ValueError(f'"{order}" is not a harmonic order from 2 to {HIGHEST_ORDER}.')
        if isinstance(pct, dict) and pct:
            levels = sorted((_number(w_m2, 2000), _number(each, 100)) for w_m2, each in pct.items())
            spectrum[str(int(order))] = {f"{w_m2:g}": each for w_m2, each in levels}
        else:
            spectrum[str(int(order))] = _number(pct, 100)
    return spectrum


def _number(written: Any, most: float) -> float:
    try:
        value = float(str(written).replace(",", ".").replace("%", ""))
    except ValueError:
        value = -1.0
    if not 0 <= value <= most:
        raise ValueError(f'"{written}" is not a number from 0 to {most:g}.')
    return value


def _read_spectrum(path: Path) -> dict[str, Any]:
    """Read rows of an order and its per cent. Several columns are headed by their irradiance."""
    filled = ([c.strip() for c in row if c.strip()] for row in chain(*row_blocks(path, _MAX_BYTES)))
    levels: list[str] = []
    spectrum: dict[str, Any] = {}
    for first, *cells in filter(None, filled):
        if not (order := re.fullmatch(r"[hH]?(\d+)(?:[.,]0+)?", first)):
            if not spectrum and cells:
                levels = [found[0] for cell in cells if (found := re.search(r"\d{2,4}", cell))]
        elif order[1] in spectrum:
            raise ValueError(f"{path.name} has order {order[1]} twice.")
        elif len(cells) == 1 and len(levels) < 2:
            spectrum[order[1]] = cells[0]
        elif cells and len(cells) == len(set(levels)):
            spectrum[order[1]] = dict(zip(levels, cells, strict=False))
        else:
            raise ValueError(
                f"{path.name}: order {order[1]} has {len(cells)} values. Give one, in per cent of "
                "the fundamental, or head each column with its irradiance in W/m²."
            )
    fundamental = spectrum.pop("1", "100")
    for pct in fundamental.values() if isinstance(fundamental, dict) else [fundamental]:
        if _number(pct, 1e9) != 100:
            raise ValueError(f"{path.name}: order 1 is {pct}. Give each order in per cent of it.")
    return spectrum
