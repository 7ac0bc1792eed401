import numpy as np
import pytest
from pytest import approx

from rig.bench import act
from rig.machines import published
from rig.scenarios import plant, simulate, steady
from voltroom import messages
from voltroom_controllers.network_copy import NetworkCopy, measured_voltages
from voltroom_controllers.registry import make_controller
from voltroom_simulator.model.control_sources import MODBUS
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.solvers.powerflow.solver import voltage_sensitivities
from voltroom_studies.closed_loop.play import play

INDUCTION = {"id": "g", "bus": "16", "rated_kw": 800, "capacitor_kvar": 300}
HOLDING = {"id": "g", "bus": "16", "kind": "synchronous", "v_pu": 1.0, "output_kw": 200}
CONTROLLERS = [
    {"name": "sensitivity"},
    {"name": "optimal"},
    {"name": "optimal", "measurements": "terminals"},
]


def closed_loop(simulation):
    return list(play(simulation, make_controller(simulation.scenario.controller, simulation.model)))


@pytest.mark.parametrize("machine", [INDUCTION, HOLDING, HOLDING | {"q_max_kvar": 20}])
def test_sensitivities_from_the_messages_are_what_the_feeder_then_does(machine):
    simulation = simulate(steady(pv=[plant(18, 500)], machine=[machine], step_s=3600))

    def voltages_with(q_kvar):
        simulation.command("pv18", PlantCommand(q_kvar=q_kvar), MODBUS)
        return simulation.advance().v_pu

    act(simulation, "machine", id="g", output_kw=700)
    expected = (voltages_with(1.0) - voltages_with(-1.0)) / 2
    voltages_with(0.0)
    model = messages.decode_model(messages.encode_model("run", simulation)).model
    state = messages.decode_state(messages.encode_state("run", simulation.state, {}), model)[1]
    copy = NetworkCopy(model)
    point = measured_voltages(state), copy.nominal_load_kva(state)
    dv_dq = voltage_sensitivities(copy.flow(state), *point, model.plants.bus)[1][:, 0]
    assert dv_dq == approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("dynamics", [None, {}])
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_controller_holds_the_band_beside_a_machine(controller, dynamics):
    simulation = simulate(
        steady(machine=[INDUCTION], controller=controller, dynamics=dynamics, steps=15)
    )
    states = closed_loop(simulation)
    assert states[0].v_pu.max() > 1.06
    assert max(state.v_pu.max() for state in states[-4:]) < 1.0505
    assert states[-1].p_kw.sum() > 0.7 * states[-1].available_kw.sum()


@pytest.mark.parametrize("case", ["runaway", "collapse"])
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_controller_lives_through_a_runaway_and_a_collapse(controller, case):
    more = {"pv": [plant(24, 300)], "weather.ghi_w_m2": 800, "controller": controller}
    simulation = Simulation(published(f"tahsai34-{case}", step_s=2, steps=24, **more))
    states = closed_loop(simulation)
    assert any({"machine_tripped", "no_solution"} & set(state.alarms) for state in states)
    assert states[-1].solved and states[-1].extras["machines"]["status"] == ["on"]
