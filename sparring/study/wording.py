"""Small pieces of the messages that refuse a study or its history."""

import difflib
import unicodedata
from collections.abc import Iterable


def shown(value: object) -> str:
    """A user's value, quoted if it is text, and short enough for one line."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def listed(values: Iterable[object], most: int = 12) -> str:
    """The first few values, with a count of the rest."""
    items = list(values)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(shown, items[:most])) + rest


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown word: the nearest known one, or else all of them."""
    folded = {name.casefold(): name for name in known}
    if nearest := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {shown(folded[nearest[0]])}?"
    return f"Use one of {listed(folded.values())}."


def plain(name: str) -> str:
    """A name as it is compared with a column's: whatever its case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").split()).casefold()
