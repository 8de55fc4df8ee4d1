"""Which encoding a user's text file has."""

import codecs
import re

_UNDECODED = re.compile("[\udc80-\udcff]+")
_OTHER_SCRIPT = re.compile(r"[^\0-\x7f]{3}|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes give away: by a byte-order mark, or by the zeros of UTF-16."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2], start[1:400:2]
    if odd and max(even.count(0), odd.count(0)) > len(odd) / 2 > 4 * min(even.count(0), odd.count(0)):
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    return None


def is_undecoded(text: str) -> bool:
    """Whether text that was read as UTF-8 holds bytes that are not."""
    return not text.isascii() and bool(_UNDECODED.search(text))


def as_western(text: str) -> str:
    """The same text, with each run of bytes that is not UTF-8 read as Windows-1252."""
    return _UNDECODED.sub(lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text)


def looks_western(text: str) -> bool:
    """Whether such bytes are accents within Latin words or a degree sign, and not another script."""
    western = as_western(text)
    return not _OTHER_SCRIPT.search(western) and all(
        sign.isascii() or sign.isalpha() or sign in "°\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}\xa0€"
        for sign in western
    )
