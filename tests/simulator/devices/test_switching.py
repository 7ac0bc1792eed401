import numpy as np
import pytest

from rig.bench import act
from rig.scenarios import plant, simulate, steady
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.regulation import come_to_rest
from voltroom_simulator.devices.switchgear import Capacitors, Switches
from voltroom_simulator.network.switching import at_positions
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

TIES = ("8-21", "9-15", "12-22", "18-33", "25-29")


def ieee33(**more):
    scenario = Scenario.model_validate(steady(pv=[plant(17, 500)], **more))
    _, model, grid = assemble(scenario)
    grid.load_kva = model.feeder.load_kva
    return model.feeder, grid


def solved(grid, p_kw=0.0, capacitors=None):
    return come_to_rest(grid, np.array([p_kw]), capacitors)


def test_the_least_loss_reconfiguration_of_ieee33_has_its_published_losses():
    _, grid = ieee33()
    assert solved(grid).loss_kva.real == pytest.approx(202.69, abs=0.02)
    for tie in TIES[:4]:
        Switches(grid).operate(tie, closed=True)
    for name in ("7-8", "9-10", "14-15", "32-33"):
        Switches(grid).operate(name, closed=False)
    measured = solved(grid)
    assert measured.loss_kva.real == pytest.approx(139.55, abs=0.02)
    assert measured.v_pu.min() == pytest.approx(0.9378, abs=1e-4)


def test_closed_ties_make_the_mesh_that_pandapower_solves():
    import pandapower as pp
    from pandapower.networks import case33bw

    net = case33bw()
    net.line.in_service = True
    pp.runpp(net, numba=False)
    _, grid = ieee33()
    for tie in TIES:
        Switches(grid).operate(tie, closed=True)
    # The two copies of the feeder differ in the fourth digit of a few impedances.
    assert solved(grid).v_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=2e-5)
    flows, is_reversed = net.res_line, net.line.from_bus > net.line.to_bus
    sent_kw = 1000 * np.where(is_reversed, flows.p_to_mw, flows.p_from_mw)
    assert grid.branch_flows()[0].real == pytest.approx(sent_kw, abs=1)


def test_a_section_that_is_cut_off_is_de_energised_and_a_tie_brings_it_back():
    feeder, grid = ieee33()
    event = Switches(grid).operate("14-15", closed=False)
    measured = solved(grid, p_kw=500)
    assert [feeder.bus_ids[k] for k in np.flatnonzero(measured.v_pu == 0)] == [
        str(bus) for bus in range(15, 19)
    ]
    assert event.message == "Switch 14-15 was opened. 4 buses are without supply."
    assert grid.solve(np.array([500.0]), np.zeros(1)) == 0
    assert measured.head_kva.real == pytest.approx(3715 - 270 + measured.loss_kva.real)
    assert np.flatnonzero(grid.branch_flows()[0] == 0).tolist() == [13, 14, 15, 16, *range(32, 37)]

    Switches(grid).operate("18-33", closed=True)
    measured = solved(grid, p_kw=500)
    assert grid.energised.all()
    assert measured.head_kva.real == pytest.approx(3715 - 500 + measured.loss_kva.real)


def test_a_controller_can_follow_from_the_positions_alone():
    feeder, grid = ieee33(capacitor=[{"bus": "30", "kvar": 600}])
    Switches(grid).operate("6-26", closed=False)
    Switches(grid).operate("25-29", closed=True)
    Switches(grid).operate("2-19", closed=False)
    Capacitors(grid).hold("30", on=False)
    measured = solved(grid)
    copy = at_positions(feeder, grid.positions)
    v_pu = np.abs(PowerFlow(copy).solve(measured.load_kva, 0 * measured.load_kva))
    v_pu[copy.de_energised] = 0
    assert v_pu == pytest.approx(measured.v_pu, abs=1e-9)
    assert not copy.shunt_kvar.any()


def test_an_operator_overrules_a_capacitor_until_it_is_handed_back():
    bank = {"id": "C1", "bus": "30", "kvar": 600, "on_below_pu": 0.95, "off_above_pu": 1.04}
    _, grid = ieee33(capacitor=[bank])
    with_it_kw = solved(grid).loss_kva.real
    capacitors = Capacitors(grid)
    capacitors.hold("C1", on=False)
    assert solved(grid, capacitors=capacitors).loss_kva.real == pytest.approx(202.69, abs=0.02)
    capacitors.hold("C1", on=None)
    assert solved(grid, capacitors=capacitors).loss_kva.real == pytest.approx(with_it_kw)
    assert with_it_kw < 170


def test_a_regulator_rests_while_its_bus_is_de_energised():
    _, grid = ieee33(regulator=[{"from_bus": "15", "to_bus": "16"}])
    Switches(grid).operate("14-15", closed=False)
    solved(grid)
    assert grid.positions.regulator == (0,)


def test_an_unknown_switch_is_refused_with_the_nearest_name():
    with pytest.raises(InputError, match=r'unknown switch "18-32"\. Did you mean "18-33"'):
        act(simulate(steady()), "switch", id="18-32", closed=True)
