"""The lines of a PSS/E RAW file as fields, and which revision they are written in."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import takewhile

from tieline.errors import InputError
from tieline.formats.problems import quoted

REVISIONS = range(29, 36)
# Within a name, a quote may be doubled or simply stand there, as in 'O''HARA' and 'ST JOHN'S'.
_FIELD = re.compile(
    r"""\s*(?:(['"])(?:((?:(?!\1).|\1\1)*)\1(?=[\s,/]|$)|([^,]*?)\1(?=\s*(?:[,/]|$))|(.*?)\1)|([^\s,/'"]*))\s*(,?)"""
)
_RELEASE = re.compile(
    r"(?:rawd|PSS\W{0,4}(?:tm|r)?\W{0,4}E\W{0,3}|\b(?:rev|revision|version|v)\W{0,2})([23][0-9])(?![0-9])", re.I
)
_WHOLE = re.compile(r"[0-9]+")


@dataclass(frozen=True)
class Record:
    """One line's fields. Any may be empty or left off."""

    place: str
    fields: list[str]

    @property
    def line(self) -> int:
        """Its number in the file."""
        return int(self.place.rpartition(" ")[2])

    @property
    def ends_section(self) -> bool:
        """Whether this is the 0 after a section."""
        return self.fields[:1] == ["0"]

    @property
    def ends_file(self) -> bool:
        """Whether this is the final Q."""
        return self.text(0) in ("Q", "q") and not any(self.fields[1:])

    def text(self, position: int, default: str = "") -> str:
        """A field as it is written."""
        return (self.fields[position] if position < len(self.fields) else "") or default

    def number(self, position: int, default: float = 0) -> float:
        """A field that has to be a number."""
        try:
            if math.isfinite(number := float(self.text(position, str(default)).lower().replace("d", "e"))):
                return number
        except ValueError:
            pass
        raise InputError(f"{self.place}: field {position + 1} is {quoted(self.text(position))}, which is not a number.")

    def whole(self, position: int, default: int = 0) -> int:
        """A number's size, as a minus only marks a branch's metered end."""
        return abs(int(self.number(position, default)))

    def numbers(self, *positions: int) -> list[float]:
        """Several fields that are 0 if empty."""
        return [self.number(position) for position in positions]

    def has_whole(self, *positions: int) -> bool:
        """Whether these fields are written as whole numbers."""
        return all(_WHOLE.fullmatch(self.text(position)) for position in positions)


def parse_record(place: str, line: str) -> Record:
    """Split a line at commas and spaces, up to its remark."""
    fields, position = [], 0
    while position < len(line) and (match := _FIELD.match(line, position)) and match.end() > position:
        quote, doubled, lone, packed, bare, comma = match.groups()
        if quote:
            fields.append((doubled.replace(quote * 2, quote) if doubled else lone or packed or "").strip())
        elif bare or comma:
            fields.append(bare)
        position = match.end()
    if line[position : position + 1] not in ("", "/"):
        raise InputError(f"{place}: a quote is left open.")
    return Record(place, fields)


def unstated_revision(first_line: str, records: Iterable[Record]) -> tuple[int, bool]:
    """The revision of a file whose header has no field for it, and whether the header's remark bears it out.

    The remark names the program, which may have written an older format. So the buses count first: up to revision 30
    they have their shunts before the area and zone, and the voltage in their ninth field.
    """
    buses = list(takewhile(lambda record: not record.ends_section, records))
    is_old = all(len(bus.fields) in (10, 11) and bus.has_whole(6, 7) and 0 <= bus.number(8) < 2 for bus in buses)
    named = [int(number) for number in _RELEASE.findall(first_line.partition("/")[2])]
    if fitting := [number for number in named if (number <= 30) == is_old or number < REVISIONS[0]]:
        return fitting[-1], True
    return 30 if is_old else 33, False


def with_fields(line: str, values: Mapping[int, object]) -> str:
    """The same line, remark and all, with other values at some positions."""
    spans, position = [], 0
    while position < len(line) and (match := _FIELD.match(line, position)) and match.end() > position:
        if match[1] or match[5] or match[6]:
            spans.append((match.start(1), match.start(6)) if match[1] else match.span(5))
        position = match.end()
    body, remark = line[:position], line[position:]
    if more := [str(values.get(at, "")) for at in range(len(spans), max(values) + 1)]:
        body = body.rstrip().removesuffix(",") + "," + ",".join(more) + " " * bool(remark)
    for at in sorted((at for at in values if at < len(spans)), reverse=True):
        body = body[: spans[at][0]] + str(values[at]) + body[spans[at][1] :]
    return body + remark
