"""Text files as people really save them."""

import codecs
import re
from pathlib import Path

from .errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPESET = str.maketrans(
    dict.fromkeys("−–", "-")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("\xa0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b", "")
)


def plain(text: str) -> str:
    """With the keyboard's dashes, quotes and spaces in place of a word processor's."""
    return text if text.isascii() else text.translate(_TYPESET)


def read_text(path: Path) -> str:
    """A file's text, with plain line ends."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and ASCII, so a wrong guess can only garble a title or a comment.
        text = "\0" if encoding else content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is truncated, or is not a text file; save it again as UTF-8 text")
    return (re.sub("\r+\n|\r", "\n", text) if "\r" in text else text).removeprefix("\ufeff").removesuffix("\x1a")
