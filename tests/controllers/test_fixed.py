from pytest import approx

from rig.scenarios import plant, simulate, steady
from voltroom import messages
from voltroom_controllers.local import ieee1547


def test_ieee1547_sends_each_plant_the_curve_of_its_category():
    pv = [plant(17, 900, rated_kva=1000, category="A"), plant(33, 900, rated_kva=1000)]
    simulation = simulate(steady(pv=pv))
    model = messages.decode_model(messages.encode_model("run", simulation)).model
    a, b = (
        each.volt_var for each in ieee1547(model).decide(simulation.state).message().pv.values()
    )
    assert (a.v_pu[0], a.q_kvar[0], a.response_s) == approx((0.90, 250, 10))
    assert (b.v_pu[0], b.q_kvar[0], b.response_s) == approx((0.92, 440, 5))
