"""A user's file as bytes or text, in whichever encoding their editor chose."""

import codecs
import re
from pathlib import Path

from sparring.errors import InputError


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, refused unread beyond `limit` bytes."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(f"{path}: cannot be read ({reason.lower()}). Check the path.") from None
    if len(content) > limit:
        raise InputError(f"{path}: larger than the limit of {limit >> 20} MB. Make it smaller.")
    return content


def decoded(content: bytes, path: Path) -> str:
    """The text, without byte-order marks and with every line end as a line feed."""
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff"))
    raise InputError(f"{path}: this is not a text file. Save it as text, in UTF-8.")


def _encodings(content: bytes) -> list[str]:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    # With no mark, UTF-16 shows in the zero byte of each Latin letter.
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 8:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return ["utf-8", "cp1252"]
