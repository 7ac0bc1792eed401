"""Real inverters' habits, each played by a mock that shares no code with Voltroom."""

import json
import math
import threading
import time

import pytest
from pytest import approx
from typer.testing import CliRunner

from rig.hardware import VOLT_VAR, VOLT_WATT, hold, let_it_poll, plant_of, release, told
from rig.inverters import (
    Fronius,
    Ieee1547,
    Inverter,
    Kaco,
    Kostal,
    LimitOnly,
    Refusal,
    Sma,
    WriteOnlySma,
)
from rig.waiting import free_port, until
from voltroom.cli import app
from voltroom.protocols.modbus.client import registers, session
from voltroom_simulator.base.errors import InputError


@pytest.fixture
def connect(live, inverter):
    """Starts a mock, and a feeder that has it at bus 17."""

    def start(kind, keys=None, **habits):
        device = inverter(kind, **habits)
        return device, live(pv=[plant_of(device, **keys or {})], step_s=1)

    return start


@pytest.fixture
def hurried(monkeypatch):
    """Every poll checks the command, and renews its timer."""
    monkeypatch.setattr(session, "CHECK_S", 0)
    monkeypatch.setattr(session, "RENEW_S", 0)
    monkeypatch.setattr(registers, "SHOWS_WITHIN_S", 0)


def output(feeder, p_kw, q_kvar=0):
    def reached():
        state = feeder.step()
        return (state.p_kw[0], state.q_kvar[0]) == approx((p_kw, q_kvar), abs=1) and state

    return until(reached)


@pytest.mark.parametrize("kind", [Sma, Kaco, Ieee1547])
def test_a_steady_command_writes_each_mode_register_once(connect, hurried, kind):
    device, feeder = connect(kind)
    hold(feeder, p_limit_kw=500, volt_var=VOLT_VAR, volt_watt=VOLT_WATT)
    until(
        lambda: device.active_curve(705 if kind is Ieee1547 else 126) == [(1000, 0), (1040, -800)]
    )
    let_it_poll(device, 15)
    assert device.w == 5000 and set(device.flash_writes().values()) == {1}
    assert not device.needless_writes and not device.complaints


@pytest.mark.parametrize("kind", [Sma, Kaco, Ieee1547])
def test_curves_that_change_at_every_step_are_served_by_setpoints(connect, kind):
    device, feeder = connect(kind)
    for n in range(12):
        hold(feeder, volt_var=VOLT_VAR | {"v_pu": [1.0, 1.03 + n / 500]})
        let_it_poll(device, 6)
    # So steep that it would hunt, if it were read at the last step's voltage.
    hold(feeder, volt_var={"v_pu": [1.0, 1.004], "q_kvar": [0, -500]})

    def is_on_the_curve():
        let_it_poll(device)
        state = feeder.step()
        return state.q_kvar[0] == approx(-500 * (state.v_pu[16] - 1) / 0.004, abs=25)

    until(is_on_the_curve)
    assert all(is_on_the_curve() for _ in range(5)) and -490 < feeder.state.q_kvar[0] < -100
    assert "volt-var" in told(feeder, "device_setpoints_only")
    feeder.__exit__()
    assert max(device.flash_writes().values()) <= 7 and not device.changed()


def test_a_device_with_no_curves_settles_on_a_steep_volt_watt_curve(connect):
    device, feeder = connect(Inverter)
    hold(feeder, volt_watt={"v_pu": [1.005, 1.01], "p_kw": [1000, 0]})

    def is_on_the_curve():
        let_it_poll(device)
        state = feeder.step()
        return state.p_kw[0] == approx(1000 * (1.01 - state.v_pu[16]) / 0.005, abs=5)

    until(is_on_the_curve)
    assert all(is_on_the_curve() for _ in range(5)) and 100 < feeder.state.p_kw[0] < 700


def test_a_bare_limit_leaves_the_commissioned_curves_alone(connect):
    device, feeder = connect(Sma)
    hold(feeder, p_limit_kw=300)
    output(feeder, 300)
    assert device.written() == ["123.WMaxLimPct", "123.WMaxLim_Ena"]


def test_a_curve_goes_in_the_spare_and_the_commissioned_one_returns(connect):
    device, feeder = connect(Sma)
    commissioned = device.active_curve(126)
    hold(feeder, volt_var=VOLT_VAR)
    until(lambda: device["126.ActCrv"] == 2)
    hold(feeder, p_limit_kw=300)
    until(lambda: device.active_curve(126) == commissioned)
    assert not [name for name in device.written() if "curve1" in name or name.startswith("132")]


def test_a_limit_that_comes_and_goes_switches_once(connect):
    device, feeder = connect(Kaco)
    for _ in range(3):
        hold(feeder, p_limit_kw=300)
        output(feeder, 300)
        hold(feeder)
        output(feeder, 800)
    assert set(device.flash_writes().values()) == {1}


def test_a_fronius_follows_each_new_limit_and_is_released_while_it_is_polled(connect):
    device, feeder = connect(Fronius)
    for limit_kw in range(100, 700, 20):  # more often than a budget would allow
        hold(feeder, p_limit_kw=limit_kw, q_kvar=-limit_kw / 2)
        output(feeder, limit_kw, -limit_kw / 2)
    release(feeder)
    output(feeder, 800)
    until(lambda: not device.changed())


def test_a_fronius_gets_its_switch_even_if_the_link_fails_after_the_value(connect):
    device, feeder = connect(Fronius, {"timeout_s": 0.5})
    hold(feeder, p_limit_kw=100)
    output(feeder, 100)

    def lose_the_answer(names):
        device.on_write = lambda names: None
        device.hang_up()

    device.on_write = lose_the_answer
    hold(feeder, p_limit_kw=200)
    output(feeder, 200)


def test_a_device_that_is_late_to_show_a_write_is_restored(connect):
    class Late(Sma):
        old, until_s = None, 0

        def check_write(self, function, names):
            self.old = self.old if time.monotonic() < self.until_s else dict(self.words)
            self.until_s = time.monotonic() + 0.15

        def shown(self, address):
            return (self.old if time.monotonic() < self.until_s else self.words)[address]

    device, feeder = connect(Late)
    hold(feeder, p_limit_kw=100)
    until(lambda: device.w == 1000)
    feeder.__exit__()
    assert not device.changed() and feeder.summary()["points_not_restored"] == 0


def test_a_device_that_somebody_else_disconnected_is_left_so(connect):
    device, feeder = connect(Inverter, values={"123.Conn": 0})
    hold(feeder, connected=False, p_limit_kw=100)
    until(lambda: device["123.WMaxLim_Ena"])
    feeder.__exit__()
    assert not [name for name in device.written() if "Conn" in name]


def test_a_setting_gives_the_habits_of_another_manufacturer(connect):
    _, feeder = connect(Fronius, {"profile": "fronius"}, manufacturer="Own Brand")
    for limit_kw in (100, 200):
        hold(feeder, p_limit_kw=limit_kw)
        output(feeder, limit_kw)


def test_a_site_controllers_limit_lasts_after_a_run(connect):
    device, feeder = connect(Fronius, values={"123.WMaxLimPct": 7000, "123.WMaxLim_Ena": 1})
    hold(feeder, p_limit_kw=100)
    output(feeder, 100)
    assert device.in_force("123.WMaxLimPct_RvrtTms") == 60
    feeder.__exit__()
    device.fall_silent()
    assert device.w == 7000 and not device.changed()


@pytest.mark.parametrize(
    ("kind", "values", "keys", "nominal_v"),
    [
        (Fronius, {}, {}, 230),
        (Inverter, {}, {}, 398.4),
        (Inverter, {"103.PhVphA": None}, {}, 398.4),
        (Inverter, {"121.VRef": 400}, {}, 400),
        (Inverter, {"121.VRef": 400, "103.PhVphA": 0}, {}, 400),  # the grid simulator is off
        (Inverter, {"121.VRef": 208, "103.PhVphA": 1200}, {}, 208),
        (Inverter, {"121.VRef": None}, {}, math.nan),
        (Inverter, {}, {"nominal_v": 380}, 380),
    ],
)
def test_the_grid_simulator_is_asked_for_the_devices_own_voltage(
    connect, kind, values, keys, nominal_v
):
    _, feeder = connect(kind, keys, values=values)
    asked = feeder.step().extras["external"]
    assert asked["line_v"][0] == approx(nominal_v * asked["v_pu"][0], abs=0.1, nan_ok=True)


@pytest.mark.parametrize("refuses", [False, True])
@pytest.mark.parametrize("switch", [(), ("123.WMaxLim_Ena", "123.VArPct_Ena")])
def test_a_setpoint_that_cannot_be_read_back_is_written_and_named(connect, refuses, switch):
    device, feeder = connect(WriteOnlySma, refuses=refuses, hidden=WriteOnlySma.hidden + switch)
    hold(feeder, p_limit_kw=300, q_kvar=-200)
    output(feeder, 300, -200)
    release(feeder)
    assert "could not be read beforehand" in (message := told(feeder, "device_restored"))
    assert "123.WMaxLimPct = 100" in message and not device.changed()
    assert device.writes["123.WMaxLimPct"] == device.writes["123.WMaxLim_Ena"] == 2


@pytest.mark.parametrize("manufacturer", ["KOSTAL", "Own Brand"])
def test_a_limit_that_takes_only_function_6_is_written(connect, manufacturer):
    device, feeder = connect(Kostal, manufacturer=manufacturer)
    hold(feeder, p_limit_kw=300)
    output(feeder, 300)
    feeder.__exit__()
    assert not device.changed() and "123.WMaxLim_Ena" not in device.written()


@pytest.mark.parametrize("lacking", [{"q_kvar": -100}, {"volt_var": VOLT_VAR}, {"hold_v_pu": 1}])
def test_a_function_that_is_lacking_blocks_no_other(connect, lacking):
    _, feeder = connect(LimitOnly)
    hold(feeder, p_limit_kw=300, **lacking)
    output(feeder, 300)
    assert "did not take a command" in told(feeder, "device_refused")
    hold(feeder, connected=False, **lacking)
    output(feeder, 0)


def test_a_disconnection_goes_first_and_then_the_limit(connect):
    device, feeder = connect(Sma)
    hold(feeder, connected=False, p_limit_kw=300, q_kvar=-100, volt_watt=VOLT_WATT)
    until(lambda: device["123.VArPct_Ena"])
    assert device.written()[:3] == ["123.Conn", "123.WMaxLimPct", "123.WMaxLim_Ena"]


def test_a_disconnection_does_not_wait_for_a_curve_that_is_being_written(connect):
    device, feeder = connect(Sma)

    def disconnect(names):
        device.on_write = lambda names: None
        hold(feeder, connected=False, volt_var=VOLT_VAR)

    device.on_write = disconnect
    hold(feeder, volt_var=VOLT_VAR)
    until(lambda: device.active_curve(126) == [(1000, 0), (1040, -800)])
    writes = [each.names for each in device.requests if each.function != 3]
    assert writes[1] == ("123.Conn",) and "curve2" in writes[2][0]


class SlowToAdopt(Ieee1547):
    """It takes a copy of the stored curve when asked, and puts that in force a while later."""

    def after_write(self, names):
        if "705.AdptCrvReq" in names and (number := self["705.AdptCrvReq"]) > 1:
            stored = [n for n in self.points if f"705.Crv{number}." in n and "ReadOnly" not in n]
            adopted = {n.replace(f"Crv{number}.", "Crv1."): self[n] for n in stored}
            self["705.AdptCrvRslt"] = 0
            self.adopting = threading.Timer(0.7, self.update, [adopted | {"705.AdptCrvRslt": 1}])
            self.adopting.start()


def test_a_curve_that_is_being_adopted_delays_no_disconnection_and_is_restored(connect):
    device, feeder = connect(SlowToAdopt)
    hold(feeder, volt_var=VOLT_VAR)
    until(lambda: device["705.AdptCrvRslt"] == 0)
    hold(feeder, connected=False)
    until(lambda: device.w == 0)
    assert device["705.AdptCrvRslt"] == 0
    feeder.__exit__()
    device.adopting.join()
    assert not device.changed() and feeder.summary()["points_not_restored"] == 0


def test_a_run_that_ends_while_a_curve_is_being_adopted_restores_the_first(connect):
    device, feeder = connect(SlowToAdopt)
    hold(feeder, volt_var=VOLT_VAR)
    until(lambda: device["705.AdptCrvRslt"] == 0)
    feeder.__exit__()
    device.adopting.join()
    assert not device.changed()


def test_a_device_that_never_reports_an_adoption_is_given_its_curve(connect):
    device, feeder = connect(Ieee1547, values={"705.AdptCrvRslt": 0, "705.Ena": 0})
    hold(feeder, volt_var=VOLT_VAR)
    until(lambda: device.active_curve(705) == [(1000, 0), (1040, -800)])
    feeder.__exit__()
    assert not device.changed()


def test_a_device_that_cannot_be_disconnected_is_limited_to_nothing(connect):
    class Only700(Ieee1547):
        models = 1, 103, 120, 121, 704, 705, 706
        var = 0

        @property
        def w(self):
            return self["704.WMaxLimPct"] if self["704.WMaxLimPctEna"] else 8000

    device, feeder = connect(Only700)
    hold(feeder, connected=False)
    until(lambda: device.w == 0)
    assert "does not implement connection" in told(feeder, "device_refused")
    feeder.__exit__()
    assert not device.changed()


def test_an_empty_704_leaves_the_commands_to_123(connect):
    _, feeder = connect(Inverter, models=(1, 103, 120, 121, 123, 704, 705))
    hold(feeder, p_limit_kw=300, q_kvar=100)
    output(feeder, 300, 100)


class NoVar(Inverter):
    def measure(self):
        self["103.W"] = self.w


class Refuses122(Inverter):
    spared = ("122.ID", "122.L")

    def check_read(self, names):
        if any(name.startswith("122.") and name not in self.spared for name in names):
            raise Refusal(2)


class HangsUpOnLongReads(Inverter):
    def check_read(self, names):
        if self.requests[-1].count > 20:
            self.hang_up()


def scans(device):
    return sum(each.address == 40000 for each in list(device.requests))


@pytest.mark.parametrize(
    ("kind", "habits"),
    [
        (NoVar, {}),
        (Refuses122, {}),
        (Refuses122, {"spared": ()}),
        (Inverter, {"models": (1, 701, 103, 120, 121, 123)}),
        (Sma, {"longest_read": 20}),
        (HangsUpOnLongReads, {}),
    ],
    ids=["no VAr", "122 refused", "122's header too", "701 empty", "long reads", "hangs up"],
)
def test_a_device_that_shows_only_some_points_is_read_and_commanded(connect, kind, habits):
    device, feeder = connect(kind, **habits)
    hold(feeder, p_limit_kw=300)
    output(feeder, 300)
    let_it_poll(device, 10)
    assert scans(device) == 1 and feeder.summary()["device_silences"] == 0


def test_a_device_at_night_gives_nothing_and_shows_its_ratings_at_dawn(live, inverter):
    device = inverter(Inverter)
    by_day = dict(device.words)
    device.measure = lambda: None
    device.update({name: None for name in device.points if not name.endswith((".ID", ".L"))})
    pv = plant_of(device, timeout_s=1) | {"rated_kw": 2000}
    feeder = live(pv=[pv], step_s=1)
    hold(feeder, p_limit_kw=300)
    let_it_poll(device, 20)
    assert feeder.step().p_kw[0] == 0 and scans(device) == 1 and not device.written()
    assert feeder.summary()["device_silences"] == 0
    device.words = by_day
    del device.measure
    output(feeder, 300)


def test_a_device_that_gives_no_reading_is_not_flooded(connect):
    class Broken(Inverter):
        def check_read(self, names):
            if "103.W" in names:
                raise Refusal(4)

    device, feeder = connect(Broken, {"timeout_s": 1})
    assert "device_silent" in feeder.step().alarms
    assert scans(device) <= 2 and len(device.requests) < 150


def test_a_slow_device_is_reconnected_first_and_given_the_time_it_needs(connect):
    device, feeder = connect(Sma)
    hold(feeder, connected=False, p_limit_kw=300, q_kvar=-100)
    until(lambda: device["123.VArPct_Ena"])
    device.delay_s, before, started_s = 0.3, len(device.written()), time.monotonic()
    feeder.__exit__()
    assert time.monotonic() - started_s > 2
    assert device.written()[before] == "123.Conn" and not device.changed()


@pytest.mark.parametrize(("pf", "q_kvar"), [(-8000, 600), (8000, -600)])
def test_a_fronius_power_factor_is_negative_when_over_excited(connect, pf, q_kvar):
    class OnlyPf(Fronius):
        def measure(self):
            self.update({"101.W": 8000, "101.PF": pf, "101.PF_SF": -2})

    output(connect(OnlyPf)[1], 800, q_kvar)


def test_a_timer_that_setpoints_do_not_restart_is_given_up(connect, hurried):
    device, feeder = connect(Kaco)
    hold(feeder, p_limit_kw=300)
    for _ in range(2):
        until(lambda: device["123.WMaxLim_Ena"] and device["123.WMaxLimPct_RvrtTms"] == 60)
        device["123.WMaxLim_Ena"] = 0
    until(lambda: device["123.WMaxLim_Ena"] and device["123.WMaxLimPct_RvrtTms"] == 0)


def inspected(*words):
    return CliRunner().invoke(app, ["device", *map(str, words)], catch_exceptions=False)


def test_the_device_command_says_what_could_be_commanded_and_writes_nothing(inverter):
    sma, kostal = inverter(WriteOnlySma, refuses=True), inverter(Kostal)
    found = json.loads(inspected(sma.address, "--json").stdout)
    assert (found["manufacturer"], found["unit"], found["profile"]) == ("SMA", 126, "sma")
    assert [model["id"] for model in found["models"]] == list(sma.models)
    assert list(found["ratings"].values()) == approx([10, 11, 5, 398.4], abs=0.1)
    how = {each["name"]: each["how"] for each in found["functions"]}
    assert (
        how["volt-var"] == "curve 2 of 2, a spare" and "cannot be read back" in how["power limit"]
    )
    rows = [line.split() for line in inspected(kostal.address, "--unit", 71).stdout.splitlines()]
    assert ["fixed", "var", "no"] in rows and ["power", "limit", "yes", "123", "on"] in [
        r[:5] for r in rows
    ]
    assert not sma.written() and not kostal.written()


def test_the_device_command_names_an_address_where_nothing_answers():
    with pytest.raises(InputError, match=r"no SunSpec device can be read at .* does not answer"):
        inspected(f"127.0.0.1:{free_port()}")
