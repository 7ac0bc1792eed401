"""Column headings reduced to plain words, so that spelling and punctuation do not matter."""

import re
import unicodedata


def plain(heading: str) -> str:
    """Lower case without accents; superscripts and full-width forms become ordinary ones."""
    decomposed = unicodedata.normalize("NFKD", heading.replace("Â", "").replace("−", "-"))
    kept = "".join(c for c in decomposed if not unicodedata.combining(c))
    return " ".join(unicodedata.normalize("NFC", kept).casefold().split())


def words(heading: str) -> str:
    """`AirTemp_Avg (°C)` gives `air temp avg c`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", plain(spaced)))


def squeezed(heading: str) -> str:
    """Letters and digits only: the form in which two spellings of a name are compared."""
    return words(heading).replace(" ", "")


def without_brackets(heading: str) -> str:
    return re.sub(r"[(\[].*?[)\]]", " ", unicodedata.normalize("NFKC", heading)).strip()
