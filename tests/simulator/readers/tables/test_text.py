import gzip
import zipfile

import pytest

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.text import line_blocks, read_text

TEXT = 'name = "Café"\nunit = "W/m²"\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_reads_alike_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "a.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(path, 1000) == TEXT


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("年月日時,全天日射量の一時間の値です\n", "cp932"), ("เวลา,ความเข้มแสงอาทิตย์\n", "cp874")],
)
def test_a_code_page_of_another_script_is_recognised(tmp_path, text, encoding):
    path = tmp_path / "a.csv"
    path.write_bytes(text.encode(encoding))
    assert read_text(path, 1000) == text


def test_a_pasted_windows_byte_does_not_spoil_the_utf8_around_it(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes("Ω ² ".encode() + b"\xe9")
    assert read_text(path, 1000) == "Ω ² é"


def test_gzip_and_a_zip_of_one_file_are_unpacked(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(TEXT.encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("inner.txt", TEXT)
    assert read_text(tmp_path / "a.gz", 1000) == read_text(tmp_path / "a.zip", 1000) == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"x" * 1001, "larger than the limit"),
        (gzip.compress(b"x\n" * 100_000, mtime=0), "larger than the limit"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "damaged"),
    ],
    ids=["missing", "image", "large", "large unpacked", "cut short"],
)
def test_an_unusable_file_is_refused(tmp_path, content, message):
    path = tmp_path / "a"
    if content:
        path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(path, 1000)
    with pytest.raises(InputError, match=message):
        list(line_blocks(path, 1000))
