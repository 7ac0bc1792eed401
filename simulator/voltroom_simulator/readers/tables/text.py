"""Opening a user's text file, whatever its encoding or compression, and writing one."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np

from voltroom_simulator.base.errors import InputError

_SNIFF_BYTES = 1 << 16
_BLOCK_CHARACTERS = 1 << 20
_MAX_LINE_CHARACTERS = 1 << 24
"""How much text decides the encoding, is read at once, and may be one line. All three are
judgements that trade memory against speed or certainty.
"""
_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_OTHER_SCRIPTS = ["cp932", "gb18030", "cp949", "big5", "cp874", "cp1251", "cp1253"]


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("voltroom-cp1252", _as_windows_1252)


def read_text(path: Path, max_bytes: int) -> str:
    """Read a whole file, without its byte-order mark, and with every line end as a newline."""
    with _decoded(path, max_bytes) as stream:
        text = stream.read(max_bytes + 1)
    _check_size(path, len(text), max_bytes)
    return text.lstrip("\ufeff")


def line_blocks(path: Path, max_bytes: int) -> Iterator[list[str]]:
    """Yield a file's lines, about a megabyte at a time."""
    with _decoded(path, max_bytes) as stream:
        total = 0
        while block := stream.read(_BLOCK_CHARACTERS):
            rest = stream.readline(_MAX_LINE_CHARACTERS)
            if len(rest) == _MAX_LINE_CHARACTERS:
                raise InputError(f"{path.name} has a line of over 16 MB, so it is not a table.")
            total += len(block) + len(rest)
            _check_size(path, total, max_bytes)  # an archive may unpack to any size
            yield _lines_of(block + rest)


def _lines_of(text: str) -> list[str]:
    # Loggers that lose power pad with NULs; joined exports have a mark in the middle.
    text = text.replace("\0", "").replace("\ufeff", "").replace("\x1a", "")
    return text.removesuffix("\n").split("\n")


def decoded_lines(raw: bytes, encoding: str) -> list[str]:
    """Decode whole lines, giving exactly one for each line feed."""
    return _lines_of(raw.decode(encoding, _error_handler(encoding)).replace("\r", ""))


def encoding_of(path: Path, max_bytes: int) -> str:
    with unpacked_bytes(path, max_bytes) as raw:
        return _encoding(path, raw.read(_SNIFF_BYTES))


def _error_handler(encoding: str) -> str:
    return "voltroom-cp1252" if encoding.startswith("utf-8") else "replace"


def count_lines(path: Path, max_bytes: int) -> int:
    """Count lines without decoding, which is quick enough to refuse a huge file unread."""
    with unpacked_bytes(path, max_bytes) as stream:
        blocks = islice(iter(lambda: stream.read(1 << 20), b""), max_bytes >> 20)
        return sum(int(np.count_nonzero(np.frombuffer(b, np.uint8) == ord("\n"))) for b in blocks)


def opening_text(path: Path, max_bytes: int) -> str:
    """Return enough of a file's start to tell its format."""
    with _decoded(path, max_bytes) as stream:
        return stream.read(_SNIFF_BYTES).lstrip("\ufeff")


def opening_bytes(path: Path, max_bytes: int) -> bytes:
    """Return a file's first bytes, after checking that it exists and is within the size limit."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save the data to a file first.")
        _check_size(path, path.stat().st_size, max_bytes)
        with path.open("rb") as stream:
            return stream.read(8)
    except FileNotFoundError:
        if re.search(r"[\b\t\n\f\r]", str(path)):  # "data\feeder.csv" has a form feed in TOML
            raise InputError(
                f"{str(path)!r}: no such file. Write a path with / or in 'single quotes'."
            ) from None
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _check_size(path: Path, size_bytes: int, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        raise InputError(
            f"{path.name} is larger than the limit of {max_bytes / 1e6:,g} MB for this kind of "
            "file. Check that it is the right file, or cut it down."
        )


@contextmanager
def _decoded(path: Path, max_bytes: int) -> Iterator[IO[str]]:
    with unpacked_bytes(path, max_bytes) as raw:
        encoding = _encoding(path, raw.read(_SNIFF_BYTES))
        raw.seek(0)
        yield io.TextIOWrapper(raw, encoding, _error_handler(encoding))


@contextmanager
def unpacked_bytes(path: Path, max_bytes: int) -> Iterator[IO[bytes] | gzip.GzipFile]:
    magic = opening_bytes(path, max_bytes)
    try:
        with _unpacked(path, magic) as raw:
            yield raw
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, NotImplementedError) as error:
        raise InputError(f"{path.name} is damaged ({error}). Save or fetch it again.") from None


def _unpacked(path: Path, magic: bytes) -> IO[bytes] | gzip.GzipFile:
    """Open a file, or the one file that it holds compressed."""
    if magic.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if not magic.startswith(b"PK\x03\x04"):
        return path.open("rb")
    with zipfile.ZipFile(path) as archive:  # an open member keeps the file open until it is closed
        members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
        if len(members) != 1 or members[0].flag_bits & 1:
            raise InputError(
                f"{path.name} is an archive of {len(members)} files, or is locked. "
                "Unpack it and name the file you mean, or save the table as CSV or .xlsx."
            )
        return archive.open(members[0])


def _encoding(path: Path, opening: bytes) -> str:
    """Detect the encoding from a byte-order mark, the pattern of NULs, or validity as UTF-8."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if opening.startswith(marks):
            return encoding
    even_nuls, odd_nuls = opening[::2].count(0), opening[1::2].count(0)
    if max(even_nuls, odd_nuls) > len(opening) / 4 > 10 * min(even_nuls, odd_nuls):
        return "utf-16-le" if odd_nuls > even_nuls else "utf-16-be"
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", opening))
    if controls > len(opening) / 100 or b"\0" in opening[:16]:
        raise InputError(f"{path.name} is not a text file. Save or export it as text (UTF-8).")
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(opening)
    invalid = text.count("\ufffd")
    valid = len(re.findall(r"[^\0-\x7f]", text)) - invalid
    # Mostly valid UTF-8 is no accident: the rest was pasted in from elsewhere.
    return "utf-8" if valid >= invalid else _code_page(opening)


def _code_page(opening: bytes) -> str:
    """Guess a legacy code page. Western accents come singly, and other scripts in runs."""
    lines = [line for line in opening.splitlines() if re.search(rb"[\x80-\xff]{4}", line)]
    if not lines:
        return "cp1252"
    from charset_normalizer import from_bytes

    match = from_bytes(b"\n".join(lines), cp_isolation=_OTHER_SCRIPTS).best()
    return match.encoding if match else "cp1252"


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file, or raise `InputError` with the reason."""
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from None
