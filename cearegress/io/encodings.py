"""Decode text whose file may not say how it is encoded."""

import codecs
import re

from cearegress.exceptions import CEAError, DataError, FileWarning, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_encoding(encoding: str | None) -> None:
    """Refuse a name that is not that of a text encoding."""
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError):
        raise CEAError(f"encoding={encoding!r} is unknown. Try 'cp1252' or 'utf-8'.") from None


def decode(content: bytes, encoding: str | None) -> str:
    """The text of a file, by its byte-order mark, as UTF-8, or else as Windows-1252."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4000]
    if marked is None and encoding is None and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(marked or encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        problem = DataError(
            f"Line {line:,} is not valid {error.encoding}. Give the file's encoding=, "
            "such as 'cp1250'."
        )
        # Valid accents elsewhere mean that two encodings are mixed.
        if marked or encoding or _is_mostly_utf8(content):
            raise problem from None
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        raise problem from None
    # Currency signs and hard spaces cannot change a label, but another code page's letters can.
    if word := re.search(r"\w*[^\x00-\x7f£€¥\xa0]\w*", text):
        warn(
            f"The file is not UTF-8, and was read as Windows-1252, giving {word[0]!r}. "
            "If that looks wrong, give encoding=.",
            FileWarning,
        )
    return text


def _is_mostly_utf8(content: bytes) -> bool:
    text = content[:1_000_000].decode("utf-8", "replace")
    return len(re.findall("[^\x00-\x7f]", text)) > 2 * text.count("\ufffd")
