"""The inverters, as pysunspec2's client sees them."""

import math

import pytest
from pytest import approx

from rig.scenarios import plant
from rig.sunspec import Wire, address_of, fresh, put, scanned, store_curve

MODELS = [1, 103, 120, 121, 122, 123, 126, 132, *range(701, 713), 160]
COMPLETED, FAILED = 1, 2


def kinds(feeder):
    return [event.kind for event in feeder.events]


def test_every_unit_scans_to_its_end_marker(live):
    feeder = live(pv=[plant(10, 3), plant(17, 1200), plant(2, 30_000)])
    for unit, name in ((1, "pv10"), (2, "pv17"), (3, "pv2"), (247, "ieee33")):
        device = scanned(feeder.modbus_port, unit)
        found = [key for key in device.models if isinstance(key, int)]
        assert found == (MODELS if unit < 247 else [1, 64900])
        assert not any(model.error_info for model in device.model_list)
        assert (device.common[0].SN.value, device.common[0].DA.value) == (name, unit)
        last = device.models[found[-1]][0]
        with Wire(feeder.modbus_port) as wire:
            assert wire.read(last.model_addr + 2 + last.model_len, 2, unit) == b"\xff\xff\0\0"


@pytest.mark.parametrize("rated_kw", [3, 29.9, 1200, 30_000])
def test_scale_factors_fit_any_size(live, rated_kw):
    feeder = live(pv=[plant(1, rated_kw, settings={"q_kvar": -0.3 * rated_kw})], ghi_w_m2=1000)
    device = scanned(feeder.modbus_port)
    new, old = fresh(device, 701), fresh(device, 103)
    for watts, vars_ in ((new.W, new.Var), (old.W, old.VAr)):
        assert (watts.cvalue, vars_.cvalue) == approx((1000 * rated_kw, -300 * rated_kw), rel=1e-3)
    assert new.LLV.cvalue == approx(12_660, abs=1)
    assert new.AL1.cvalue == approx(math.hypot(1, 0.3) * rated_kw / 12.66 / 3**0.5, rel=2e-3)
    assert fresh(device, 702).VAMaxRtg.cvalue == approx(1100 * rated_kw, rel=2e-4)


def test_8_kw_out_with_6_kvar_absorbed(live):
    device = scanned(live(pv=[plant(1, 10, settings={"q_kvar": -6})]).modbus_port)
    new, old = fresh(device, 701), fresh(device, 103)
    assert [p.cvalue for p in (new.W, new.Var, new.VA, new.PF)] == [8000, -6000, 10_000, 0.8]
    assert [p.cvalue for p in (old.W, old.VAr, old.PF)] == [8000, -6000, 80]


def test_what_is_not_simulated_reads_as_not_implemented(live):
    feeder = live()
    device = scanned(feeder.modbus_port)
    assert fresh(device, 103).DCV.value is None
    with Wire(feeder.modbus_port) as wire:
        assert wire.read(address_of(device.models[103][0].DCV), 1) == b"\xff\xff"
        assert wire.read(address_of(device.models[103][0].DCW), 1) == b"\x80\x00"


def test_energy_counts_steps_that_nobody_polled(live):
    feeder = live(step_s=360)
    feeder.step(9)
    assert fresh(scanned(feeder.modbus_port), 701).TotWhInj.cvalue == 800_000


def test_a_curve_does_nothing_until_adopted_and_then_q_follows_it(live):
    feeder = live(source_pu=1.01)
    device = scanned(feeder.modbus_port)
    volt_var = fresh(device, 705)
    store_curve(volt_var, [(96, 40), (104, -40)], RspTms=1)
    assert feeder.step().q_kvar[0] == 0  # within the default curve's deadband
    put(volt_var, AdptCrvReq=2)
    volt_var.read()
    assert volt_var.AdptCrvRslt.value == COMPLETED
    assert [point.V.cvalue for point in volt_var.Crv[0].Pt[:2]] == [96, 104]
    for v_pu, share in ((1.01, -0.1), (0.97, 0.3), (1.05, -0.4)):
        feeder.act("source_voltage", v_pu=v_pu)
        assert feeder.step().q_kvar[0] == approx(share * 1100)
        assert fresh(device, 701).Var.cvalue == approx(share * 1_100_000)


def test_a_bad_curve_fails_and_the_one_in_force_stays(live):
    feeder = live(source_pu=1.05)
    volt_var = fresh(scanned(feeder.modbus_port), 705)
    store_curve(volt_var, [(104, 40), (96, -40)])
    put(volt_var, AdptCrvReq=2)
    volt_var.read()
    assert volt_var.AdptCrvRslt.value == FAILED
    assert feeder.step().q_kvar[0] == approx(-0.22 * 1100)
    assert "modbus_curve_failed" in kinds(feeder) and feeder.summary()["curves_refused"] == 1


def test_volt_watt_and_watt_var_curves_are_followed(live):
    feeder = live(source_pu=1.04)
    device = scanned(feeder.modbus_port)
    store_curve(volt_watt := fresh(device, 706), [(102, 100), (106, 0)], "W")
    store_curve(watt_var := fresh(device, 712), [(0, 0), (100, -40)])
    put(volt_watt, AdptCrvReq=2)
    put(watt_var, Ena=1, AdptCrvReq=2)
    state = feeder.step()
    assert (state.p_kw[0], state.q_kvar[0]) == approx((500, -0.2 * 1100))
    assert fresh(device, 705).Ena.value == 0  # reactive modes exclude each other


def test_a_setpoint_reverts_when_its_timer_runs_out(live):
    feeder = live(step_s=10)
    device = scanned(feeder.modbus_port)
    put(fresh(device, 704), WMaxLimPct=30, WMaxLimPctRvrtTms=30, WMaxLimPctEna=1)
    assert feeder.step().p_kw[0] == approx(300)
    assert fresh(device, 704).WMaxLimPctRvrtRem.value == 20
    assert [feeder.step().p_kw[0] for _ in range(3)] == approx([300, 300, 800])
    assert fresh(device, 704).WMaxLimPctEna.value == 0
    assert "modbus_reverted" in kinds(feeder)

    controls = fresh(device, 704)
    put(controls, WMaxLimPct=30, WMaxLimPctRvrt=60, WMaxLimPctEnaRvrt=1, WMaxLimPctEna=1)
    assert [feeder.step().p_kw[0] for _ in range(5)] == approx([300, 300, 300, 600, 600])


def test_editing_a_stored_curve_does_not_restart_the_timer(live):
    feeder = live(source_pu=1.01)
    volt_var = fresh(scanned(feeder.modbus_port), 705)
    store_curve(volt_var, [(96, 40), (104, -40)])
    put(volt_var, RvrtTms=200, AdptCrvReq=2)
    feeder.step()
    store_curve(volt_var, [(97, 40), (104, -40)])
    assert [feeder.step().q_kvar[0] for _ in range(2)] == approx([-110, 0])


def test_a_command_expires_while_a_link_loses_its_renewals(live):
    feeder = live(step_s=10)
    controls = fresh(scanned(feeder.modbus_port), 704)
    put(controls, WMaxLimPct=30, WMaxLimPctRvrtTms=20, WMaxLimPctEna=1)
    feeder.act("link", direction="setpoints")
    powers_kw = []
    for _ in range(4):
        powers_kw.append(feeder.step().p_kw[0])
        put(controls, WMaxLimPctEna=1)
    assert powers_kw == approx([300, 300, 800, 800])


def test_the_older_models_command_the_same_inverter(live):
    feeder = live(source_pu=1.01)
    device = scanned(feeder.modbus_port)
    put(fresh(device, 123), WMaxLimPct=40, WMaxLim_Ena=1, OutPFSet=0.8, OutPFSet_Ena=1)
    state = feeder.step()
    assert (state.p_kw[0], state.q_kvar[0]) == approx((400, -300))
    assert fresh(device, 704).WMaxLimPct.cvalue == 40

    put(fresh(device, 123), VArWMaxPct=25, VArPct_Mod=1, VArPct_Ena=1)
    assert feeder.step().q_kvar[0] == approx(250)

    volt_var = fresh(device, 126)
    put(volt_var.curve[0], ActPt=2, V1=96, VAr1=40, V2=104, VAr2=-40)
    assert feeder.step().q_kvar[0] == approx(250)
    put(volt_var, ActCrv=1, ModEna=1)
    assert feeder.step().q_kvar[0] == approx(-110)

    put(fresh(device, 132).curve[0], ActPt=2, V1=100, W1=40, V2=102, W2=0)
    put(device.models[132][0], ActCrv=1, ModEna=1)
    assert feeder.step().p_kw[0] == approx(200)

    put(fresh(device, 123), Conn=0)
    assert feeder.step().p_kw[0] == 0
    assert fresh(device, 701).ConnSt.value == 0


def test_trip_and_enter_service_settings_take_effect(live):
    feeder = live(step_s=1, ride_through="III")
    device = scanned(feeder.modbus_port)
    over_v = fresh(device, 708)
    shown = [(point.V.cvalue, point.Tms.cvalue) for point in over_v.Crv[0].MustTrip.Pt]
    assert (shown[1], shown[3]) == ((120, 0.16), (110, 13))  # IEEE 1547, category III
    put(over_v.Crv[1].MustTrip.Pt[0], V=104, Tms=2.5)
    put(over_v.Crv[1].MustTrip, ActPt=1)
    put(over_v, AdptCrvReq=2)
    put(fresh(device, 703), ESDlyTms=3, ESRmpTms=0)
    feeder.act("source_voltage", v_pu=1.045)
    assert [feeder.step().status[0] for _ in range(3)] == ["on", "on", "tripped"]
    assert fresh(device, 701).Alrm.value
    feeder.act("source_voltage", v_pu=1.0)
    assert feeder.step(2).p_kw[0] == 0
    assert feeder.step(3).p_kw[0] == approx(800)


def test_frequency_droop_can_be_set(live):
    feeder = live()
    droop = fresh(scanned(feeder.modbus_port), 711)
    put(droop.Ctl[1], DbOf=0.1, KOf=0.04)
    put(droop, Ena=1, AdptCtlReq=2)
    feeder.step()
    feeder.act("frequency", hz=60.7)
    assert feeder.step().p_kw[0] == approx(800 - 1000 * 0.6 / (60 * 0.04))


def test_an_operator_rules_over_modbus_and_modbus_over_mqtt(live, watch):
    feeder = live({"speed": "max"})
    controls, mqtt = fresh(scanned(feeder.modbus_port), 704), watch(feeder.mqtt_port)

    def ruling():
        answer = {"step": feeder.state.step, "pv": {"pv1": {"q_kvar": 100}}}
        mqtt.publish("voltroom/ieee33/setpoints", answer)
        state = feeder.step()
        return state.commander[0], round(state.q_kvar[0])

    assert ruling() == ("mqtt", 100)
    put(controls, VarSetMod=4, VarSet=200_000, VarSetEna=1)
    assert ruling() == ("modbus", 200)
    feeder.act("hold", plant="pv1", command={"q_kvar": 300})
    assert ruling() == ("operator", 300)
    feeder.act("release", plant="pv1")
    assert ruling() == ("modbus", 200)
    put(controls, VarSetEna=0)
    assert ruling() == ("mqtt", 100)
