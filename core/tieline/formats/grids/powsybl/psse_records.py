"""The records of a PSS/E RAW file, and the part of them that PowSyBl is given.

PowSyBl skips switching devices and lines with a negative bus number, and rounds a switched shunt to a step.
So it gets a file of revision 33 in which those are plain branches and fixed shunts, and what is left out is named.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import dropwhile
from typing import NamedTuple

from tieline.errors import InputError, listed
from tieline.formats.grids.conversion import as_injections, at_nominal_voltage
from tieline.formats.grids.powsybl.psse_lines import REVISIONS, Record, parse_record, unstated_revision
from tieline.grid.model import LEAST_REACTANCE

_SECTIONS = (
    *("bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer", "area"),
    *("two-terminal DC line", "VSC DC line", "impedance correction", "multi-terminal DC line", "multi-section line"),
    *("zone", "transfer", "owner", "FACTS device", "switched shunt", "GNE device", "induction machine"),
)


def _sections_of(revision: int) -> list[str]:
    """The sections of a revision, in their order."""
    since = {"fixed shunt": 31, "GNE device": 32, "induction machine": 33, "switching device": 34}
    names = [name for name in _SECTIONS if revision >= since.get(name, 0)]
    if revision <= 30:
        names.insert(names.index("impedance correction"), names.pop())
    return names


class Substation(NamedTuple):
    """The records of one, in revision 34 or 35."""

    head: Record
    nodes: list[Record]
    switches: list[Record]
    terminals: list[Record]


class RawFile:
    """A RAW file of revision 29 to 35. Each section is a list of elements, and an element a list of lines."""

    def __init__(self, source: str, text: str) -> None:
        numbered = ((at, line) for at, line in enumerate(re.split(r"\r\n?|\n", text), 1) if not line.startswith("@!"))
        lines = list(dropwhile(lambda line: not line[1].strip(), numbered)) or [(1, "")]

        def records() -> Iterator[Record]:
            parsed = (parse_record(f"{source}, line {at}", line.rstrip("\x1a")) for at, line in lines[3:])
            return (record for record in parsed if record.fields)

        self.head = head = parse_record(f"{source}, line {lines[0][0]}", lines[0][1])
        self.source, self._records, self.notes = source, records(), list[str]()
        self.base_mva, self.revision, self._is_stated = head.number(1, 100), head.whole(2), True
        if head.fields and not self.revision:
            self.revision, self._is_stated = unstated_revision(lines[0][1], records())
        if self.revision not in REVISIONS or head.whole(0) or self.base_mva <= 0:
            raise InputError(f"{head.place}: this is not a whole RAW case of revision 29 to 35. Save it as one.")
        self.sections: dict[str, list[list[Record]]] = {name: [] for name in _SECTIONS}
        self.substations: list[Substation] = []
        self.section_ends: dict[str, Record] = {}
        try:
            self._read_sections()
        except InputError as error:
            guess = f" The header has no revision, and {self.revision} was assumed. Give it as the third field."
            raise InputError(f"{error}{guess * (not self._is_stated)}") from None
        self._records = iter(())
        if not self._is_stated:
            self.notes.append(f"The RAW file's header has no revision. By its bus data it was read as {self.revision}.")
        self.buses = {bus.whole(0): bus for (bus,) in self.sections["bus"]}
        if len(self.buses) < len(self.sections["bus"]) or not self.buses:
            raise InputError(f"{source}: the file has no buses, or lists one twice.")

    def _read_sections(self) -> None:
        names, record = _sections_of(self.revision), self._next("bus")
        # System-wide data is lines that start with a word, and then a 0.
        while self.revision > 33 and record.text(0)[:1].isalpha():
            record = self._next("bus")
        if self.revision > 33 and record.ends_section:
            record = self._next("bus")
        for at, name in enumerate(names):
            while not record.ends_section:
                if record.ends_file:
                    return
                # Sections are told by their order alone, so a wrong revision would lose the transformers here.
                if name == "area" and len(record.fields) > 11:
                    raise InputError(f"{record.place}: revision {self.revision} has area data here, and this is not.")
                self.sections[name].append([record, *(self._next(name) for _ in range(_more_lines(name, record)))])
                record = self._next(name)
            self.section_ends[name] = record
            if at < names.index("transformer"):
                record = self._next(names[at + 1])
            elif (following := next(self._records, None)) is not None:
                record = following
            else:
                if at < names.index("switched shunt"):
                    self.notes.append(
                        f"The RAW file ends after its {name} data, with no Q. If it is cut short, its switched shunts "
                        "and DC lines are missing."
                    )
                return
        while self.revision > 33 and not record.ends_section and not record.ends_file:
            self.substations.append(Substation(record, *(self._until_end() for _ in range(3))))
            if (following := next(self._records, None)) is None:
                return
            record = following

    def _until_end(self) -> list[Record]:
        records = []
        while not (record := self._next("substation")).ends_section:
            if record.ends_file:
                raise InputError(f"{record.place}: the file ends within a substation. Is it cut short?")
            records.append(record)
        return records

    def _next(self, section: str) -> Record:
        if (record := next(self._records, None)) is None:
            raise InputError(f"{self.source}: the file ends near its {section} data, with no Q. Is it cut short?")
        return record

    def area(self, bus: Record) -> int:
        """The area of a bus."""
        return bus.whole(4 if self.revision > 30 else 6, 1)

    def _bus(self, record: Record, position: int) -> int:
        if (number := record.whole(position)) not in self.buses:
            raise InputError(f"{record.place}: bus {number} is not in the bus data.")
        return number

    def revision_33(self) -> str:
        """The network for PowSyBl, in which every load, shunt and generator is numbered."""
        vm = 7 if self.revision > 30 else 8
        buses = (
            [number, "B", bus.number(2) or 1, min(bus.whole(3, 1), 3), 1, 1, 1, bus.number(vm, 1), bus.number(vm + 1)]
            for number, bus in self.buses.items()
        )
        transformers = (line for lines in self.sections["transformer"] for line in self._transformer(lines))
        parts: list[Iterable[Sequence[object]]] = [buses, self._loads(), self._shunts(), self._generators()]
        parts += [self._branches(), transformers, *[()] * 13]
        body = [",".join(map(repr, row)) for part in parts for row in [*part, [0]]]
        return "\n".join([f"0,{self.base_mva!r},33,0,0,60", "", "", *body, "Q", ""])

    def _loads(self) -> Iterator[list[object]]:
        for at, (load,) in enumerate(self.sections["load"]):
            yield [self._bus(load, 0), str(at), load.whole(2, 1), 1, 1, *self.drawn(load)]

    def drawn(self, load: Record) -> tuple[float, float]:
        """A load's MW and Mvar at 1 pu, less its distributed generation. YQ is positive for a capacitor."""
        own = load.numbers(14, 15) if self.revision > 33 and load.whole(16) else [0, 0]
        return sum(load.numbers(5, 7, 9)) - own[0], sum(load.numbers(6, 8)) - load.number(10) - own[1]

    def is_running(self, generator: Record) -> int:
        """A generator's status."""
        return generator.whole(15 if self.revision == 35 else 14, 1)

    def _shunts(self) -> Iterator[list[object]]:
        for number, bus in self.buses.items():
            if self.revision <= 30 and any(bus.numbers(4, 5)):
                yield [number, "B", 1, *bus.numbers(4, 5)]
        for at, (shunt,) in enumerate(self.sections["fixed shunt"]):
            yield [self._bus(shunt, 0), f"F{at}", shunt.whole(2, 1), *shunt.numbers(3, 4)]
        for at, (shunt,) in enumerate(self.sections["switched shunt"]):
            status, mvar = self.switched_shunt_fields(shunt)
            yield [self._bus(shunt, 0), f"S{at}", shunt.whole(status, 1) if status else 1, 0, shunt.number(mvar)]

    def switched_shunt_fields(self, shunt: Record) -> tuple[int | None, int]:
        """Where its status and its present Mvar stand."""
        revision = self.revision
        if not self._is_stated and revision > 30:  # 31 has the voltage limits where later ones have two codes
            revision = 32 if shunt.has_whole(2, 3) and not shunt.has_whole(4, 5) else 31
        elif not self._is_stated:  # 29 has a name where 30 has a percentage
            revision = 30 if re.fullmatch(r"[0-9.]+", shunt.text(5)) else 29
        return {29: (None, 6), 30: (None, 7), 31: (None, 7), 35: (4, 11)}.get(revision, (3, 9))

    def _generators(self) -> Iterator[list[object]]:
        for at, (unit,) in enumerate(self.sections["generator"]):
            setpoint, status = unit.number(6, 1), self.is_running(unit)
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
            if not line.text(4):
                raise InputError(f"{line.place}: the branch's reactance is missing.")
            ends = [self._bus(line, 0), self._bus(line, 1), circuit(line, 2)]
            yield [
                *ends,
                line.number(3),
                line.number(4) or LEAST_REACTANCE,  # PowSyBl would make it 1e-4
                line.number(5),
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

    def power_flow_notes(self) -> list[str]:
        """What our power flow takes otherwise than PSS/E's."""
        loads = [load for (load,) in self.sections["load"] if load.whole(2, 1) and any(load.numbers(7, 8, 9, 10))]
        return at_nominal_voltage([f"{load.text(1, '1')} at bus {load.whole(0)}" for load in loads])

    def left_out(self) -> tuple[list[int], list[str]]:
        """The buses of equipment that counts as an injection, and a note on each kind."""
        buses, notes, sections = [], list(self.notes), self.sections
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
        if ideal := ["-".join(line.fields[:3]) for (line,) in sections["branch"] if not any(line.numbers(3, 4))]:
            notes.append(f"Branch {listed(ideal)}: no impedance, so given {LEAST_REACTANCE:g} pu.")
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
