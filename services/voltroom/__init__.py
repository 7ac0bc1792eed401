"""A control room for a distribution feeder with PV. The names here are the public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voltroom.runtime.live_feeder import LiveFeeder as LiveFeeder
    from voltroom_simulator.base.errors import InputError as InputError
    from voltroom_simulator.base.errors import NoSolutionError as NoSolutionError
    from voltroom_simulator.model.setpoints import Setpoints as Setpoints
    from voltroom_simulator.scenario.reading import load_scenario as load_scenario
    from voltroom_simulator.simulation import Simulation as Simulation
    from voltroom_studies.comparison.study import compare as compare
    from voltroom_studies.curve_design.study import design_curves as design_curves
    from voltroom_studies.planning.best_q import study_best_q as study_best_q
    from voltroom_studies.planning.hosting.study import study_hosting as study_hosting
    from voltroom_studies.planning.siting.study import study_site as study_site
    from voltroom_studies.planning.sizing.study import study_size as study_size
    from voltroom_studies.planning.snapshot import power_flow as power_flow

# Imported on first use, so that `voltroom --help` does not wait for numpy.
_HOME_OF = {
    "InputError": "voltroom_simulator.base.errors",
    "LiveFeeder": "voltroom.runtime.live_feeder",
    "NoSolutionError": "voltroom_simulator.base.errors",
    "Setpoints": "voltroom_simulator.model.setpoints",
    "Simulation": "voltroom_simulator.simulation",
    "compare": "voltroom_studies.comparison.study",
    "design_curves": "voltroom_studies.curve_design.study",
    "load_scenario": "voltroom_simulator.scenario.reading",
    "power_flow": "voltroom_studies.planning.snapshot",
    "study_best_q": "voltroom_studies.planning.best_q",
    "study_hosting": "voltroom_studies.planning.hosting.study",
    "study_site": "voltroom_studies.planning.siting.study",
    "study_size": "voltroom_studies.planning.sizing.study",
}
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'voltroom' has no attribute {name!r}")
    return getattr(import_module(_HOME_OF[name]), name)
