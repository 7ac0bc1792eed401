"""What must hold after every fault. The journal and InfluxDB are read without the product."""

import math
from collections import Counter

from faults.stack import COMMANDS, NAME, PERIOD_S, SCENARIO

_ON_THE_GRID_S = 0.1


def wait_until_all_work(stack):
    """Returns a step that has been controlled, shown, journalled and shipped since."""
    for name in COMMANDS:
        stack.wait(lambda name=name: stack.is_healthy(name))
    step = stack.step() + 1

    def is_controlled():
        answers = stack.journalled("setpoints", step)
        states = stack.journalled("state", step)
        return answers and states and set(states[-1]["pv"]["commander"]) == {"mqtt"}

    def is_shown():
        answer = stack.get(f"{stack.services['console'].page_url}api/feeders/{NAME}")
        shown = answer.json() if answer.is_success else {}
        all_up = dict.fromkeys(COMMANDS, "up")
        return shown.get("services") == all_up and shown.get("state", {}).get("step", 0) >= step

    stack.wait(is_controlled)
    stack.wait(is_shown)
    stack.wait(lambda: stack.influx.rows(f"SELECT step FROM feeder WHERE step >= {step} LIMIT 1"))
    return step


def clock_origin_s(stack, from_step, expected_s=None):
    """When step 0 was due, by the true clock and by a step that was on time."""

    def found():
        for state in stack.journalled("state", from_step):
            published_s = state["published_s"] - stack.clock_offsets_s["simulator"]
            origin_s = published_s - state["step"] * PERIOD_S
            is_as_expected = expected_s is None or abs(origin_s - expected_s) < _ON_THE_GRID_S
            if state["lag_s"] < _ON_THE_GRID_S / 4 and is_as_expected:
                yield origin_s

    # A step can be held up, and never early. So the earliest of several is the nearest.
    return min(stack.wait(lambda: len(origins := list(found())) >= 5 and origins))


def check_steps(stack, first, last):
    """Returns the gaps, and the worst lag."""
    states = [each for each in stack.journalled("state", first) if each["step"] <= last]
    steps = [state["step"] for state in states]
    gaps = [e for e in stack.journalled("events", first) if e["kind"] == "gap"]
    gaps = [gap for gap in gaps if gap["first_step"] <= last]
    lost = [step for gap in gaps for step in range(gap["first_step"], gap["last_step"] + 1)]
    lost = [step for step in lost if step <= last]
    assert sorted(steps + lost) == list(range(first, last + 1)), (steps, gaps)

    where = f"WHERE run = '{stack.run}' AND step >= {first} AND step <= {last}"
    shipped = stack.influx.rows(f"SELECT step, loss_kw FROM feeder {where}")
    assert Counter((row["step"], row["loss_kw"]) for row in shipped) == Counter(
        (state["step"], state["loss_kw"]) for state in states
    )
    (buses,) = stack.influx.rows(f"SELECT count(v_pu) FROM bus {where}")
    assert buses["count"] == 33 * len(states)
    assert len(stack.influx.rows(f"SELECT message FROM event {where} AND kind = 'gap'")) == len(
        gaps
    )
    for state in states:
        _check_capability(state)
    return gaps, max(state["lag_s"] for state in states)


def _check_capability(state):
    assert state["solved"], state["step"]
    given = (state["pv"][name] for name in ("p_kw", "q_kvar", "available_kw"))
    for plant, p_kw, q_kvar, available_kw in zip(SCENARIO["pv"], *given, strict=True):
        where = state["step"], plant["id"]
        assert -1e-6 <= p_kw <= min(available_kw, plant["rated_kw"]) + 1e-6, where
        assert math.hypot(p_kw, q_kvar) <= 1.1 * plant["rated_kw"] + 1e-6, where
