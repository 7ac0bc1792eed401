"""The parts of an OpenDSS script's line, and the lines that could do more than build a circuit."""

import re
from collections.abc import Iterator, Sequence

from voltroom_simulator.base.errors import suggestion

VALUE = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,=]+)"""
FILE_PROPERTY = re.compile(r"""(\b\w*file\s*=\s*)("[^"]*"|'[^']*'|[^\s,)\]}"']+)""", re.IGNORECASE)
_PARAMETER = re.compile(rf"({VALUE})(?:\s*=\s*({VALUE})?)?")
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*+""")
# What comes of pasting from a document, or of joining files.
_AS_TYPED = str.maketrans("\xa0\u202f\u3000\ufeff“”−", '    ""-')
_LIBRARY_PROPERTIES = ("usermodel", "shaftmodel", "dynadll")
_CLASSES_WITH_LIBRARIES = ("generator", "storage", "pvsystem", "capcontrol")


class LineError(Exception):
    """What is wrong with the line that is being run."""


def code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered, and without comments."""
    text = text if text.isascii() else text.translate(_AS_TYPED)
    in_comment = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        in_comment |= line.startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif (code := _BEFORE_COMMENT.match(line)) and (command := code[0].strip(" \t,\x1a")):
            yield number, command


def parameters(text: str) -> list[tuple[str, str]]:
    """Each name and value. A value that is given by its position has the name ""."""
    return [
        (unquoted(found[1]).lower(), found[2] or "")
        if found.end() > found.end(1)
        else ("", found[1])
        for found in _PARAMETER.finditer(text)
    ]


def refuse_libraries(class_name: str, properties: str) -> None:
    """Some classes load a user's compiled model, by a property that can be cut short or unnamed."""
    if class_name.lower() not in _CLASSES_WITH_LIBRARIES:
        return
    if re.search(r",\s*,|^\s*=", properties):
        raise LineError(f"a {class_name} has a property with no name. Name each one.")
    for name, value in parameters(properties):
        if not name or "@" in name:
            raise LineError(f"write the name of the {class_name}'s property before {value[:40]}.")
        short = name.rpartition(".")[2]
        if len(short) > 1 and any(each.startswith(short) for each in _LIBRARY_PROPERTIES):
            raise LineError(f"{name} loads a compiled model, which is never done here. Remove it.")


def refuse_climbing(text: str) -> None:
    """The engine names the files that it writes after elements."""
    if ".." in text and re.search(r"\.\.[/\\]", FILE_PROPERTY.sub("", text)):
        raise LineError('a name has "../" in it. Rename it.')


def in_full(word: str, names: Sequence[str], kind: str) -> str:
    """OpenDSS takes any beginning of a name for the first name that begins so."""
    word = word.lower()
    if word in names:
        return word
    for name in names:
        if word and name.startswith(word):
            return name
    raise LineError(f'"{word[:40]}" is not an OpenDSS {kind}. {suggestion(word, names)}')


def unquoted(value: str) -> str:
    return value[1:-1].strip() if value[:1] in tuple("\"'([{") else value
