"""Real devices in the feeder. Another Voltroom stands in for each."""

import pytest
from pytest import approx
from sunspec2.device import Model

from rig import scenarios
from rig.scenarios import plant, steady
from rig.sunspec import fresh, scanned
from rig.waiting import free_port, until
from voltroom.protocols.modbus.units import inverter, readings
from voltroom_simulator.base.errors import InputError

OFF = {"q_kvar": 0}


def with_device(address, rated_kw=1000, **keys):
    return [plant(17, rated_kw, external={"address": address, "poll_s": 0.01} | keys)]


def until_output(feeders, p_kw, q_kvar):
    """Step them all until the first one's plant gives this."""

    def reached():
        state, *_ = [feeder.step() for feeder in feeders]
        return (state.p_kw[0], state.q_kvar[0]) == approx((p_kw, q_kvar), abs=0.5) and state

    return until(reached)


def test_a_second_voltroom_process_works_as_an_external_plant(live, voltroom):
    tables = steady(800, pv=[plant(1, 10, settings={"q_kvar": -1})], step_s=0.05, source_pu=1.01)
    file, port = scenarios.write(voltroom.folder, tables), free_port()
    hardware = voltroom.run(file, "--controller", "external", "--modbus-port", port)
    hardware.printed("Modbus ")
    feeder = live(pv=with_device(f"127.0.0.1:{port}", scale=100, timeout_s=1), step_s=1)
    state = until_output([feeder], 800, -100)

    simulated = scenarios.simulate(steady(800, pv=[plant(17, 1000, settings={"q_kvar": -100})]))
    assert state.v_pu == approx(simulated.state.v_pu, abs=1e-6)
    to_apply = state.extras["external"]
    assert to_apply["v_pu"] == approx([state.v_pu[16]])
    assert to_apply["line_v"] == approx([12_660 * state.v_pu[16]])

    feeder.act("hold", plant="pv17", command={"q_kvar": -300, "p_limit_kw": 500})
    assert until_output([feeder], 500, -300).available_kw[0] == approx(800)
    feeder.act("release", plant="pv17")
    until_output([feeder], 800, -100)  # the device's own settings

    hardware.stop()
    assert "device_silent" in until_output([feeder], 0, 0).alarms


@pytest.mark.parametrize(("fallback", "p_kw"), [("zero", 0), ("hold", 300), ("simulate", 800)])
def test_a_silent_device_raises_an_alarm_and_is_found_again(live, fallback, p_kw):
    port = free_port()
    device = live({"modbus_port": port}, ghi_w_m2=300)
    pv = with_device(f"127.0.0.1:{port}", timeout_s=0.3, fallback=fallback)
    feeder = live(pv=[pv[0] | {"settings": OFF}], step_s=1)
    until_output([feeder], 300, 0)
    device.__exit__()
    until(lambda: "device_silent" in feeder.step().alarms)
    assert feeder.step().p_kw[0] == approx(p_kw)
    live({"modbus_port": port}, pv=[plant(1, 20)], ghi_w_m2=500)  # with other scale factors
    assert "device_silent" not in until_output([feeder], 10, 0).alarms


def test_a_new_scale_factor_is_followed_and_not_implemented_is_missing(live, monkeypatch):
    device, changes = live(step_s=1), {}

    def show(block, reading):
        block["W_SF"] = changes.get("W_SF", 2)
        readings.store_701(block, reading)
        block.update(changes)

    monkeypatch.setitem(readings.MEASUREMENT_MODELS, 701, show)
    pv = with_device(f"127.0.0.1:{device.modbus_port}", timeout_s=0.3, fallback="hold")
    feeder = live(pv=pv, step_s=1)
    until_output([feeder, device], 800, 0)
    changes["W_SF"] = 3
    device.act("sun", w_m2=600)
    until_output([feeder, device], 600, 0)
    changes["W"] = None
    until(lambda: device.step() and "device_silent" in feeder.step().alarms)
    assert feeder.state.p_kw[0] == approx(600)
    assert any('real power reads "not implemented"' in each.message for each in feeder.events)


@pytest.mark.parametrize("model_id", [101, 102, 103, 111, 112, 113])
def test_a_device_with_only_an_older_or_a_float_model_is_read(live, monkeypatch, model_id):
    """pysunspec2 lays out the registers, and the stand-in serves them in place of its own."""
    model = Model(model_id)
    if model_id < 110:
        values = {"W": 4567, "W_SF": 2, "VAr": -1234, "VAr_SF": 2, "PhVphA": 2300, "V_SF": -1}
    else:
        values = {"W": 456_700.0, "VAr": -123_400.0, "PhVphA": 230.0}
    for name, value in (values | {"St": 4, "L": model.len - 2}).items():
        model.points[name].value = value
    image = b"SunS" + model.get_mb() + b"\xff\xff\0\0"

    def read(unit, address, count):
        return image[2 * (address - 40000) :][: 2 * count]

    monkeypatch.setattr(inverter.InverterUnit, "read", read)
    feeder = live(pv=with_device(f"127.0.0.1:{live().modbus_port}"), step_s=1)
    assert "device_silent" not in until_output([feeder], 456.7, -123.4).alarms


@pytest.mark.parametrize("series", ["700", "older"])
def test_every_kind_of_command_reaches_the_device(live, monkeypatch, series):
    if series == "older":
        whole = inverter.InverterUnit.read

        def read(unit, address, count):
            ends = address == unit.chain[701].address
            return b"\xff\xff\0\0" if ends else whole(unit, address, count)

        monkeypatch.setattr(inverter.InverterUnit, "read", read)
    device = live(source_pu=1.03, step_s=0.5)
    assert (701 in scanned(device.modbus_port).models) == (series == "700")
    feeder = live(pv=with_device(f"127.0.0.1:{device.modbus_port}"), step_s=1)
    volt_var = {"v_pu": [1.0, 1.04], "q_kvar": [0, -400], "response_s": 1}
    volt_watt = {"v_pu": [1.02, 1.04], "p_kw": [1000, 0], "response_s": 1}
    for command, p_kw, q_kvar in (
        ({"q_kvar": 220, "p_limit_kw": 600}, 600, 220),
        ({"power_factor": -0.8}, 800, -600),
        ({"volt_var": volt_var, "volt_watt": volt_watt}, 500, -300),
        ({"connected": False}, 0, 0),
        ({}, 800, -0.44 * 1100 / 6),  # its own Q(U), a sixth of the way from 1.02 to 1.08 pu
    ):
        feeder.act("hold", plant="pv17", command=command)
        until_output([feeder, device], p_kw, q_kvar)
    feeder.act("hold", plant="pv17", command={"hold_v_pu": 1.0})
    until(lambda: any("no model for hold_v_pu" in each.message for each in list(feeder.events)))


def test_a_device_gets_its_own_settings_back_when_the_run_ends(live):
    device = live(step_s=2)
    feeder = live(pv=with_device(f"127.0.0.1:{device.modbus_port}"), step_s=1)
    feeder.act("hold", plant="pv17", command={"p_limit_kw": 100})
    until_output([feeder, device], 100, 0)
    assert fresh(scanned(device.modbus_port), 704).WMaxLimPctRvrtTms.value == 60
    feeder.__exit__()
    assert device.step(2).p_kw[0] == approx(800)


def test_a_device_on_a_serial_line_is_polled(live, serial_pair):
    live({"modbus_serial": serial_pair[0]})
    until_output([live(pv=with_device(f"{serial_pair[1]},9600,8N1"), step_s=1)], 800, 0)


@pytest.mark.parametrize("address", ["http://127.0.0.1", "127.0.0.1:99999", "/dev/x,fast", "a b"])
def test_a_bad_address_is_refused(live, address):
    with pytest.raises(InputError, match=r"pv17: external\.address: .* is not a"):
        live(pv=with_device(address))
