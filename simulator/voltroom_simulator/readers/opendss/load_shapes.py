"""Reading the daily, yearly and duty shapes of a model's loads."""

import json
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray
from voltroom_simulator.network.load_shapes import LoadShapes, Shape
from voltroom_simulator.readers.opendss.engine import Engine

_FIXED_STATUS, _MODELS_WITH_FIXED_Q = 1, (6, 7)
_NEW_YEARS_DAY, _OF_A_LEAP_YEAR = date(2001, 1, 1), date(2004, 1, 1)
_DAY_S = 86_400
_FLAT = Shape(np.ones(1), np.ones(1), 3600.0)


def read_load_shapes(
    engine: Engine, indices: Sequence[int], saved_kva: ComplexArray, shares: Any
) -> LoadShapes | None:
    """The shapes of the loads at these indices, whose `shares` are a sparse [node, load] matrix.

    A load follows its daily shape, or else its yearly one, or else its duty cycle.
    """
    loads, places = engine.dss.Loads, {("", False): 0}
    if engine.dss.LoadShape.Count() == 0:
        return None
    shapes, are_actual = [_FLAT], [False]
    shape, unit_kva = np.zeros(len(indices), np.int64), saved_kva.copy()
    saved_kva = saved_kva.copy()
    for k, index in enumerate(indices):
        loads.Idx(index)
        daily, yearly = loads.Daily(), loads.Yearly()
        name = daily or yearly or loads.Duty()
        if not name or loads.Status() == _FIXED_STATUS:
            continue
        if (key := (name.lower(), bool(yearly and not daily))) not in places:
            places[key] = len(shapes)
            shapes.append(_shape(engine, *key))
            are_actual.append(engine.dss.LoadShape.UseActual())
            loads.Idx(index)
        shape[k] = place = places[key]
        if are_actual[place]:  # the shape is in kW, and in kvar if it has any
            has_kvar = shapes[place].q is not shapes[place].p
            unit_kva[k] = complex(1, 1 if has_kvar else _kvar_per_kw(engine))
        if loads.Model() in _MODELS_WITH_FIXED_Q:
            unit_kva[k], saved_kva[k] = unit_kva[k].real, saved_kva[k].real
    if not shape.any():
        return None
    entries = shares.tocoo()
    bus, load = entries.row.astype(np.int64), entries.col.astype(np.int64)
    return LoadShapes(tuple(shapes), shape, unit_kva, saved_kva, bus, load, entries.data)


def _shape(engine: Engine, name: str, is_yearly: bool) -> Shape:
    """The engine counts its points from the end of the first interval, and takes the nearest."""
    given = engine.dss.LoadShape
    given.Name(name)
    count, interval_s = given.Npts(), given.SInterval()
    if not count:
        return _FLAT
    first_day = None
    if is_yearly and count * interval_s != _DAY_S:
        first_day = _OF_A_LEAP_YEAR if count * interval_s == 366 * _DAY_S else _NEW_YEARS_DAY
    p = np.roll(given.PMult(), 1 if interval_s else 0)
    has_q = len(q := given.QMult()) == count and (count > 1 or q[0] != 0)
    q = np.roll(q, 1 if interval_s else 0) if has_q else p
    if not interval_s:
        return Shape(p, q, first_day=first_day, times_s=3600 * np.array(given.TimeArray()))
    is_centred = engine.text(f"loadshape.{name}", "interpolation").lower() != "edge"
    return Shape(p, q, interval_s, first_day, is_centred)


def _kvar_per_kw(engine: Engine) -> float:
    """Of the active load, under a shape in kW: by its power factor if it was given one, or 0."""
    given = {key.lower(): value for key, value in json.loads(engine.dss.Element.ToJSON()).items()}
    power_factor = given.get("pf") or 1.0
    return float(np.sign(power_factor) * np.sqrt(1 / power_factor**2 - 1))
