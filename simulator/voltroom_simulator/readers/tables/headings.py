"""Column headings reduced to plain words, so that spelling and punctuation do not matter."""

import re
import unicodedata
from functools import lru_cache


def plain(heading: str) -> str:
    """Lower case without accents; superscripts and full-width forms become ordinary ones."""
    decomposed = unicodedata.normalize("NFKD", heading.replace("Â", "").replace("−", "-"))
    kept = "".join(c for c in decomposed if not unicodedata.combining(c))
    return " ".join(unicodedata.normalize("NFC", kept).casefold().split())


@lru_cache(maxsize=8192)
def words(heading: str) -> str:
    """`AirTemp_Avg (°C)` gives `air temp avg c`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    text = " ".join(re.findall(r"[^\W\d_]+|\d+", plain(spaced)))
    return re.sub(r"\b([km]) (?=(wh?|va?r?|j)\b)", r"\1", text)  # a prefix belongs to its unit


def squeezed(heading: str) -> str:
    """Letters and digits only: the form in which two spellings of a name are compared."""
    return words(heading).replace(" ", "")


def as_id(cell: str) -> str:
    """A name as typed: a spreadsheet may have turned 12 into 12.0, or a Mac split an accent."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", unicodedata.normalize("NFC", cell))


def without_brackets(heading: str) -> str:
    return re.sub(r"[(\[].*?[)\]]", " ", unicodedata.normalize("NFKC", heading)).strip()
