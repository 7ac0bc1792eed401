"""The published sensitivities, against two solutions of the plain engine."""

from pytest import approx

from rig import scenarios
from rig.bench import act
from rig.opendss import engine_v_pu, lane, simulate
from voltroom import compare
from voltroom.messages.linearised import is_a_renewal
from voltroom.messages.model import decode_model
from voltroom.simulator.actions import OperatorActions
from voltroom_simulator.scenario.settings import Scenario

RESWITCHED = "line.tie.enabled=yes", "line.cut.enabled=no"
REGULATOR = """\
New Transformer.reg phases=3 buses=[end out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01
New RegControl.oltc transformer=reg winding=2 vreg=120 band=2 ptratio=60"""


def engine_dv_dq(file, node, *commands):
    plant = "new load.pv bus1={} kv=12.47 kw=-200 kvar={} conn=delta vmaxpu=2 vminpu=0.5"
    bus = node.partition(".")[0]
    idle, injecting = (engine_v_pu(file, *commands, plant.format(bus, q)) for q in (0, -40))
    return (injecting[node] - idle[node]) / 40


def own_dv_dq(model, node):
    return model.linearised.dv_dq[model.feeder.bus_index(node, ""), 0]


def test_switching_renews_the_model_message(tmp_path):
    simulation = simulate(file := lane(tmp_path), [scenarios.plant("end", 400)])
    operator = OperatorActions(simulation, "run")
    first = operator.model
    simulation.advance()
    assert operator.model is first
    operator.do({"do": "switch", "id": "tie", "closed": True})
    operator.do({"do": "switch", "id": "cut", "closed": False})
    simulation.advance()
    assert is_a_renewal(first, operator.model)
    before, after = (decode_model(each).model for each in (first, operator.model))
    assert own_dv_dq(before, "end.1") == approx(engine_dv_dq(file, "end.1"), rel=0.01)
    assert own_dv_dq(after, "end.1") == approx(engine_dv_dq(file, "end.1", *RESWITCHED), rel=0.01)
    assert own_dv_dq(after, "end.1") < own_dv_dq(before, "end.1") / 10


def test_a_far_move_of_a_tap_renews_them(tmp_path):
    simulation = simulate(file := lane(tmp_path, REGULATOR), [scenarios.plant("out", 400)])
    act(simulation, "regulator", id="oltc", tap=-16)
    simulation.advance()
    simulation.advance()
    expected = engine_dv_dq(file, "out.1", "set controlmode=off", "transformer.reg.taps=[1 0.9]")
    assert own_dv_dq(simulation.model, "out.1") == approx(expected, rel=0.01)


def test_a_users_class_is_given_the_new_ones(tmp_path):
    seen = []

    class Watching:
        def __init__(self, model):
            self.model = model

        def decide(self, state):
            seen.append(own_dv_dq(self.model, "end.1"))

    schedule = [{"at_s": 10, "do": "switch", "id": "tie", "closed": True}]
    pv = [scenarios.plant("end", 400)]
    tables = scenarios.steady(pv=pv, feeder=str(lane(tmp_path)), steps=4, schedule=schedule)
    compare(Scenario.model_validate(tables), [Watching])
    assert seen[0] == seen[1] and seen[2] == approx(0, abs=seen[0] / 10)
