"""Running a model's script for the circuit that it builds, and for nothing else.

The engine is given one line at a time. That lets a message name the file and the line, lets a
model from Windows find its files, and keeps reports and shell commands from running.
"""

import math
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.network.feeder import refuse_too_many_buses
from voltroom_simulator.readers.opendss.engine import Engine, in_one_line
from voltroom_simulator.readers.tables.text import opening_bytes, read_text

VALUE = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,=]+)"""
FILE_PROPERTY = re.compile(r"""(\b\w*file\s*=\s*)("[^"]*"|'[^']*'|[^\s,)\]}"']+)""", re.IGNORECASE)
_PARAMETER = re.compile(rf"({VALUE})(?:\s*=\s*({VALUE})?)?")
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*+""")
_PASTED_CHARACTERS = str.maketrans("\xa0\u202f\u3000\ufeff“”−", '    ""-')
_LIBRARY_PROPERTIES = ("usermodel", "shaftmodel", "dynadll")
_CLASSES_WITH_LIBRARIES = ("generator", "storage", "pvsystem", "capcontrol")


class LineError(Exception):
    """An error in the line that is being run. `Script` adds the file and the line number."""


def code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield a script's numbered lines, without comments."""
    text = text if text.isascii() else text.translate(_PASTED_CHARACTERS)
    in_comment = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        in_comment |= line.startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif (code := _BEFORE_COMMENT.match(line)) and (command := code[0].strip(" \t,\x1a")):
            yield number, command


def parameters(text: str) -> list[tuple[str, str]]:
    """Split text into names and values. A value given by its position has the name ""."""
    return [
        (unquoted(found[1]).lower(), found[2] or "")
        if found.end() > found.end(1)
        else ("", found[1])
        for found in _PARAMETER.finditer(text)
    ]


def _without_libraries(class_name: str, properties: str) -> str:
    """Refuse a property that would load a compiled model, even if abbreviated or unnamed.

    A value with no name belongs to the property after the last one. It is returned with that name,
    so that the engine sets only properties that were checked.
    """
    if class_name.lower() not in _CLASSES_WITH_LIBRARIES:
        return properties
    if re.search(r",\s*,|^\s*[=,]", properties):
        raise LineError(f"a {class_name} has a property with no name. Name each one.")
    given = parameters(properties)
    if has_unnamed := not all(name for name, _ in given):
        names, place = _property_names(class_name.lower()), -1
        for k, (name, value) in enumerate(given):
            place += 1
            if name:
                place = names.index(_expand_abbreviation(name, names, "property"))
            elif place == len(names) or "@" in value:
                raise LineError(f"write the {class_name}'s property by name before {value[:40]}.")
            given[k] = names[place], value
    for name, _ in given:
        if "@" in name:
            raise LineError(f"write the {class_name}'s property by name, in place of {name[:40]}.")
        short = name.rpartition(".")[2]
        if len(short) > 1 and any(each.startswith(short) for each in _LIBRARY_PROPERTIES):
            raise LineError(f"{name} loads a compiled model, which is never done here. Remove it.")
    return " ".join(f"{name}={value}" for name, value in given) if has_unnamed else properties


@cache
def _property_names(class_name: str) -> list[str]:
    """Return a class's properties in the engine's order, from an element in an empty circuit."""
    engine = Engine()
    engine.run("new circuit.empty")
    with suppress(engine.DssError):  # a control complains that it controls nothing
        engine.run(f"new {class_name}.sample")
    return [name.lower() for name in engine.dss.Element.AllPropertyNames()]


def _expand_abbreviation(word: str, names: Sequence[str], kind: str) -> str:
    """Return the first name that starts with `word`, as OpenDSS does."""
    word = word.lower()
    if word in names:
        return word
    for name in names:
        if word and name.startswith(word):
            return name
    raise LineError(f'"{word[:40]}" is not an OpenDSS {kind}. {suggestion(word, names)}')


def unquoted(value: str) -> str:
    return value[1:-1].strip() if value[:1] in tuple("\"'([{") else value


_ENDS_A_VALUE = re.compile(r"""['")\]}]""")
_BINARY_PROPERTIES = ("sngfile", "dblfile")


MAX_BYTES = 200_000_000  # of all the files of a model together
_MAX_DEPTH = 30
"""Guards against runaway includes. Both are judgements, meant to be beyond any real model."""
_DUPLICATE_WARNING = 266  # the engine's number for that warning

_BUILDING_COMMANDS = {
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
_OBJECT_COMMANDS = ("new", "edit", "batchedit")


class Script:
    """Runs a model's files, passing the engine only the commands that build the circuit."""

    def __init__(self, engine: Engine) -> None:
        self._engine, executive = engine, engine.dss.Executive
        self._commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        self._variables: dict[str, str] = {}
        self._open_files: list[Path] = []
        self._bytes_left = MAX_BYTES
        self._copies: dict[Path, str] = {}
        self._branch_count = 0
        self.redefined: list[str] = []
        self._defined: set[str] = set()
        self._folder = Path()
        self.sets_voltage_bases = False
        self.notes: list[str] = []
        self.named_paths: set[Path] = set()  # every file and folder that a command has named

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
            except (LineError, self._engine.DssError) as error:
                raise InputError(f"{path.name}, line {number}: {in_one_line(error)}") from None
        self._open_files.pop()

    def _run_line(self, line: str) -> None:
        if assignment := _ASSIGNMENT.match(line):
            self._build(line, unquoted(assignment[1]).rpartition(".")[0], line)
            return
        word, rest = _COMMAND.findall(line)[0]
        command = _expand_abbreviation(word, self._commands, "command")
        if command in _OBJECT_COMMANDS and (target := _OBJECT.fullmatch(rest)):
            element = unquoted(target[1])
            try:
                with self._without_duplicate_search(element.lower() if command == "new" else ""):
                    self._build(f"{command} {rest}", element, target[2])
            except self._engine.DssError as error:
                if error.args[0] != _DUPLICATE_WARNING or element.lower().startswith("circuit."):
                    raise
                self._build(f"edit {rest}", element, target[2])  # as OpenDSS goes on to do
                self.redefined.append(element)
        elif command in _BUILDING_COMMANDS:
            self._build(f"{command} {rest}", "", rest if command in ("more", "m", "~") else "")
        elif command in ("redirect", "compile"):
            self._include(self._find_file(rest), keep_folder=command == "compile")
        elif command in ("buscoords", "latlongcoords"):
            self._read_coordinates(rest, swap=command == "latlongcoords")
        elif command in ("set", "solve"):
            self._set(rest)
            if command == "solve":
                with suppress(self._engine.DssError):  # it is solved again, and judged then
                    self._engine.run("set maxiterations=200 maxcontroliter=200")  # for the taps
                    self._engine.run("solve")
        elif command == "cd":
            self._change_folder(rest)
        elif command == "var":
            self._build(f"var {rest}")
            self._variables |= {name: unquoted(value) for name, value in parameters(rest)}
        elif command in ("doscmd", "fileedit"):
            self.notes.append(f"The model's {word} command was not run.")

    @contextmanager
    def _without_duplicate_search(self, element: str) -> Iterator[None]:
        """Skip the engine's search for a duplicate name, which slows as the model grows."""
        if element in self._defined or not element.startswith(("line.", "load.", "transformer.")):
            yield
            return
        self._defined.add(element)
        allow = self._engine.dss.Settings.AllowDuplicates
        before = allow()
        allow(True)
        yield
        allow(before)

    def _build(self, line: str, element: str = "", properties: str = "") -> None:
        # The engine names the files that it writes after elements.
        if ".." in line and re.search(r"\.\.[/\\]", FILE_PROPERTY.sub("", line)):
            raise LineError('a name has "../" in it. Rename it.')
        class_name, has_class, _ = element.partition(".")
        if "@" in class_name:
            raise LineError("write the element's class in place of the variable.")
        if properties and not has_class:
            class_name = self._engine.dss.ActiveClass.ActiveClassName()
        line = line.removesuffix(properties) + _without_libraries(class_name, properties)
        self._engine.run(self._resolve_files(line))

    def _include(self, path: Path, keep_folder: bool) -> None:
        if path.resolve() in self._open_files or len(self._open_files) > _MAX_DEPTH:
            raise LineError(f"{path.name} includes itself. Remove this line.")
        folder = self._folder
        self.run(path)
        self._folder = path.parent if keep_folder else folder

    def _set(self, options: str) -> None:
        for name, value in parameters(options):
            if not name:
                continue
            option = _expand_abbreviation(name, self._options, "option")
            self.sets_voltage_bases |= option == "voltagebases"
            if option == "datapath":
                self._change_folder(value)
            elif option == "loadmodel" and unquoted(value).lower().startswith("a"):
                self.notes.append("LoadModel=admittance is left out: loads keep their own models.")
            elif option in _CIRCUIT_OPTIONS:
                self._engine.run(f"set {option}={self._resolve_files(value)}")

    def _change_folder(self, written: str) -> None:
        with suppress(LineError):  # most often a folder on its author's machine, for reports
            self._folder = self._find_file(written)

    def _read_coordinates(self, written: str, swap: bool) -> None:
        try:
            text = read_text(self._find_file(written), MAX_BYTES)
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

    def _resolve_files(self, text: str) -> str:
        return FILE_PROPERTY.sub(self._with_readable_file, text) if "file" in text.lower() else text

    def _with_readable_file(self, found: re.Match[str]) -> str:
        """Point a property at a file of numbers that the engine reads itself, such as a shape's.

        The engine cannot read a byte-order mark, or a path such as `Feeder (1)`, so it gets a copy
        of such a file.
        """
        assignment, path = found[1], self._find_file(found[2])
        opening = opening_bytes(path, MAX_BYTES)
        is_binary = assignment.lower().startswith(_BINARY_PROPERTIES)
        needs_decoding = not is_binary and (not opening.isascii() or b"\0" in opening)
        if not needs_decoding and not _ENDS_A_VALUE.search(str(path)):
            return f"{assignment}'{path}'"
        if path not in self._copies:
            self._copies[path] = f"copy{len(self._copies)}-{_ENDS_A_VALUE.sub('_', path.name)}"
            copy = self._engine.folder / self._copies[path]
            if needs_decoding:
                copy.write_text(read_text(path, MAX_BYTES), "utf-8")
            else:
                shutil.copyfile(path, copy)
        return f"{assignment}'{self._copies[path]}'"

    def _find_file(self, written: str) -> Path:
        """Find a file as Windows would: with either slash, and in any case."""
        value = re.match(VALUE, re.sub(r"(?i)^file\s*=\s*", "", written))
        name = unquoted(value[0]) if value else ""
        if variable := re.match(r"@\w+", name):
            name = self._variables.get(variable[0].lower(), variable[0]) + name[variable.end() :]
        path = self._folder
        for part in Path(name.replace("\\", "/")).parts:
            if not (path / part).exists() and path.is_dir():
                spellings = (part.lower(), f"{part.lower()}.dss")
                matches = (each.name for each in path.iterdir() if each.name.lower() in spellings)
                part = min(matches, default=part)
            path /= part
        if not name or not path.exists():
            raise LineError(f'there is no file "{name}" in {self._folder}. Correct the path.')
        self.named_paths.add(path)
        return path
