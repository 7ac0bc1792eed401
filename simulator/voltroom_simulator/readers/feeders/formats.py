"""Telling a feeder file's format from its content, and naming the formats that are not read."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Literal

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.text import opening_text

Format = Literal["table", "toml", "pandapower", "matpower", "opendss"]

_ANY_SIZE = 1 << 62  # only the start is read here, and each reader has its own limit
_BINARY_BYTES = 1 << 16
_BY_SUFFIX: dict[str, Format] = {
    ".toml": "toml",
    ".json": "pandapower",
    ".m": "matpower",
    ".mat": "matpower",
    ".dss": "opendss",
}
_OPENDSS_CLASSES = "circuit|vsource|line|linecode|wiredata|transformer|xfmrcode|load|loadshape"
_BY_CONTENT: dict[Format, str] = {
    "pandapower": r'\A\s*\{.{0,200}"pandapowerNet"',
    "opendss": (
        rf'^[ \t]*(?:new[ \t]+(?:object[ \t]*=[ \t]*)?"?(?:{_OPENDSS_CLASSES})\.'
        r"|(?:redirect|compile)[ \t]+\S[^\n,;]{0,300}\.[a-z]{3}\b)"
    ),
    "matpower": r"^[ \t]*(?:\w+\.)?bus[ \t]*=[ \t]*\[[^{\"']{0,300};|^[ \t]*\w+\.baseMVA[ \t]*=",
    "toml": r"^[ \t]*(?:\[\[[ \t]*bus[ \t]*\]\]|bus[ \t]*=[ \t]*\[\s*\{)",
}

_TO_JSON = "and save it with pandapower.to_json"
_BY_DITTO = "Convert it to OpenDSS, for example with NREL's DiTTo."
_CIM = (
    "a CIM model",
    f"Load a CGMES model with pandapower's CIM converter, {_TO_JSON}. "
    "CIMHub converts a distribution model to OpenDSS.",
)
_PANDAPOWER_EXCEL = "a pandapower Excel file", f"Load it with pandapower.from_excel, {_TO_JSON}."
_OTHER_TEXT = {
    r"\A\s*<.*?(?:<rdf:RDF|xmlns:cim)": _CIM,
    r"^[ \t]*(?:module[ \t]+powerflow\b|object[ \t]+[\w.:]+\s*\{|clock\s*\{)": (
        "a GridLAB-D model",
        _BY_DITTO,
    ),
    r'\A\s*\{.*?"(?:u_rated|is_batch)"': (
        "a power-grid-model data set",
        "Give the network that it was converted from, or write its nodes, lines and loads "
        "in Voltroom's own feeder format.",
    ),
    r"^[ \t]*ppc\[.bus.\][ \t]*=": (
        "a PYPOWER case, a Python program",
        f"Load it with pandapower's from_ppc, {_TO_JSON}.",
    ),
    r"^[ \t]*0[ \t]*/[ \t]*END OF BUS DATA|\A[^\n]{0,60}/[ \t]*PSS.{0,3}E\b": (
        "a PSS/E case",
        "Convert it with MATPOWER's psse2mpc, and save it with savecase.",
    ),
    r"^CYME(?:DIST)?_VERSION[ \t]*=": ("a CYME export", _BY_DITTO),
    r"^\$\$General;": (
        "a PowerFactory DGS export",
        f"Export it with pandapower's PowerFactory converter, {_TO_JSON}.",
    ),
}
_OTHER_BINARY = {
    rb"\A.{4}Standard (?:Jet|ACE) DB": ("an Access database, as Synergi and CYME save", _BY_DITTO),
    rb"\ASQLite format 3": (
        "an SQLite database",
        f"If pandapower wrote it, load it with pandapower.from_sqlite, {_TO_JSON}.",
    ),
    rb"\A\x80[\x02-\x05]": (
        "a Python pickle, which could run any code",
        f"If you trust it, load it with pandapower.from_pickle, {_TO_JSON}.",
    ),
}


def format_of(name_or_path: str | Path) -> Format:
    """Return the format that the file's start shows, or else the one that its suffix suggests."""
    path = Path(name_or_path)
    if is_mat_file(path):
        return "matpower"
    text = _opening_text(path)
    for name, pattern in _BY_CONTENT.items():
        if re.search(pattern, text, re.IGNORECASE | re.MULTILINE | re.DOTALL):
            return name
    return _BY_SUFFIX.get(Path(path.name.lower().removesuffix(".gz")).suffix, "table")


def is_mat_file(path: Path) -> bool:
    """Tell whether it is in MATLAB's binary format."""
    return bool(re.match(rb"MATLAB \d\.\d MAT-file", _opening_bytes(path)))


def refuse_other_formats(path: Path) -> None:
    """Raise `InputError` for a known format that is not read, and say how to convert it."""
    if other := _other_format(path):
        raise InputError(f"{path.name} is {other[0]}, which Voltroom does not read. {other[1]}")


def _other_format(path: Path) -> tuple[str, str] | None:
    opening = _opening_bytes(path)
    if opening.startswith(b"PK") and (other := _other_archive(path)):
        return other
    for signature, other in _OTHER_BINARY.items():
        if re.match(signature, opening, re.DOTALL):
            return other
    text = _opening_text(path)
    for pattern, other in _OTHER_TEXT.items():
        if re.search(pattern, text, re.MULTILINE | re.DOTALL):
            return other
    return None


def _other_archive(path: Path) -> tuple[str, str] | None:
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # the reader reports any damage
        names = archive.namelist()
        is_workbook = "xl/workbook.xml" in names
        for name in ["xl/workbook.xml"] if is_workbook else names[:10]:
            with archive.open(name) as member:
                opening = member.read(_BINARY_BYTES)
            if b'name="ext_grid"' in opening and b'name="bus"' in opening:
                return _PANDAPOWER_EXCEL
            if b"<rdf:RDF" in opening and not is_workbook:
                return _CIM
    return None


def _opening_text(path: Path) -> str:
    try:
        return opening_text(path, _ANY_SIZE)
    except (InputError, ValueError):
        return ""


def _opening_bytes(path: Path) -> bytes:
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as stream:
                return stream.read(64)
    return b""
