import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rig.bench import events_of
from rig.scenarios import SIX_PLANTS_KW, plant, simulate, steady
from voltroom import InputError, Setpoints
from voltroom.messages.wire import encode
from voltroom_simulator.model.control_sources import MODBUS

FLAT = [0.5, 1.5]


def one_plant(ghi_w_m2=1000, step_s=10, **more):
    """1200 kW and 1320 kVA, at unity power factor until told otherwise."""
    pv = [plant(17, 1200, **{"settings": {"q_kvar": 0}} | more)]
    return simulate(steady(ghi_w_m2, pv=pv, step_s=step_s))


def after(simulation, command, **more):
    simulation.apply(Setpoints(pv={"pv17": command}, **more))
    state = simulation.advance()
    return state.p_kw[0], state.q_kvar[0]


def kinds(simulation):
    return [event.kind for event in simulation.take_events() if event.kind.startswith("setpoints")]


@pytest.mark.parametrize(
    ("command", "p_kw", "q_kvar"),
    [
        ({"q_kvar": -300, "p_limit_kw": 900}, 900, -300),
        ({"q_kvar": -1056}, 1200, -549.909),
        ({"q_kvar": -1056, "priority": "q"}, 792, -1056),
        ({"volt_var": {"v_pu": FLAT, "q_kvar": [1056, 1056], "response_s": 0}}, 792, 1056),
        (
            {"volt_var": {"v_pu": FLAT, "q_kvar": [1056, 1056]}, "priority": "p", "q_kvar": -5},
            1200,
            549.909,
        ),
    ],
)
def test_priority_decides_what_yields_on_the_capability_circle(command, p_kw, q_kvar):
    assert after(one_plant(), command) == pytest.approx((p_kw, q_kvar), abs=1e-3)


def test_an_entry_replaces_the_last_one_whole_and_a_plant_left_out_keeps_its_own():
    simulation = one_plant()
    after(simulation, {"q_kvar": -300, "p_limit_kw": 900})
    simulation.apply(Setpoints())
    assert simulation.advance().q_kvar[0] == -300
    assert after(simulation, {"p_limit_kw": 500}) == (500, 0)


@pytest.mark.parametrize("step_s", [0.1, 1, 5])
def test_curves_cover_nine_tenths_of_a_change_in_their_response_time(step_s):
    simulation = one_plant(step_s=step_s)
    command = {
        "volt_var": {"v_pu": FLAT, "q_kvar": [-400, -400], "response_s": 5},
        "volt_watt": {"v_pu": FLAT, "p_kw": [200, 200], "response_s": 5},
    }
    outputs = [after(simulation, command) for _ in range(round(5 / step_s))]
    assert outputs[-1] == pytest.approx((300, -360))


def test_state_0_sits_on_the_ieee_1547_curves():
    state = simulate(steady()).state
    rated_kw, v_pu = np.array(list(SIX_PLANTS_KW.values())), state.terminal_v_pu
    q_kvar = 1.1 * rated_kw * np.interp(v_pu, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])
    p_kw = rated_kw * np.interp(v_pu, [1.06, 1.10], [1, 0])
    assert v_pu.max() > 1.06
    assert state.q_kvar == pytest.approx(q_kvar, abs=1e-3)
    assert state.p_kw == pytest.approx(np.minimum(p_kw, np.sqrt((1.1 * rated_kw) ** 2 - q_kvar**2)))


@pytest.mark.parametrize("step_s", [1, 60, 3600])
def test_a_steep_curve_settles_without_oscillating_at_any_step(step_s):
    simulation = one_plant(900, step_s)
    curve = {"v_pu": [1.02, 1.03], "q_kvar": [700, -700]}  # a loop gain near 8
    q_kvar = [after(simulation, {"volt_var": curve})[1] for _ in range(20)]
    assert (np.diff(q_kvar) < 1e-3).all()
    on_curve = np.interp(simulation.state.terminal_v_pu[0], curve["v_pu"], curve["q_kvar"])
    assert -700 < q_kvar[-1] < 0 and q_kvar[-1] == pytest.approx(on_curve, abs=0.01)


falling_curves = st.fixed_dictionaries(
    {
        "centre": st.floats(0.97, 1.07),
        "width": st.floats(0.003, 0.1),
        "guard": st.floats(1.0, 1.08),
        "priority": st.sampled_from("pq"),
    }
)


@settings(max_examples=150)
@given(st.lists(falling_curves, min_size=6, max_size=6), st.floats(0, 1000))
def test_any_falling_curves_settle_within_the_capability_circle(curves, ghi_w_m2):
    simulation = simulate(steady(ghi_w_m2, step_s=600))
    commands = {
        f"pv{bus}": {
            "priority": each["priority"],
            "volt_var": {
                "v_pu": [each["centre"] - each["width"], each["centre"] + each["width"]],
                "q_kvar": [0.9 * kw, -0.9 * kw],
            },
            "volt_watt": {"v_pu": [each["guard"], each["guard"] + 0.01], "p_kw": [kw, 0]},
        }
        for (bus, kw), each in zip(SIX_PLANTS_KW.items(), curves, strict=True)
    }
    simulation.apply(Setpoints(pv=commands))
    state = simulation.advance()
    assert state.solved and "unsettled" not in state.alarms
    assert (np.hypot(state.p_kw, state.q_kvar) <= simulation.model.plants.rated_kva + 1e-9).all()
    assert (state.p_kw >= 0).all() and (state.p_kw <= state.available_kw).all()


@pytest.mark.parametrize(
    ("step_s", "valid_s", "steps"), [(10, None, 6), (60, None, 5), (0.1, 0.3, 3), (10, 1, 1)]
)
def test_an_inverter_returns_to_its_own_settings_when_setpoints_expire(step_s, valid_s, steps):
    simulation = one_plant(500, step_s, settings={"q_kvar": 40})
    simulation.apply(Setpoints(pv={"pv17": {"q_kvar": -300}}, valid_s=valid_s))
    q_kvar = [simulation.advance().q_kvar[0] for _ in range(steps + 2)]
    assert q_kvar == [-300] * steps + [40, 40]
    assert kinds(simulation) == ["setpoints_expired"]


def test_a_setpoint_beyond_the_rating_is_clipped_and_reported_once():
    simulation = one_plant(100, q_max_kvar=500)
    assert [after(simulation, {"q_kvar": -9000})[1] for _ in range(3)] == [-500] * 3
    assert kinds(simulation) == ["setpoints_clipped"]


def test_an_uncontrolled_plant_ignores_setpoints_and_says_so():
    simulation = simulate(steady(pv=[plant(17, 1200, controlled=False)]))
    assert after(simulation, {"q_kvar": -300}) == (1200, 0)
    assert kinds(simulation) == ["setpoints_ignored"]


def test_a_message_with_an_unknown_plant_changes_nothing():
    simulation = one_plant()
    with pytest.raises(InputError, match='unknown plant "pv71"'):
        simulation.apply(Setpoints(pv={"pv17": {"q_kvar": -300}, "pv71": {"q_kvar": 0}}))
    assert simulation.advance().q_kvar[0] == 0


@pytest.mark.parametrize(("limit_kw", "named"), [(1900, "1900 kW"), (-5, "-5 kW"), (5, "1700 kW")])
def test_the_warning_of_clipping_names_the_worst_value(limit_kw, named):
    simulation = one_plant()
    after(simulation, {"p_limit_kw": limit_kw, "volt_watt": {"v_pu": FLAT, "p_kw": [1700, 0]}})
    (event,) = events_of(simulation, "setpoints_clipped")
    assert f"pv17: {named} is beyond" in event.message


def test_withdrawing_a_command_warns_of_nothing():
    simulation = simulate(steady(pv=[plant(17, 1200, controlled=False)]))
    simulation.command("pv17", None, MODBUS)
    assert not events_of(simulation, "setpoints_ignored")


def test_an_unknown_control_source_is_refused():
    with pytest.raises(InputError, match=r'unknown control source "mqt"\. Did you mean "mqtt"'):
        one_plant().apply(Setpoints(), "mqt")


def test_droop_goes_on_from_where_it_was_in_a_resumed_run():
    schedule = [{"at_s": 5, "do": "frequency", "hz": 60.6}]
    tables = steady(800, pv=[plant(17, 600)], step_s=1, ride_through="III", schedule=schedule)
    first, second = simulate(tables), simulate(tables)
    for _ in range(30):
        first.advance()
    second.skip_to(30)
    second.resume((), json.loads(encode({"saved": first.saved_devices()}))["saved"])
    p_kw = [second.advance().p_kw[0] for _ in range(30)][-1]
    assert p_kw == pytest.approx(480 - 600 * (0.6 - 0.036) / (60 * 0.05))
