"""A controller that a user has named for a run with no network: a built-in one, or a class."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from voltroom_controllers.base import Controller
from voltroom_controllers.own_class import ImportedClass, OwnClass, OwnController
from voltroom_controllers.registry import EXTERNAL, check_name, make_controller
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.play import with_controller


class Candidate:
    """A built-in name, "module:Class", "file.py:Class" or a class.

    A name that is unknown, or that cannot be imported, raises `InputError` here, before any run.
    """

    def __init__(self, given: str | OwnClass) -> None:
        if not hasattr(given, "__name__") and not isinstance(given, str):
            raise InputError(
                f'a controller is a name, "file.py:Class" or a class, and not a '
                f"{type(given).__name__} object. Each run builds the class anew, with its model."
            )
        self.name = given if isinstance(given, str) else given.__name__
        self._own: ImportedClass | OwnClass | None = None
        if not isinstance(given, str):
            self._own = given
        elif ":" in given:
            self._own = ImportedClass(given)
        else:
            check_name(given)

    @property
    def is_built_in(self) -> bool:
        return self._own is None

    def scenario_for(self, scenario: Scenario) -> Scenario:
        """The scenario, with this as its controller."""
        return with_controller(scenario, name=self.name if self.is_built_in else EXTERNAL)

    @contextmanager
    def controlling(self, simulation: Simulation) -> Iterator[Controller]:
        """A new controller for the block, for a simulation of what `scenario_for` returned."""
        own, model = self._own, simulation.model
        with own.active() if isinstance(own, ImportedClass) else nullcontext(own) as own_class:
            if own_class:
                yield OwnController(self.name, own_class, model)
            else:
                yield make_controller(simulation.scenario.controller, model)
