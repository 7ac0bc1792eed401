"""A user's Python controller, named as `module:Class` or `file.py:Class`.

Only a command line or a caller names one. A scenario or a message never makes us import code.
"""

import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from importlib import import_module, invalidate_caches
from importlib.machinery import PathFinder
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import ValidationError

from voltroom_simulator.base.checked import describe
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.commands import SetpointArrays, SetpointConverter
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.setpoints import Setpoints
from voltroom_simulator.model.state import State

OwnClass = Callable[[Model], Any]

_NEVER_REPLACED = (
    "__main__",
    "__mp_main__",
    "voltroom",
    "voltroom_controllers",
    "voltroom_simulator",
    "voltroom_studies",
)


class OwnController:
    """A user's class, built with the model. Its `decide(state)` gives `Setpoints` or their dict.

    Only copies pass in either direction, so nothing that the class writes to reaches the physics.
    """

    def __init__(self, name: str, own_class: OwnClass, model: Model) -> None:
        self._name, self._converter = name, SetpointConverter(model)
        self._model, self._copy, self._linearised = model, deepcopy(model), model.linearised
        with _as_input_error(name):
            self._decide = own_class(self._copy).decide

    def decide(self, state: State) -> SetpointArrays:
        step, state = state.step, deepcopy(state)
        if (linearised := self._model.linearised) and linearised is not self._linearised:
            self._linearised = linearised
            self._copy.renew(deepcopy(linearised))
        with _as_input_error(f"{self._name}, step {step}"):
            decided = self._decide(state)
            setpoints = Setpoints.model_validate({} if decided is None else decided)
            # `why` commands nothing, and may hold objects that cannot be copied.
            setpoints = deepcopy(setpoints, {id(setpoints.why): setpoints.why})
        return self._converter.arrays(setpoints)


class ImportedClass:
    """A class imported by name, with a `sys.path` and local modules of its own.

    Two controllers may both be `ctrl.py`, and both import a `helper.py` beside them. So the modules
    from a controller's folder are in `sys.modules`, where imports, dataclasses and pickle look for
    them, only inside `active()`. Standard and installed modules are shared, and never replaced.
    """

    def __init__(self, name: str) -> None:
        source, _, class_name = name.rpartition(":")
        file = Path(source).resolve() if source.endswith(".py") else None
        self._folder = file.parent if file else Path.cwd().resolve()
        self._path = [str(self._folder), *sys.path]
        self._modules: dict[str, ModuleType] = {}
        self._class: OwnClass
        with self._imports(), _as_input_error(name):
            module = _import_file(file) if file else import_module(source)
            self._class = getattr(module, class_name)

    @contextmanager
    def active(self) -> Iterator[OwnClass]:
        """The class, for use inside the block."""
        with self._imports():
            yield self._class

    @contextmanager
    def _imports(self) -> Iterator[None]:
        """Let imports find this folder's modules, rather than any others of the same names."""
        names = {each.name.removesuffix(".py") for each in self._folder.glob("*")}
        clashing = [
            name
            for name in list(sys.modules)
            if name in self._modules or (name.partition(".")[0] in names and self._is_foreign(name))
        ]
        hidden = {name: sys.modules.pop(name) for name in clashing}
        outer_path, outer_names = sys.path[:], set(sys.modules)
        sys.path[:] = self._path
        sys.modules.update(self._modules)
        invalidate_caches()
        try:
            yield
        finally:
            added = {name: self._source(name) for name in sys.modules.keys() - outer_names}
            own = [name for name, at in added.items() if at and at.is_relative_to(self._folder)]
            self._modules = {name: sys.modules.pop(name) for name in own}
            self._path, sys.path[:] = sys.path[:], outer_path
            sys.modules.update(hidden)

    def _is_foreign(self, name: str) -> bool:
        """Whether a loaded module is the user's, but not what its name means in this folder."""
        source, package = self._source(name), self._folder / name.partition(".")[0]
        return bool(source and source.parent != self._folder and not source.is_relative_to(package))

    def _source(self, name: str) -> Path | None:
        """The file or folder of a loaded module, or None if it is a library's or our own."""
        spec = getattr(sys.modules[name], "__spec__", None)
        if spec is None or name.partition(".")[0] in _NEVER_REPLACED:
            return None
        places = [spec.origin] if spec.has_location else spec.submodule_search_locations or []
        paths = (Path(place).absolute() for place in places)
        return next((at for at in paths if at.parent == self._folder or not _is_library(at)), None)


def _import_file(file: Path) -> ModuleType:
    """Import a file under its own name, or under a spare one if a library has that name."""
    name = file.stem
    if getattr(sys.modules.get(name), "__file__", None) == str(file):
        return sys.modules[name]
    libraries = [entry for entry in sys.path if _is_library(Path(entry))]
    is_taken = name in sys.modules or name in sys.stdlib_module_names
    if is_taken or "." in name or PathFinder.find_spec(name, libraries):
        name = "_own_controller"
        sys.path.sort(key=lambda entry: entry not in libraries)  # or it would import itself
    spec = spec_from_file_location(name, file)
    assert spec and spec.loader
    module = sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _is_library(path: Path) -> bool:
    """Whether a path is in the standard library or among the installed packages."""
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return is_installed or path.is_relative_to(sysconfig.get_path("stdlib"))


@contextmanager
def _as_input_error(controller: str) -> Iterator[None]:
    """Report a fault in the user's code as bad input, with its file and line."""
    try:
        yield
    except ValidationError as error:
        raise InputError(f"controller {controller}: {describe(error)}") from error
    except (Exception, SystemExit) as error:  # an exit with status 0 would pass for a success
        last = traceback.extract_tb(error.__traceback__)[-1]
        is_ours = last.filename == __file__ or "importlib" in last.filename
        where = "" if is_ours else f" ({last.filename}, line {last.lineno})"
        cause = f"{type(error).__name__}: {error}{where}"
        raise InputError(f"controller {controller}: {cause}") from error
