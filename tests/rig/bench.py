"""One inverter on the source bus, where the voltage, frequency and sun are what a test says."""

from rig.scenarios import plant, simulate, steady
from voltroom_simulator.model.control_sources import MODBUS
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_simulator.scenario.actions import parse_action


def act(simulation, do, **fields):
    return simulation.act(parse_action({"do": do, **fields}))


def events_of(simulation, *kinds):
    return [event for event in simulation.take_events() if event.kind in kinds]


class Bench:
    """1000 kW, and 1100 kVA unless told otherwise."""

    def __init__(self, step_s=600, scenario=None, **settings):
        pv = [plant(1, 1000, **settings)]
        self.simulation = simulate(steady(pv=pv, step_s=step_s, **scenario or {}))

    def set(self, v_pu=None, hz=None, available_pu=None, command=None):
        if v_pu is not None:
            act(self.simulation, "source_voltage", v_pu=v_pu)
        if hz is not None:
            act(self.simulation, "frequency", hz=hz)
        if available_pu is not None:
            act(self.simulation, "sun", w_m2=1000 * available_pu)
        if command is not None:
            self.simulation.command("pv1", PlantCommand(**command), MODBUS)

    def step(self, **changes):
        """P and Q after one more step."""
        self.set(**changes)
        state = self.simulation.advance()
        return state.p_kw[0], state.q_kvar[0]

    @property
    def status(self):
        return self.simulation.state.status[0]
