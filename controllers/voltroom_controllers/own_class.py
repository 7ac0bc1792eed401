"""A user's Python controller, named as `module:Class`.

Only a command line or a caller names one. A scenario or a message never makes us import code.
"""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from voltroom_simulator.base.checked import describe
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.setpoints import Setpoints
from voltroom_simulator.model.state import State

OwnClass = Callable[[Model], Any]


def import_class(name: str) -> OwnClass:
    """The module may be installed, lie in the working directory, or be a path to a `.py` file."""
    module_name, _, class_name = name.rpartition(":")
    folder = Path.cwd()
    if module_name.endswith(".py"):
        folder, module_name = Path(module_name).resolve().parent, Path(module_name).stem
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    with _blaming(name):
        found: OwnClass = getattr(import_module(module_name), class_name)
    return found


class OwnController:
    """Built with the model; its `decide(state)` gives `Setpoints`, or their JSON as a dict."""

    def __init__(self, name: str, own_class: OwnClass, model: Model) -> None:
        self._name = name
        with _blaming(name):
            self._decide = own_class(model).decide

    def decide(self, state: State) -> Setpoints:
        with _blaming(f"{self._name}, step {state.step}"):
            decided = self._decide(state)
            return Setpoints.model_validate({} if decided is None else decided)


@contextmanager
def _blaming(whom: str) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        raise InputError(f"controller {whom}: {describe(error)}") from error
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        is_ours = last.filename == __file__ or "importlib" in last.filename
        where = "" if is_ours else f" ({last.filename}, line {last.lineno})"
        raise InputError(f"controller {whom}: {type(error).__name__}: {error}{where}") from error
