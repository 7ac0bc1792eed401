"""Our inverter and EPRI's model, side by side, through the same seeded sequences."""

import numpy as np
import pytest
from opender import DER, DER_PV

from rig.bench import Bench

RATED_KW = 1000
VOLT_VAR = {"QV_MODE_ENABLE": True, "PV_MODE_ENABLE": True}
CURVE_B = {"v_pu": [0.92, 0.98, 1.02, 1.08], "q_kvar": [462, 0, 0, -462]}
CATEGORY_A = {
    "NP_NORMAL_OP_CAT": "CAT_A",
    **{"QV_CURVE_V1": 0.9, "QV_CURVE_V2": 1.0, "QV_CURVE_V3": 1.0, "QV_CURVE_V4": 1.1},
    **{"QV_CURVE_Q1": 0.25, "QV_CURVE_Q4": -0.25, "QV_OLRT": 10},
}


def own(**settings):
    return {"settings": settings}


def watt_var(share):
    ours = own(watt_var={"p_kw": [200, 500, 1000], "q_kvar": [0, 0, 1050 * share]})
    return ours, {"QP_MODE_ENABLE": True, "QP_CURVE_Q3_GEN": share}


def power_factor(value):
    theirs = {"CONST_PF": abs(value), "CONST_PF_EXCITATION": "INJ" if value > 0 else "ABS"}
    return own(power_factor=value, response_s=5), {"CONST_PF_MODE_ENABLE": True, **theirs}


# Our plant's settings, and the same in opender's words.
FUNCTIONS = {
    "category B curves": ({}, VOLT_VAR),
    "category A curves": ({"category": "A"}, VOLT_VAR | CATEGORY_A),
    "shifted reference": (
        own(volt_var=CURVE_B | {"v_ref_pu": 1.02}),
        {"QV_MODE_ENABLE": True, "QV_VREF": 1.02},
    ),
    "watt-var B": watt_var(-0.44),
    "watt-var A": watt_var(-0.25),
    "absorbing power factor": power_factor(-0.92),
    "power factor past the kvar limit": power_factor(0.8),
    "fixed Q under a P limit": (
        own(q_kvar=-420, priority="q", p_limit_kw=980),
        {"CONST_Q_MODE_ENABLE": True, "CONST_Q": -0.4, "AP_LIMIT_ENABLE": True, "AP_LIMIT": 0.98},
    ),
}


class Pair:
    """Both are 1000 kW and 1050 kVA, so that the kVA limit bites."""

    def __init__(self, step_s, ours, theirs, category="III"):
        self.step_s = step_s
        self.ours = Bench(step_s, rated_kva=1050, q_max_kvar=462, ride_through=category, **ours)
        self.theirs = DER_PV(
            NP_VA_MAX=1.05e6,
            NP_P_MAX=1e6,
            NP_Q_MAX_INJ=462e3,
            NP_Q_MAX_ABS=462e3,
            NP_ABNORMAL_OP_CAT=f"CAT_{category}",
            NP_INV_DELAY=0,
            **theirs,
        )
        flat = {"P_Q_INJ_PU": [0, 1], "P_Q_ABS_PU": [0, 1]}
        flat |= {"Q_MAX_INJ_PU": [0.44, 0.44], "Q_MAX_ABS_PU": [0.44, 0.44]}
        self.theirs.der_file.NP_Q_CAPABILITY_BY_P_CURVE = flat
        self.rows = []
        self.hold(step_s, v_pu=1.0, hz=60.0, available_pu=1.0)

    def hold(self, seconds, v_pu=None, hz=None, available_pu=None):
        DER.t_s = self.step_s
        self.ours.set(v_pu, hz, available_pu)
        self.theirs.update_der_input(v_pu=v_pu, f=hz, p_dc_pu=available_pu)
        for _ in range(round(seconds / self.step_s)):
            ours, theirs = self.ours.step(), np.array(self.theirs.run()) / 1000
            stopped = self.ours.status in ("tripped", "waiting"), self.theirs.der_status == "Trip"
            self.rows.append((*ours, *theirs, *stopped))

    def gaps(self):
        """At each step, the greater difference in P or Q, as a share of the rating."""
        rows = np.array(self.rows)
        return np.abs(rows[:, :2] - rows[:, 2:4]).max(axis=1) / RATED_KW

    def changes(self):
        """The steps at which ours tripped or entered service, then those at which theirs did."""
        return [np.flatnonzero(np.diff(stopped)) for stopped in np.array(self.rows)[:, 4:].T]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_settled_output_agrees_within_a_thousandth_of_the_rating(name):
    pair, random = Pair(3600, *FUNCTIONS[name]), np.random.default_rng(1)
    for _ in range(150):
        pair.hold(
            3600, v_pu=random.uniform(0.885, 1.099), available_pu=min(random.uniform(0, 1.2), 1)
        )
    assert pair.gaps().max() < 0.001


@pytest.mark.parametrize("name", FUNCTIONS)
def test_step_responses_agree_within_a_hundredth_of_the_rating(name):
    pair, random = Pair(1 / 32, *FUNCTIONS[name]), np.random.default_rng(2)
    for _ in range(8):
        v_pu, available_pu = random.uniform(0.9, 1.099), min(random.uniform(0, 1.4), 1)
        pair.hold(random.uniform(1, 6), v_pu=v_pu, available_pu=available_pu)
    # Under Q(P), P jumps as Q meets the kVA limit. Their filter is half a step late for that.
    jumps = np.flatnonzero(pair.gaps() >= 0.01)
    assert len(jumps) <= name.startswith("watt-var")
    for step in jumps:
        assert pair.rows[step][:2] == pytest.approx(pair.rows[step + 1][2:4], abs=0.01 * RATED_KW)


def test_a_reference_that_follows_the_voltage_agrees():
    ours = own(volt_var=CURVE_B | {"v_ref_time_s": 300})
    pair = Pair(1 / 16, ours, {"QV_MODE_ENABLE": True, "QV_VREF_AUTO_MODE": True})
    for v_pu in (1.07, 0.95):
        pair.hold(60, v_pu=v_pu)
    assert pair.gaps().max() < 0.01


def test_a_ramped_power_limit_agrees():
    ours = own(p_limit_kw=1000, ramp={"limit_kw_s": RATED_KW / 15})
    pair, random = Pair(0.25, ours, {"AP_LIMIT_ENABLE": True}), np.random.default_rng(3)
    for limit in random.uniform(0.05, 1, 12):
        pair.ours.set(command={"p_limit_kw": RATED_KW * limit})
        pair.theirs.der_file.AP_LIMIT = limit
        pair.hold(random.uniform(2, 12), available_pu=random.uniform(0.5, 1))
    assert pair.gaps().max() < 0.001


def droop_pair(step_s):
    """Curtailed, so that there is room to rise."""
    return Pair(step_s, own(p_limit_kw=600), {"AP_LIMIT_ENABLE": True, "AP_LIMIT": 0.6})


def test_settled_frequency_droop_agrees():
    pair, random = droop_pair(100), np.random.default_rng(4)
    for _ in range(150):
        hz = random.choice([60, random.uniform(58.6, 61.1)], p=[0.3, 0.7])
        pair.hold(100, hz=hz, available_pu=random.uniform(0.3, 1))
    assert pair.gaps().max() < 0.001


@pytest.mark.parametrize("seed", [5, 6])
def test_frequency_droop_agrees_along_its_response(seed):
    pair, random = droop_pair(1 / 32), np.random.default_rng(seed)
    for _ in range(10):
        hz = random.choice([60, random.uniform(58.6, 61.1)], p=[0.3, 0.7])
        pair.hold(random.uniform(1, 8), hz=hz, available_pu=random.uniform(0.5, 1))
    assert pair.gaps().max() < 0.01


def protected_pair(step_s, category):
    ours = own(q_kvar=0, enter_service={"delay_s": 4, "ramp_s": 6}, droop={"enabled": False})
    theirs = {"ES_DELAY": 4, "ES_RAMP_RATE": 6, "PF_MODE_ENABLE": False}
    return Pair(step_s, ours, theirs, category)


@pytest.mark.parametrize("category", ["I", "II", "III"])
def test_ride_through_trip_and_return_to_service_agree(category):
    pair, random = protected_pair(1 / 8, category), np.random.default_rng(7)
    for v_pu in random.permutation(np.linspace(0.11, 1.26, 24)):
        pair.hold(
            random.choice([0.125, 1.5, 3, 24]), v_pu=v_pu, available_pu=random.uniform(0.3, 1)
        )
        pair.hold(random.uniform(2, 12), v_pu=random.uniform(0.9, 1.06))
    ours, theirs = pair.changes()
    assert len(ours) >= 8 and ours == pytest.approx(theirs, abs=1)
    assert pair.gaps().max() < 0.001


def test_frequency_trips_agree():
    pair, random = protected_pair(2, "III"), np.random.default_rng(8)
    for hz in random.permutation(np.linspace(56.05, 62.55, 14)):
        pair.hold(random.choice([100, 320]), hz=hz)
        pair.hold(20, hz=random.uniform(59.4, 60.2))
    ours, theirs = pair.changes()
    assert len(ours) >= 6 and ours == pytest.approx(theirs, abs=1)
    assert pair.gaps().max() < 0.001


@pytest.mark.parametrize("seed", [9, 10])
def test_all_default_functions_agree_when_they_act_together(seed):
    ours = own(enter_service={"delay_s": 2, "ramp_s": 10})
    pair = Pair(1 / 32, ours, VOLT_VAR | {"ES_DELAY": 2, "ES_RAMP_RATE": 10})
    random = np.random.default_rng(seed)
    for fault_pu in (0.4, 1.25, 0.6):
        pair.hold(random.uniform(0.5, 3), v_pu=fault_pu)
        pair.hold(4, v_pu=random.uniform(0.92, 1.05), hz=60)
        for _ in range(4):
            hz = random.choice([60, random.uniform(59, 61)])
            v_pu, available_pu = random.uniform(0.9, 1.099), random.uniform(0.3, 1)
            pair.hold(random.uniform(1, 5), v_pu=v_pu, hz=hz, available_pu=available_pu)
    assert pair.gaps().max() < 0.01
