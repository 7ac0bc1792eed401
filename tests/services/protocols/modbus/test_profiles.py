"""Simulated inverters that play the habits of real ones, as independent clients meet them."""

import struct
import time

import pytest
from pytest import approx

from rig.scenarios import plant
from rig.sunspec import Wire, address_of, fresh, put, scanned

ILLEGAL_ADDRESS, ILLEGAL_VALUE = 2, 3
W, MODEL_122, CONN_RVRT_TMS, W_MAX_LIM_PCT = 40084, 40182, 40231, 40233  # as documented


@pytest.fixture
def inverter(live):
    def start(profile, own=None, **tables):
        more = {"settings": own} if own else {}
        return live(pv=[plant(1, 1000, modbus={"profile": profile}, **more)], **tables)

    return start


def read_fails_with(wire, address, count):
    response = wire.ask(struct.pack(">BHH", 3, address, count))
    return response[1] if response[0] & 0x80 else 0


def test_an_sma_has_only_the_older_models_and_curves_with_no_timer(inverter):
    feeder = inverter("sma", source_pu=1.05)
    device = scanned(feeder.modbus_port)
    found = [key for key in device.models if isinstance(key, int)]
    assert found == [1, 103, 120, 121, 122, 123, 126, 132, 160]
    volt_var = fresh(device, 126)
    assert (device.common[0].Mn.value, volt_var.ModEna.value) == ("SMA", 1)
    assert volt_var.RvrtTms.value is None
    with Wire(feeder.modbus_port) as wire:
        assert wire.write(address_of(volt_var.RvrtTms), 5) == ILLEGAL_ADDRESS
        assert wire.write(address_of(volt_var.ActCrv), 1, 0, 0xFFFF, 0xFFFF) == 0
        assert read_fails_with(wire, device.models[160][0].model_addr + 32, 1) == ILLEGAL_ADDRESS
    assert feeder.step(50).q_kvar[0] == 0


def test_cyclic_writes_to_a_mode_register_wear_the_flash_and_those_to_a_setpoint_do_not(inverter):
    feeder = inverter("kaco", expect={"flash_writes": 5})
    controls = fresh(scanned(feeder.modbus_port), 123)
    put(controls, WMaxLim_Ena=1)
    for percent in range(30):
        put(controls, WMaxLimPct=percent)
    assert feeder.summary()["flash_writes"] == 1
    feeder.assert_expectations()
    for _ in range(20):
        put(controls, WMaxLim_Ena=1)
    (warning,) = [event for event in feeder.events if event.kind == "modbus_flash_wear"]
    assert "123.WMaxLim_Ena written 10 times" in warning.message
    with pytest.raises(AssertionError, match="flash_writes is 21"):
        feeder.assert_expectations()


def test_a_fronius_takes_a_new_value_only_when_it_is_enabled_again(inverter):
    feeder = inverter("fronius")
    controls = fresh(scanned(feeder.modbus_port), 123)
    put(controls, WMaxLimPct=50, WMaxLim_Ena=1, OutPFSet=0.8, OutPFSet_Ena=1)
    put(controls, WMaxLimPct=20, OutPFSet=1)
    controls.read()
    state = feeder.step()
    assert (controls.WMaxLimPct.cvalue, state.p_kw[0], state.q_kvar[0]) == approx((20, 500, -375))
    put(controls, WMaxLim_Ena=1)
    state = feeder.step()
    assert (state.p_kw[0], state.q_kvar[0]) == approx((200, -150))
    put(controls, OutPFSet_Ena=1)
    assert feeder.step().q_kvar[0] == 0


def test_a_fronius_keeps_a_timed_limit_for_as_long_as_it_is_polled(inverter):
    feeder = inverter("fronius", step_s=1)
    device = scanned(feeder.modbus_port)
    put(fresh(device, 123), WMaxLimPct=50, WMaxLimPct_RvrtTms=1, WMaxLim_Ena=1)
    for _ in range(10):
        fresh(device, 103)
        assert feeder.step().p_kw[0] == approx(500)
    assert feeder.step(2).p_kw[0] == approx(800)


@pytest.mark.parametrize(("q_kvar", "pf"), [(600, -80), (-600, 80)])
def test_a_fronius_shows_a_negative_power_factor_when_over_excited(inverter, q_kvar, pf):
    feeder = inverter("fronius", {"q_kvar": q_kvar})
    assert fresh(scanned(feeder.modbus_port), 103).PF.cvalue == pf


def test_a_single_phase_inverter_refers_to_its_own_230_v(inverter):
    device = scanned(inverter(["fronius", "single-phase"]).modbus_port)
    read = fresh(device, 101)
    assert (fresh(device, 121).VRef.cvalue, read.PhVphA.cvalue) == (230, 230)
    assert read.A.cvalue == read.AphA.cvalue == approx(800_000 / 230, abs=1)
    assert (read.PhVphB.value, read.PPVphAB.value, read.AphB.value) == (None, None, None)


def test_a_setpoint_that_cannot_be_read_back_still_acts(inverter):
    blank, refusing = inverter("no-read-back"), inverter("refuses-read-back")
    with Wire(blank.modbus_port) as wire, Wire(refusing.modbus_port) as other:
        assert [each.write(W_MAX_LIM_PCT, 2500, 0, 0, 0, 1) for each in (wire, other)] == [0, 0]
        assert wire.read(W_MAX_LIM_PCT, 1) == b"\xff\xff"
        assert read_fails_with(other, W_MAX_LIM_PCT - 1, 3) == ILLEGAL_ADDRESS
        assert other.read(W_MAX_LIM_PCT + 4, 1) == b"\0\1"
    assert [feeder.step().p_kw[0] for feeder in (blank, refusing)] == approx([250, 250])


def test_a_kostal_takes_its_limit_by_function_6_only_and_has_it_enabled(inverter):
    feeder = inverter("kostal")
    with Wire(feeder.modbus_port) as wire:
        assert wire.write(W_MAX_LIM_PCT, 2500) == ILLEGAL_ADDRESS
        assert wire.ask(struct.pack(">BHH", 6, W_MAX_LIM_PCT, 2500))[0] == 6
    assert feeder.step().p_kw[0] == approx(250)


def test_an_inverter_may_have_a_power_limit_and_no_fixed_var(inverter):
    feeder = inverter("no-fixed-var")
    device = scanned(feeder.modbus_port)
    older, newer = fresh(device, 123), fresh(device, 704)
    with Wire(feeder.modbus_port) as wire:
        for point in (older.VArPct_Ena, older.VArWMaxPct, newer.VarSetEna):
            assert (point.value, wire.write(address_of(point), 1)) == (None, ILLEGAL_ADDRESS)
    put(older, WMaxLimPct=25, WMaxLim_Ena=1)
    assert feeder.step().p_kw[0] == approx(250)


def test_measurements_may_be_missing_or_refused(inverter):
    device = scanned(inverter(["no-var-reading", "empty-701"]).modbus_port)
    older, newer = fresh(device, 103), fresh(device, 701)
    assert (older.W.cvalue, older.VAr.value, newer.W.value) == (800_000, None, None)
    with Wire(inverter("refuses-122").modbus_port) as wire:
        assert wire.read(MODEL_122, 2) == struct.pack(">HH", 122, 44)
        assert read_fails_with(wire, MODEL_122, 46) == ILLEGAL_ADDRESS


def test_an_inverter_may_show_nothing_at_night(inverter):
    feeder = inverter("blank-at-night")
    with Wire(feeder.modbus_port) as wire:
        for w_m2, shown in ((0, (-0x8000, -0x8000)), (500, (5000, 2))):  # W, and its scale factor
            feeder.act("sun", w_m2=w_m2)
            feeder.step()
            assert struct.unpack(">hh", wire.read(W, 2)) == shown


def test_a_gateway_may_refuse_long_reads(inverter):
    with Wire(inverter("short-reads").modbus_port) as wire:
        assert [read_fails_with(wire, 40000, count) for count in (32, 33)] == [0, ILLEGAL_VALUE]


def test_an_stp60_answers_slowly_and_stays_disconnected(inverter):
    feeder = inverter("sma-stp60")
    with Wire(feeder.modbus_port) as wire:
        started_s, request = time.monotonic(), struct.pack(">BHH", 3, CONN_RVRT_TMS, 1)
        wire.socket.sendall(wire.frame(request, 1, 1) + wire.frame(request, 1, 2))
        assert [wire.answer(), wire.answer()] == [(n, b"\x03\x02\xff\xff") for n in (1, 2)]
        assert time.monotonic() - started_s >= 0.59
        assert wire.write(CONN_RVRT_TMS, 5, 0) == ILLEGAL_ADDRESS
        assert wire.write(CONN_RVRT_TMS + 1, 0) == 0
    assert feeder.step(20).p_kw[0] == 0
