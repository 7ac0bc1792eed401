from datetime import date

import numpy as np
import pytest

from rig.needs import shared_file
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.weather.replay import Sensor, open_weather


def seconds(clouds, seed=1, sensors=None):
    settings = WeatherSettings(day=date(2007, 4, 20), clouds=clouds)
    return open_weather(settings, sensors or [Sensor()], seed).sample(0, 1, 43_200)[0]


def test_clouds_are_labelled_and_follow_the_seed():
    weather = open_weather(WeatherSettings(clouds=True), [Sensor()], 1)
    assert weather.synthetic
    assert "synthetic" in weather.description
    np.testing.assert_array_equal(seconds(True, seed=2), seconds(True, seed=2))
    assert np.abs(seconds(True, seed=2) - seconds(True, seed=3)).mean() > 50


@pytest.mark.parametrize("clouds", [True, {"cover": 0}, {"cover": 0.8, "wind_m_s": 3}])
def test_clouds_keep_each_hours_energy_and_a_believable_peak(clouds):
    cloudy, plain = seconds(clouds), seconds(False)
    hourly = [w_m2.reshape(12, 3600).mean(axis=1) for w_m2 in (cloudy, plain)]
    np.testing.assert_allclose(*hourly, rtol=0.05, atol=5)
    assert 0 <= cloudy.min() < cloudy.max() <= 1450


def test_a_shadow_reaches_a_plant_downwind_after_distance_over_speed():
    settings = WeatherSettings(ghi_w_m2=600, clouds={"wind_m_s": 5})
    w_m2 = open_weather(settings, [Sensor(), Sensor(position_m=400)], 1).sample(0, 1, 3600)[0]
    np.testing.assert_allclose(w_m2[80:, 1], w_m2[:-80, 0])
    assert np.abs(w_m2[:, 1] - w_m2[:, 0]).max() > 200


@pytest.mark.parametrize("lag_s", [1, 10, 60])
def test_ramps_are_near_those_measured_on_oahu(tmp_path, lag_s):
    paths = [shared_file(f"irradiance/oahu_20100324_{n}_1s.csv") for n in ("dh3", "dh4", "ap7")]
    measured = np.column_stack([np.loadtxt(p, delimiter=",", skiprows=1, usecols=1) for p in paths])
    hours = measured.reshape(10, -1).mean(axis=1)
    path = tmp_path / "hours.csv"
    path.write_text("time,ghi\n" + "".join(f"{7 + n}:30,{g}\n" for n, g in enumerate(hours)))
    settings = WeatherSettings(file=path, day=date(2010, 3, 24), clouds=True)
    synthetic = open_weather(settings, [Sensor()], 5).sample(0, 1, 36_000)[0]

    def rms_and_99th(w_m2):
        ramps = np.abs(w_m2[lag_s:] - w_m2[:-lag_s])
        return np.sqrt(np.mean(ramps**2)), np.percentile(ramps, 99)

    np.testing.assert_allclose(rms_and_99th(synthetic), rms_and_99th(measured), rtol=0.3)
