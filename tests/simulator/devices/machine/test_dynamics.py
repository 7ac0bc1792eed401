import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from rig.bench import act, events_of
from rig.machines import play_out, published
from rig.scenarios import plant, simulate, steady
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

SETTLING = {
    "undisturbed": (0.9088, 0.9057),
    "output-step": (0.9046, 0.9015),
    "load-step": (0.8662, 0.8176),
    "lagging-step": (0.8155, 0.7164),
    "rescue": (0.7430, 0.5516),
}
MIXED = [
    {"id": "wind", "bus": "30", "output_kw": 500, "capacitor_kvar": 200},
    {"id": "mill", "bus": "22", "kind": "synchronous", "power_factor": 0.9},
    {"id": "hydro", "bus": "12", "kind": "synchronous", "v_pu": 1.0, "output_kw": 300},
]


def voltages(scenario):
    return np.array([state.v_pu for state in play_out(Simulation(scenario))[0]])


def mixed_feeder(**more):
    """PV on its curves, ZIP load and each kind of machine."""
    load = {"scale": 0.8, "zip": {"z": 0.3, "i": 0.3, "p": 0.4}}
    return simulate(steady(pv=[plant(17, 1200)], load=load, machine=MIXED, **more))


@pytest.mark.parametrize("case", SETTLING)
def test_a_published_step_settles_at_the_static_answer_whatever_the_substep(case):
    name = f"tahsai34-{case}"
    coarse, fine = (voltages(published(name, dynamics__substep_s=h)) for h in (0.01, 0.005))
    static = voltages(published(name).model_copy(update={"dynamics": None}))
    assert coarse[0, [11, 26]] == approx(static[0, [11, 26]], abs=1e-12)
    assert coarse[-1, [11, 26]] == approx(SETTLING[case], abs=7e-5)
    assert coarse[-1] == approx(static[-1], abs=1e-7) and fine[-1] == approx(static[-1], abs=1e-7)
    assert np.abs(coarse - fine).max() < 1e-6
    if case != "undisturbed":
        assert np.abs(coarse[91] - static[91]).max() > 1e-3  # it took its time


@pytest.mark.parametrize("substep_s", [0.01, 0.005])
def test_an_undisturbed_run_stays_at_its_power_flow(substep_s):
    expected = mixed_feeder().state
    for state in play_out(mixed_feeder(dynamics={"substep_s": substep_s}, steps=30))[0]:
        assert state.v_pu == approx(expected.v_pu, abs=1e-7)
        assert state.head_kw == approx(expected.head_kw, abs=1e-2)
    run = voltages(published("tahsai34-undisturbed", dynamics__substep_s=substep_s))
    assert np.abs(run - run[0]).max() < 1e-10


def test_with_pv_and_synchronous_machines_it_also_ends_at_the_static_answer():
    schedule = [{"at_s": 0, "do": "load", "bus": "33", "kw": 500, "kvar": 300}]
    static, dynamic = (
        play_out(mixed_feeder(schedule=schedule, steps=12, **more))[0]
        for more in ({}, {"dynamics": {}})
    )
    assert dynamic[-1].v_pu == approx(static[-1].v_pu, abs=1e-6)
    for name in ("p_kw", "q_kvar", "speed_pu", "torque_pu"):
        ours, theirs = (run[-1].extras["machines"][name] for run in (dynamic, static))
        assert ours == approx(theirs, rel=1e-4)
    assert not any("unsettled" in state.alarms for state in dynamic)


def test_too_much_output_runs_away_and_trips_and_the_machine_returns_when_it_is_cut_back():
    simulation = Simulation(published("tahsai34-runaway"))
    states, events = play_out(simulation)
    (tripped,), (back,) = (
        [step for step, event in events if event.kind == kind]
        for kind in ("machine_trip", "machine_connected")
    )
    speed_pu = [state.extras["machines"]["speed_pu"][0] for state in states[95:tripped]]
    assert (np.diff(speed_pu) > 0).all() and 1.07 < speed_pu[-1] < 1.1
    assert back == 401 and all(state.solved for state in states)
    off = states[400]
    assert off.extras["machines"]["status"] == ["tripped"] and "machine_tripped" in off.alarms
    assert off.extras["machines"]["p_kw"] == [0] and "machine_tripped" not in states[-1].alarms
    assert states[-1].v_pu == approx(states[0].v_pu, abs=1e-7)
    assert simulation.totals.summary()["machine_trips"] == 1


def test_a_tripped_machine_waits_its_time_even_if_the_cause_is_gone():
    simulation = Simulation(published("tahsai34-runaway", dynamics__reconnect_s=2))
    while "machine_tripped" not in simulation.advance().alarms:
        pass
    act(simulation, "machine", id="g12")
    waited = ["machine_tripped" in simulation.advance().alarms for _ in range(30)]
    assert waited == [True] * 20 + [False] * 10


def test_too_much_load_collapses_the_feeder_until_it_is_shed():
    states, events = play_out(Simulation(published("tahsai34-collapse")))
    began, ended = (step for step, event in events if event.kind == "no_solution")
    assert 100 < began < 400 and ended == 401
    assert (np.diff([state.v_pu[26] for state in states[90:began]]) < 0).all()
    collapsed = [state.extras["stability"]["collapsed"] for state in states]
    assert np.flatnonzero(collapsed).tolist() == list(range(began, ended))
    assert states[-1].v_pu == approx(states[0].v_pu, abs=1e-7)


def test_the_meshed_six_bus_case_has_its_published_voltages():
    expected_pu = [1, 0.9960, 0.9816, 0.9874, 0.9826, 0.9680]
    simulation = Simulation(published("six-bus", steps=20))
    feeder, published_kva = simulation.model.feeder, (25_000 - 27_461.1j) * (np.arange(6) == 5)
    voltage = PowerFlow(feeder).solve(feeder.load_kva, published_kva)
    assert np.abs(voltage) == approx(expected_pu, abs=5e-5)
    # Solved from its circuit, the machine draws 0.33 % more than the published figure.
    state = play_out(simulation)[0][-1]
    assert state.extras["machines"]["q_kvar"] == approx([-27_461.1], rel=4e-3)
    assert state.v_pu == approx(expected_pu, abs=1.5e-4)


@pytest.mark.parametrize(("name", "trips"), [("six-bus-step", 0), ("six-bus-runaway", 1)])
def test_the_six_bus_machine_runs_away_only_past_its_pull_out(name, trips):
    simulation = Simulation(published(name, steps=300, stability__enabled=False))
    play_out(simulation)
    assert simulation.totals.summary()["machine_trips"] == trips


def test_a_swing_follows_the_textbook_third_order_model_under_scipy():
    """E' behind X', on the source bus, with no stator resistance so that torque is power."""
    xs, xm, rr, xr, inertia_s, omega = 0.1, 3.5, 0.014, 0.098, 1.5, 2 * np.pi * 60
    circuit = {"rs_pu": 0, "xs_pu": xs, "xm_pu": xm, "rr_pu": rr, "xr_pu": xr, "rm_pu": 1e12}
    machine = {"id": "g", "bus": "1", "output_kw": 0, **circuit}
    simulation = simulate(steady(pv=[], machine=[machine], dynamics={}, step_s=0.05))
    act(simulation, "machine", id="g", output_kw=900)
    ours = [simulation.advance().extras["machines"] for _ in range(30)]

    x_open, x_transient, open_s = xs + xm, xs + xm * xr / (xm + xr), (xr + xm) / (omega * rr)

    def rates(_, y):
        e, slip = y
        current = (1 - e) / (1j * x_transient)
        de = -1j * omega * slip * e - (e - 1j * (x_open - x_transient) * current) / open_s
        return [de, -(0.9 + (e * current.conjugate()).real) / (2 * inertia_s)]

    times_s, idle = 0.05 * np.arange(1, 31), [1 - x_transient / x_open + 0j, 0j]
    e, slip = solve_ivp(rates, (0, times_s[-1]), idle, t_eval=times_s, rtol=1e-9, atol=1e-11).y
    generation_kva = -1000 * ((1 - e) / (1j * x_transient)).conjugate()
    assert [each["speed_pu"][0] for each in ours] == approx(1 - slip.real, abs=1e-6)
    assert [each["p_kw"][0] + 1j * each["q_kvar"][0] for each in ours] == approx(
        generation_kva, abs=0.1
    )


def test_a_load_first_falls_with_the_voltage_and_then_recovers_with_its_time_constant():
    load = {"extra": [{"bus": "1", "kw": 100}], "scale": 1}
    simulation = simulate(steady(pv=[], load=load, dynamics={"load_recovery_s": 2}, step_s=0.5))
    act(simulation, "source_voltage", v_pu=0.9)
    demand_kw = [simulation.advance().load_kw[0] for _ in range(8)]
    assert demand_kw == approx(100 - 19 * np.exp(-0.81 * 0.5 * np.arange(1, 9) / 2))


def test_a_quick_rotor_gets_shorter_substeps_and_an_impossible_one_is_refused():
    def run(**circuit):
        machine = {"id": "g", "bus": "18", "rated_kw": 100, **circuit}
        return simulate(steady(pv=[], machine=[machine], dynamics={"substep_s": 0.02}))

    simulation = run(xs_pu=0.01, xr_pu=0.01, rr_pu=0.05, inertia_s=0.05)
    act(simulation, "machine", id="g", output_kw=50)
    assert simulation.advance().extras["machines"]["p_kw"] == approx([50], abs=1e-3)
    with pytest.raises(InputError, match="on its own rating"):
        run(rr_pu=400.0)


def test_a_machine_that_is_cut_off_stops_and_returns_with_its_supply():
    simulation = mixed_feeder(dynamics={})
    before = simulation.state
    act(simulation, "switch", id="6-26", closed=False)
    cut = simulation.advance()
    assert cut.extras["machines"]["status"] == ["out", "on", "on"] and cut.v_pu[29] == 0
    generation_kw = cut.head_kw + cut.p_kw.sum() + cut.extras["machines"]["p_kw"].sum()
    assert generation_kw == approx(cut.load_kw.sum() + cut.loss_kw, abs=0.01)
    act(simulation, "switch", id="6-26", closed=True)
    assert [simulation.advance() for _ in range(12)][-1].v_pu == approx(before.v_pu, abs=1e-5)
    assert len(events_of(simulation, "machine_connected", "machine_trip")) == 1
