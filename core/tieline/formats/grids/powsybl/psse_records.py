"""The records of a PSS/E RAW file, and the part of them that PowSyBl is given.

PowSyBl skips switching devices and lines with a negative bus number, and rounds a switched shunt to a step.
So it gets a file of revision 33 in which those are plain branches and fixed shunts, and what is left out is named.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from tieline.errors import InputError, listed
from tieline.formats.grids.conversion import as_injections
from tieline.formats.problems import quoted

_FIELD = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|([^\s,/'"]*))\s*(,?)""")
_SECTIONS = (
    *("bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer", "area"),
    *("two-terminal DC line", "VSC DC line", "impedance correction", "multi-terminal DC line", "multi-section line"),
    *("zone", "transfer", "owner", "FACTS device", "switched shunt", "GNE device", "induction machine"),
)


@dataclass(frozen=True)
class Record:
    """One line's fields. Any may be empty or left off."""

    place: str
    fields: list[str]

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


def _record(place: str, line: str) -> Record:
    fields, position = [], 0
    while position < len(line) and (match := _FIELD.match(line, position)) and match.end() > position:
        if (text := match[1] or match[2] or match[3] or "") or match[4] or match[3] is None:
            fields.append(text.strip())
        position = match.end()
    if line[position : position + 1] not in ("", "/"):
        raise InputError(f"{place}: a quote is left open.")
    return Record(place, fields)


class RawFile:
    """A RAW file of revision 32 to 35. Each section is a list of elements, and an element a list of lines."""

    def __init__(self, source: str, text: str) -> None:
        lines = [(at, line) for at, line in enumerate(re.split(r"\r\n?|\n", text), 1) if not line.startswith("@!")]
        head = _record(f"{source}, line {lines[0][0]}", lines[0][1]) if lines else Record(source, [])
        self.base_mva, self.revision = head.number(1, 100), head.whole(2)
        if not 32 <= self.revision <= 35 or head.whole(0) or self.base_mva <= 0:
            raise InputError(f"{head.place}: this is not a whole RAW case of revision 32 to 35. Save it as one.")
        self._source = source
        self._records = (_record(f"{source}, line {at}", line) for at, line in lines[3:] if line.strip(" \t\x1a"))
        self.sections: dict[str, list[list[Record]]] = {name: [] for name in _SECTIONS}
        self._read_sections()
        self.buses = {bus.whole(0): bus for (bus,) in self.sections["bus"]}
        if len(self.buses) < len(self.sections["bus"]) or not self.buses:
            raise InputError(f"{source}: the file has no buses, or lists one twice.")

    def _read_sections(self) -> None:
        names = [name for name in _SECTIONS if self.revision > 33 or name != "switching device"]
        record = self._next("bus")
        # System-wide data is lines that start with a word, and then a 0.
        while self.revision > 33 and record.text(0)[:1].isalpha():
            record = self._next("bus")
        if self.revision > 33 and record.fields == ["0"]:
            record = self._next("bus")
        for name in names:
            while record.fields[:1] != ["0"]:
                if record.fields == ["Q"]:
                    return
                self.sections[name].append([record, *(self._next(name) for _ in range(_more_lines(name, record)))])
                record = self._next(name)
            if name == names[-1]:
                return
            record = self._next(name, may_end=names.index(name) >= names.index("switched shunt"))

    def _next(self, section: str, *, may_end: bool = False) -> Record:
        if (record := next(self._records, None)) is None and not may_end:
            raise InputError(f"{self._source}: the file ends near its {section} data, with no Q. Is it cut short?")
        return record or Record(self._source, ["Q"])

    def _bus(self, record: Record, position: int) -> int:
        if (number := record.whole(position)) not in self.buses:
            raise InputError(f"{record.place}: bus {number} is not in the bus data.")
        return number

    def revision_33(self) -> str:
        """The network for PowSyBl, in which every load, shunt and generator is numbered."""
        buses = (
            [number, "B", bus.number(2) or 1, min(bus.whole(3, 1), 3), 1, 1, 1, bus.number(7, 1), bus.number(8)]
            for number, bus in self.buses.items()
        )
        transformers = (line for lines in self.sections["transformer"] for line in self._transformer(lines))
        parts: list[Iterable[Sequence[object]]] = [buses, self._loads(), self._shunts(), self._generators()]
        parts += [self._branches(), transformers, *[()] * 13]
        body = [",".join(map(repr, row)) for part in parts for row in [*part, [0]]]
        return "\n".join([f"0,{self.base_mva!r},33,0,0,60", "", "", *body, "Q", ""])

    def _loads(self) -> Iterator[list[object]]:
        """What each draws at 1 pu. YQ is positive for a capacitor."""
        for at, (load,) in enumerate(self.sections["load"]):
            power = sum(load.numbers(5, 7, 9)), sum(load.numbers(6, 8)) - load.number(10)
            yield [self._bus(load, 0), str(at), load.whole(2, 1), 1, 1, *power]

    def _shunts(self) -> Iterator[list[object]]:
        status, mvar = (4, 11) if self.revision == 35 else (3, 9)
        for at, (shunt,) in enumerate(self.sections["fixed shunt"]):
            yield [self._bus(shunt, 0), f"F{at}", shunt.whole(2, 1), *shunt.numbers(3, 4)]
        for at, (shunt,) in enumerate(self.sections["switched shunt"]):
            yield [self._bus(shunt, 0), f"S{at}", shunt.whole(status, 1), 0, shunt.number(mvar)]

    def _generators(self) -> Iterator[list[object]]:
        for at, (unit,) in enumerate(self.sections["generator"]):
            setpoint, status = unit.number(6, 1), unit.whole(15 if self.revision == 35 else 14, 1)
            yield [
                self._bus(unit, 0),
                str(at),
                *unit.numbers(2, 3),
                9999,
                -9999,
                setpoint,
                0,
                100,
                0,
                1,
                0,
                0,
                1,
                status,
            ]

    def _branches(self) -> Iterator[list[object]]:
        shunts = 19 if self.revision > 33 else 9
        for (line,) in self.sections["branch"]:
            if not line.number(4):
                raise InputError(f"{line.place}: the branch has no reactance. Give it a small one, such as 0.0001.")
            ends = [self._bus(line, 0), self._bus(line, 1), circuit(line, 2)]
            yield [
                *ends,
                *line.numbers(3, 4, 5),
                0,
                0,
                0,
                *line.numbers(*range(shunts, shunts + 4)),
                line.whole(shunts + 4, 1),
            ]
        for (switch,) in self.sections["switching device"]:
            ends = [self._bus(switch, 0), self._bus(switch, 1), circuit(switch, 2)]
            yield [*ends, 0.0, switch.number(3) or 1e-4, *[0.0] * 8, min(switch.whole(16, 1), 1)]

    def _transformer(self, lines: list[Record]) -> Iterator[list[object]]:
        head, impedances, *windings = lines
        buses = [self._bus(head, at) for at in range(len(windings))]
        codes = [head.whole(at, 1) for at in (4, 5, 6)]
        yield [
            *buses,
            *[0] * (3 - len(buses)),
            circuit(head, 3),
            *codes,
            *head.numbers(7, 8),
            2,
            "T",
            head.whole(11, 1),
        ]
        defaults = [0, 0, self.base_mva] * 3 + [1, 0]
        yield [float(impedances.number(at, defaults[at])) for at in range(3 if len(windings) == 2 else 11)]
        for at, (bus, winding) in enumerate(zip(buses, windings, strict=True)):
            # MATPOWER writes 0 for no tap.
            ratio = winding.number(0) or (self.buses[bus].number(2) if codes[0] == 2 else 1.0)
            yield [ratio, *winding.numbers(*((1,) if (at, len(windings)) == (1, 2) else (1, 2)))]

    def left_out(self) -> tuple[list[int], list[str]]:
        """The buses of equipment that counts as an injection, and a note on each kind."""
        buses, notes, sections = [], [], self.sections
        terminals: dict[str, Callable[[list[Record]], list[tuple[Record, int]]]] = {
            "two-terminal DC line": lambda lines: [(line, 0) for line in lines[1:]] if lines[0].whole(1) else [],
            "VSC DC line": lambda lines: [(line, 0) for line in lines[1:]] if lines[0].whole(1, 1) else [],
            "multi-terminal DC line": lambda lines: [(line, 0) for line in lines[1 : 1 + lines[0].whole(1)]],
            "FACTS device": lambda lines: [(lines[0], 1), (lines[0], 2)] if lines[0].whole(3, 1) else [],
            "induction machine": lambda lines: [(lines[0], 0)] if lines[0].whole(2, 1) else [],
        }
        for name, ends in terminals.items():
            running = [lines for lines in sections[name] if ends(lines)]
            buses += [self._bus(line, at) for lines in running for line, at in ends(lines) if line.whole(at)]
            notes += as_injections(name, [lines[0].text(0) for lines in running])
        devices = [line for (line,) in sections["GNE device"] if line.text(1)[:1].isalpha()]
        buses += [self._bus(line, 3 + at) for line in devices for at in range(min(line.whole(2, 1), 10))]
        notes += as_injections("GNE device", [line.text(0) for line in devices])
        table = {34: 22, 35: 23}.get(self.revision, 13)
        corrected = [
            "-".join(head.fields[: len(windings)])
            for head, _, *windings in sections["transformer"]
            if any(winding.whole(table) for winding in windings)
        ]
        if corrected:
            notes.append(f"Transformer {listed(corrected)}: the impedance correction table is not applied.")
        return buses, notes


def circuit(record: Record, position: int) -> str:
    """A branch's circuit, as PowSyBl is given it."""
    return re.sub(r"[^!#-&(-+.0-\[\]-~]", "_", record.text(position, "1"))


def _more_lines(section: str, first: Record) -> int:
    if section == "transformer":
        return 4 if first.whole(2) else 3
    if section == "multi-terminal DC line":
        return sum(first.whole(at) for at in (1, 2, 3))
    return 2 if section in ("two-terminal DC line", "VSC DC line") else 0
