"""Running a model's script for the circuit that it builds, and for nothing else.

The engine is given one line at a time. That lets a message name the file and the line, lets a
model from Windows find its files, and keeps reports and shell commands from running.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.network.feeder import refuse_too_many_buses
from voltroom_simulator.readers.opendss.data_files import DataFiles
from voltroom_simulator.readers.opendss.engine import Engine, in_one_line
from voltroom_simulator.readers.opendss.syntax import (
    FILE_PROPERTY,
    VALUE,
    LineError,
    code_lines,
    in_full,
    parameters,
    refuse_climbing,
    refuse_libraries,
    unquoted,
)
from voltroom_simulator.readers.tables.text import read_text

MAX_BYTES = 200_000_000  # of all the files of a model together
_MAX_DEPTH = 30
_DUPLICATE = 266  # the engine's number for that warning

_BUILDING = {
    *("new", "edit", "more", "m", "~", "select", "enable", "disable", "open", "close", "batchedit"),
    *("clear", "clearall", "calcvoltagebases", "setkvbase", "makebuslist", "reprocessbuses"),
    *("buildy", "init", "reset", "allocateloads", "setloadandgenkv", "reconductor", "rephase"),
    *("remove", "reduce", "makeposseq", "interpolate", "rotate", "setbusxy"),
}
# Every other option is about reports, plots, or a study that the scenario replaces.
_CIRCUIT_OPTIONS = {
    *("type", "element", "class", "object", "terminal", "bus", "year", "%growth", "frequency"),
    *("basefrequency", "defaultbasefrequency", "voltagebases", "loadmult", "genmult"),
    *("controlmode", "allowduplicates", "allocationfactors", "cfactors", "numallociterations"),
    *("cktmodel", "earthmodel", "longlinecorrection", "keeplist", "reduceoption", "keepload"),
    *("zmag", "zonelock"),
}
_COMMAND = re.compile(r"(~|[^\s,=]*)[\s,]*(.*)")
_ASSIGNMENT = re.compile(r"""("[^"]*"|[^\s,="~]+)\s*=""")  # Line.L1.Length = 2
_OBJECT = re.compile(rf"(?:{VALUE}\s*=\s*)?({VALUE})[\s,]*(.*)")
_NEW_BRANCH = re.compile(r'(?im)^[ \t]*new[ \t]+(?:object=)?"?(?:line|transformer)\.')
_NAMING_AN_OBJECT = ("new", "edit", "batchedit")


class Script:
    def __init__(self, engine: Engine) -> None:
        self._engine, executive = engine, engine.dss.Executive
        self._commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        self._variables: dict[str, str] = {}
        self._open_files: list[Path] = []
        self._bytes_left = MAX_BYTES
        self._data_files = DataFiles(engine.folder, MAX_BYTES)
        self._branch_count = 0
        self.redefined: list[str] = []
        self._made: set[str] = set()
        self._folder = Path()
        self.sets_voltage_bases = False
        self.notes: list[str] = []

    def run(self, path: Path) -> None:
        text = read_text(path, MAX_BYTES)
        self._bytes_left -= len(text) + 1000  # so that many small files reach the limit too
        if self._bytes_left < 0:
            raise InputError(f"{path.name} takes the model past its limit of 200 MB.")
        self._branch_count += len(_NEW_BRANCH.findall(text))
        refuse_too_many_buses("the model", self._branch_count, "lines and transformers")
        self._folder = path.absolute().parent
        self._open_files.append(path.resolve())
        for number, line in code_lines(text):
            try:
                self._run_line(line)
            except (LineError, self._engine.Refusal) as error:
                raise InputError(f"{path.name}, line {number}: {in_one_line(error)}") from None
        self._open_files.pop()

    def _run_line(self, line: str) -> None:
        parts = _COMMAND.fullmatch(line)
        assert parts
        word, rest = parts.groups()
        if assignment := _ASSIGNMENT.match(line):
            self._build(line, unquoted(assignment[1]).rpartition(".")[0], line)
            return
        command = in_full(word, self._commands, "command")
        if command in _NAMING_AN_OBJECT and (target := _OBJECT.fullmatch(rest)):
            element = unquoted(target[1])
            try:
                with self._known_to_be_new(element.lower() if command == "new" else ""):
                    self._build(f"{command} {rest}", element, target[2])
            except self._engine.Refusal as error:
                if error.args[0] != _DUPLICATE or element.lower().startswith("circuit."):
                    raise
                self._build(f"edit {rest}", element, target[2])  # as OpenDSS goes on to do
                self.redefined.append(element)
        elif command in _BUILDING:
            self._build(f"{command} {rest}", "", rest if command in ("more", "m", "~") else "")
        elif command in ("redirect", "compile"):
            self._include(self._find(rest), stay=command == "compile")
        elif command in ("buscoords", "latlongcoords"):
            self._place_buses(rest, swap=command == "latlongcoords")
        elif command in ("set", "solve"):
            self._set(rest)
            if command == "solve":
                with suppress(self._engine.Refusal):  # it is solved again, and judged then
                    self._engine.run("solve")
        elif command == "cd":
            self._change_folder(rest)
        elif command == "var":
            self._build(f"var {rest}", "", "")
            self._variables |= {name: unquoted(value) for name, value in parameters(rest)}
        elif command in ("doscmd", "fileedit"):
            self.notes.append(f"The model's {word} command was not run.")

    @contextmanager
    def _known_to_be_new(self, element: str) -> Iterator[None]:
        """Spare the engine its search for a duplicate, which slows down as the model grows."""
        if element in self._made or not element.startswith(("line.", "load.", "transformer.")):
            yield
            return
        self._made.add(element)
        allow = self._engine.dss.Settings.AllowDuplicates
        before = allow()
        allow(True)
        yield
        allow(before)

    def _build(self, line: str, element: str, properties: str) -> None:
        refuse_climbing(line)
        class_name, has_class, _ = element.partition(".")
        if "@" in class_name:
            raise LineError("write the element's class in place of the variable.")
        if properties and not has_class:
            class_name = self._engine.dss.ActiveClass.ActiveClassName()
        refuse_libraries(class_name, properties)
        self._engine.run(self._with_files_found(line))

    def _include(self, path: Path, stay: bool) -> None:
        if path.resolve() in self._open_files or len(self._open_files) > _MAX_DEPTH:
            raise LineError(f"{path.name} includes itself. Remove this line.")
        folder = self._folder
        self.run(path)
        self._folder = path.parent if stay else folder

    def _set(self, options: str) -> None:
        for name, value in parameters(options):
            if not name:
                continue
            option = in_full(name, self._options, "option")
            self.sets_voltage_bases |= option == "voltagebases"
            if option == "datapath":
                self._change_folder(value)
            elif option in _CIRCUIT_OPTIONS:
                self._engine.run(f"set {option}={self._with_files_found(value)}")

    def _change_folder(self, written: str) -> None:
        with suppress(LineError):  # most often a folder on its author's machine, for reports
            self._folder = self._find(written)

    def _place_buses(self, written: str, swap: bool) -> None:
        try:
            text = read_text(self._find(written), MAX_BYTES)
        except LineError as error:
            self.notes.append(f"The buses have no coordinates: {error}")
            return
        dss = self._engine.dss
        self._engine.run("makebuslist")
        for _, line in code_lines(text):
            if ";" in line:  # which separates where commas mark decimals
                line = re.sub(r"(?<=\d),(?=\d)", ".", line)
            with suppress(ValueError):  # a header
                name, first, second = map(unquoted, re.split(r"[\s,;]+", line)[:3])
                x, y = (float(second), float(first)) if swap else (float(first), float(second))
                if math.isfinite(x + y) and dss.Circuit.SetActiveBus(name) >= 0:
                    dss.Bus.X(x)
                    dss.Bus.Y(y)

    def _with_files_found(self, text: str) -> str:
        def in_place(found: re.Match[str]) -> str:
            name = self._data_files.name_for_the_engine(self._find(found[2]), found[1])
            return f"{found[1]}'{name}'"

        return FILE_PROPERTY.sub(in_place, text) if "file" in text.lower() else text

    def _find(self, written: str) -> Path:
        """A file as Windows would find it: with either slash, and in any case."""
        value = re.match(VALUE, re.sub(r"(?i)^file\s*=\s*", "", written))
        name = unquoted(value[0]) if value else ""
        if variable := re.match(r"@\w+", name):
            name = self._variables.get(variable[0].lower(), variable[0]) + name[variable.end() :]
        path = self._folder
        for part in Path(name.replace("\\", "/")).parts:
            if not (path / part).exists() and path.is_dir():
                spellings = (part.lower(), f"{part.lower()}.dss")
                alike = (each.name for each in path.iterdir() if each.name.lower() in spellings)
                part = min(alike, default=part)
            path /= part
        if not name or not path.exists():
            raise LineError(f'there is no file "{name}" in {self._folder}. Correct the path.')
        return path
