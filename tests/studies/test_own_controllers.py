"""A user's controller classes in a comparison: each is the one named, and each is kept apart."""

import dataclasses
import sys
from importlib import import_module

import numpy as np
import pytest

from rig.scenarios import plant, steady, write
from voltroom import InputError, Simulation, compare, load_scenario
from voltroom_controllers.own_class import OwnController
from voltroom_simulator.model.setpoints import PlantCommand, Setpoints

CONTROLLER = """
from __future__ import annotations
import dataclasses, pickle
{imports}

@dataclasses.dataclass
class Gain:
    kvar: float

class C:
    def __init__(self, model):
        pass

    def decide(self, state):
        gain = pickle.loads(pickle.dumps(Gain({kvar})))
        return {{"pv": {{"pv17": {{"q_kvar": -gain.kvar}}}}}}
"""


@pytest.fixture
def scenario(tmp_path):
    return load_scenario(write(tmp_path, steady(0, pv=[plant(17, 500)], steps=11)))


def controller_file(path, kvar, imports="", **siblings):
    path.parent.mkdir(exist_ok=True)
    path.write_text(CONTROLLER.format(kvar=kvar, imports=imports))
    for name, text in siblings.items():
        (path.parent / f"{name}.py").write_text(text)
    return f"{path}:C"


def absorbed_kvar(scenario, names):
    """Each controller's mean over the 100 s that it commands. State 0 adds under 5 kvar."""
    found = [day["reactive_kvarh"] * 3600 / 100 for day in compare(scenario, names).values()]
    return pytest.approx(found, abs=5)


@pytest.mark.parametrize("stem", ["ctrl", "json", "numpy", "voltroom", "ctrl.v2"])
def test_two_files_of_one_name_are_two_controllers(scenario, tmp_path, stem):
    before, path = sys.modules.get(stem), sys.path[:]
    names = [controller_file(tmp_path / f"v{k}/{stem}.py", 100 * k) for k in (1, 2)]
    assert absorbed_kvar(scenario, names) == [100, 200]
    assert sys.modules.get(stem) is before and sys.path == path


def test_a_file_can_import_the_library_that_it_is_named_after(scenario, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    name = controller_file(tmp_path / "colorsys.py", "300 * colorsys.ONE_THIRD", "import colorsys")
    assert absorbed_kvar(scenario, [name]) == [100]


@pytest.mark.parametrize(
    ("imports", "kvar"), [("import tuning", "tuning.KVAR"), ("", "__import__('tuning').KVAR")]
)
def test_each_file_imports_the_module_beside_it(scenario, tmp_path, imports, kvar):
    names = [
        controller_file(tmp_path / f"v{k}/ctrl{k}.py", kvar, imports, tuning=f"KVAR = {100 * k}")
        for k in (1, 2)
    ]
    assert absorbed_kvar(scenario, names) == [100, 200]


def test_the_callers_module_of_the_same_name_is_not_used_or_lost(scenario, tmp_path, monkeypatch):
    (tmp_path / "gains.py").write_text("KVAR = 300")
    monkeypatch.syspath_prepend(tmp_path)
    callers = import_module("gains")
    name = controller_file(tmp_path / "v1/c.py", "gains.KVAR", "import gains", gains="KVAR = 100")
    assert absorbed_kvar(scenario, [name]) == [100]
    assert sys.modules.pop("gains") is callers


def test_two_classes_from_one_file_share_no_globals(scenario, tmp_path):
    imports = "import itertools; calls = itertools.count()"
    name = controller_file(tmp_path / "counting.py", "100 if next(calls) < 10 else 0", imports)
    with (tmp_path / "counting.py").open("a") as file:
        file.write("D = C\n")
    assert absorbed_kvar(scenario, [name, f"{name[:-1]}D"]) == [100, 100]


def test_a_missing_file_is_named(scenario, tmp_path):
    with pytest.raises(InputError, match=r"No such file.*json\.py"):
        compare(scenario, [f"{tmp_path}/nowhere/json.py:C"])


def overwrite(value):
    """Change every float array and dictionary that can be reached from a model or a state."""
    if isinstance(value, np.ndarray) and value.dtype == float:
        value *= 0.9
    elif isinstance(value, dict):
        for each in value.values():
            overwrite(each)
        value.clear()
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            overwrite(getattr(value, field.name))


class Idle:
    def __init__(self, model):
        pass

    def decide(self, state):
        return {"pv": {"pv17": {"q_kvar": -100}}}


class WritingToTheModel(Idle):
    def __init__(self, model):
        overwrite(model)


class WritingToTheState(Idle):
    def decide(self, state):
        overwrite(state)
        state.loss_kw = 0.0
        return super().decide(state)


class Last(Idle):
    pass


@pytest.mark.parametrize("writer", [WritingToTheModel, WritingToTheState])
@pytest.mark.parametrize("link", [[], [{"delay_s": 20, "loss": 0.3}]])
def test_what_a_class_writes_to_changes_no_result(tmp_path, writer, link):
    tables = steady(800, pv=[plant(17, 2500)], steps=30, link=link)
    days = compare(load_scenario(write(tmp_path, tables)), [Idle, writer, Last])
    assert days["Idle"] == days[writer.__name__] == days["Last"]


def test_setpoints_that_were_returned_cannot_be_changed_afterwards(scenario):
    cannot_be_copied = (k for k in ())
    kept = Setpoints(pv={"pv17": PlantCommand(q_kvar=-100)}, why={"working": cannot_be_copied})

    class Keeping(Idle):
        def decide(self, state):
            return kept

    simulation = Simulation(scenario)
    answer = OwnController("keeping", Keeping, simulation.model).decide(simulation.state)
    kept.pv["pv17"] = PlantCommand(q_kvar=400)
    assert answer.message().pv["pv17"].q_kvar == -100
