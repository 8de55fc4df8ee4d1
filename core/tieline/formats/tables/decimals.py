"""Numbers as people write them: with decimal commas, grouped thousands, and words for a missing one."""

import re
import unicodedata
from collections.abc import Iterable

from tieline.formats.tables.headers import plain

# What R, pandas, databases, spreadsheets and historians write for no value.
_MISSING = {
    *("nan", "na", "null", "none", "nat", "missing", "bad", "badinput", "nodata", "iotimeout", "commfail"),
    *("shutdown", "ptcreated", "scanoff", "intfshut", "calcfailed"),
}
_PLAIN_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}", "--'")
_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+|[0-9]+|(?=[{mark}][0-9]))"
        rf"(?P<fraction>[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}


def is_missing(text: str) -> bool:
    """Whether a cell stands for no value."""
    return text in ("", "-", "--") or plain(text) in _MISSING


def _tidied(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN_SIGNS)
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some of these numbers can only mean as the decimal one. A doubled mark also groups thousands."""
    marks = set()
    for text in map(_tidied, texts):
        for mark, pattern in _NUMBER.items():
            if mark in text and (match := pattern.fullmatch(text)) and not _EITHER.fullmatch(text):
                marks |= {mark, mark * 2} if _OTHER[mark] in text and match["fraction"] else {mark}
    return marks


def parse_number(text: str, marks: set[str]) -> float:
    """A number among others with these `decimal_marks`. The `ValueError` completes a sentence about the text."""
    if is_missing(text):
        return float("nan")
    text = _tidied(text)
    if either := _EITHER.fullmatch(text):
        mark, known = either[1], {mark[0] for mark in marks}
        if known == {mark} or (mark == "." and not known):
            return float(text.replace(mark, "."))
        if mark in known or _OTHER[mark] * 2 not in marks:
            raise ValueError(
                f"which may be {text.replace(mark, '.')} or {text.replace(mark, '')}. "
                "Say which with --read decimal=point or --read decimal=comma."
            )
        return float(text.replace(mark, ""))
    for mark, pattern in _NUMBER.items():
        if pattern.fullmatch(text):
            return float(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(mark, "."))
    if plain(text) in ("inf", "infinity"):
        raise ValueError("which is infinite. Leave the cell empty if there is no reading.")
    raise ValueError("which is not a number.")


def whole_number(text: str) -> int | None:
    """A count or a label that may have become `12.0`, `0012` or `1,200` on its way. `1.000` could be either of two."""
    text = _tidied(text)
    if match := re.fullmatch(r"([-+]?[0-9]{1,18})(?:[.,](?:0{1,2}|0{4,}))?", text):
        return int(match[1])
    if re.fullmatch(r"[1-9][0-9]{0,2}(?:[., '][0-9]{3}){1,5}", text) and not re.fullmatch(r"[0-9]+[.,]000", text):
        return int(re.sub(r"[^0-9]", "", text))
    # As NumPy saves it. With fewer digits than that, as in 1.23E+03, some were lost.
    match = re.fullmatch(r"([0-9])(?:\.|(?=[eE]))([0-9]*)[eE]\+([0-9]{2})", text)
    if match and len(match[2]) >= (size := int(match[3])):
        return None if match[2][size:].strip("0") else int(match[1] + match[2][:size])
    return None
