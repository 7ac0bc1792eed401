import numpy as np
import pytest
from pvlib import pvsystem

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.pv.datasheet import MODULES, Datasheet
from voltroom_simulator.devices.pv.output import PvOutput
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.devices.pv.single_diode import Module

LARGE = {"vmp_v": 41.96, "imp_a": 13.11, "voc_v": 49.9, "isc_a": 14.0, "cells": 72}
LARGE |= {"isc_a_per_k": 0.0067, "voc_v_per_k": -0.1347}


def available_kw(irradiance, temp_air_c=25.0, **settings):
    plant = PlantSettings(**{"id": "a", "bus": "2", "rated_kw": 100} | settings)
    column = np.array(irradiance, float)[:, None]
    return PvOutput([plant]).available_kw(column, np.full(len(column), temp_air_c))[:, 0]


@pytest.mark.parametrize(
    ("sheet", "expected"),
    [
        (MODULES["kc200gt"], (200.14, 26.3, 7.61, 32.9, 8.21, -0.123)),
        (MODULES["kc175ght-2"], (175, 23.6, 7.42, 29.2, 8.09, -0.109)),
        (Datasheet(**LARGE), (550, 41.96, 13.11, 49.9, 14.0, -0.1347)),
    ],
)
def test_a_fitted_module_reproduces_its_datasheet(sheet, expected):
    curve = pvsystem.singlediode(*Module(sheet).diode(np.full(2, 1000.0), np.array([25.0, 26.0])))
    points = [curve[key][0] for key in ("p_mp", "v_mp", "i_mp", "v_oc", "i_sc")]
    assert [*points, curve["v_oc"][1] - curve["v_oc"][0]] == pytest.approx(expected, rel=1e-3)


def test_the_sharp_module_gives_its_checked_powers():
    power_w = Module(MODULES["ne-80e2e"]).max_power_w(
        np.array([1025.3, 600.6, 205.1]), np.array([36.04, 30.91, 33.80])
    )
    assert power_w == pytest.approx([68.5, 41.1, 12.7], abs=0.05)


def test_an_array_at_standard_conditions_gives_its_modules_power_less_one_per_cent():
    air_c = 25 - 1000 * (47 - 20) / 800  # puts the cells at 25 °C
    assert available_kw([1000], air_c) == pytest.approx(99, rel=1e-4)
    assert available_kw([1000], air_c, modules_in_series=20, strings=10) == pytest.approx(
        0.99 * 200 * 0.20014, rel=1e-4
    )


@pytest.mark.parametrize("module", list(MODULES))
def test_output_is_zero_at_night_rises_with_sun_and_stops_at_the_rating(module):
    power_kw = available_kw([0, 1e-4, 0.01, 1, 200, 800, 2000], -30.0, module=module)
    assert power_kw[0] == 0 and power_kw[-1] == 100
    assert (np.diff(power_kw) >= 0).all()


def test_the_linear_model():
    assert available_kw([0, 250, 1000, 1400], model="linear") == pytest.approx([0, 25, 100, 100])


def test_perturb_and_observe_climbs_to_the_maximum_and_dithers_below_it():
    w_m2 = [0] * 5 + [800] * 100
    exact, tracked = (
        available_kw(w_m2),
        available_kw(w_m2, tracking="perturb-and-observe"),
    )
    assert tracked[5] < 0.95 * exact[5]
    assert (tracked <= exact).all()
    assert tracked[-20:] == pytest.approx(exact[-20:], rel=1e-3)
    assert np.ptp(tracked[-20:]) > 0


def test_a_datasheet_that_no_diode_fits_is_refused():
    with pytest.raises(InputError, match=r'plant "a".*A/K and V/K'):
        available_kw([500], module=LARGE | {"vmp_v": 49.5, "imp_a": 13.99})
