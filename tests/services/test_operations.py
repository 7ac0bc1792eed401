import orjson
import pytest

from rig.needs import REPOSITORY
from voltroom.simulator.run_record import run_record
from voltroom_simulator.scenario.reading import BUILT_IN, load_scenario
from voltroom_simulator.scenario.settings import Scenario

SCENARIOS = sorted([*BUILT_IN.glob("*.toml"), *(REPOSITORY / "examples").glob("*.toml")])


@pytest.mark.parametrize("file", SCENARIOS, ids=lambda file: file.stem)
def test_a_scenario_comes_back_whole_from_the_record_of_its_start(file):
    scenario = load_scenario(file)
    recorded = orjson.loads(orjson.dumps(run_record(scenario)))
    assert Scenario.model_validate(recorded["scenario"]) == scenario
