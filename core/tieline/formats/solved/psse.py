"""A solved case as a PSS/E RAW file."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from tieline.arrays import Bools, rows_where
from tieline.formats.encodings import marked_encoding
from tieline.formats.files import read_bytes
from tieline.formats.grids.powsybl.files import grid_of_raw, raw_text
from tieline.formats.grids.powsybl.psse_lines import Record, with_fields
from tieline.formats.grids.powsybl.psse_records import RawFile
from tieline.formats.solved.editing import Amendment
from tieline.formats.solved.flat import UNLIMITED, are_transformers, bus_numbers, ratings_mva, with_plain_branches
from tieline.formats.solved.solution import Solution, equipment_of
from tieline.grid.model import BusType, Grid, Source

_BREAKER, _HIGHEST_BUS = 2, 999997
# A three-winding transformer's status, by which of its windings are in service.
_STATUS_OF_THREE = {(True, True, True): 1, (True, False, True): 2, (True, True, False): 3, (False, True, True): 4}


class Own:
    """Only the fields that change are touched, so the revision, the names and all other sections stay."""

    def __init__(self, source: Source, suffix: str) -> None:
        self._name, text, content = str(source.given), raw_text(source.given), read_bytes(source.given)
        is_utf8 = marked_encoding(content) or content.decode("utf-8", "replace") == text
        self._encoding, self._newline = "utf-8" if is_utf8 else "cp1252", "\r\n" if "\r\n" in text else "\n"
        self._lines, self._raw = re.split(r"\r\n?|\n", text), RawFile(self._name, text)
        self._insertions = defaultdict[int, list[tuple[object, ...]]](list)  # by the line that follows them
        self._added = Counter[tuple[str, int]]()
        self.notes: list[str] = []

    def grid(self) -> Grid:
        self._raw = RawFile(self._name, "\n".join(self._lines))
        return grid_of_raw(self._raw).detailed

    def _set(self, record: Record, values: Mapping[int, object]) -> None:
        self._lines[record.line - 1] = with_fields(self._lines[record.line - 1], values)

    def _branches(self) -> Iterator[tuple[str, list[Record], int]]:
        """The section, the lines and the winding of each branch, in the order of the detailed grid."""
        for section in ("branch", "switching device", "transformer"):
            for lines in self._raw.sections[section]:
                yield from ((section, lines, winding) for winding in range(3 if len(lines) == 5 else 1))
        for substation in self._raw.substations:
            for switch in sorted(substation.switches, key=lambda one: one.whole(4, 1) != _BREAKER):
                yield "substation", [switch], 0

    def operate(self, grid: Grid, closed: Mapping[int, bool], positions: Mapping[str, float]) -> None:
        raw, branches, table = self._raw, list(self._branches()), equipment_of(grid).positions
        status = {"branch": 23 if raw.revision > 33 else 13, "switching device": 16, "transformer": 11, "substation": 5}
        for row, is_closed in closed.items():
            section, lines, winding = branches[row]
            value = int(is_closed)
            if len(lines) == 5:
                rows = range(row - winding, row - winding + 3)
                one, two, three = (closed.get(at, bool(grid.branches.closed[at])) for at in rows)
                value = _STATUS_OF_THREE.get((one, two, three), 0)
            self._set(lines[0], {status[section]: value})
        # A tap's position is no field of its own: it comes as an amendment of the ratio.
        for (shunt,) in raw.sections["switched shunt"]:
            name = f"shunt {shunt.whole(0)}" + f" {shunt.text(1, '1')}" * (raw.revision == 35)
            if name in positions:
                steps, field = table.take(table.changers == name), raw.switched_shunt_fields(shunt)[1]
                added = np.interp(positions[name], steps.position, steps.shunt.imag) * raw.base_mva
                self._set(shunt, {field: shunt.number(field) + added})

    def amend(self, grid: Grid, amendments: Mapping[int, Amendment]) -> None:
        branches = list(self._branches())
        for row, (ratio, resistance, reactance) in amendments.items():
            section, (head, *lines), at = branches[row]
            if section == "branch":
                self._set(head, {3: head.number(3) * resistance, 4: head.number(4) * reactance})
            elif section == "transformer":
                winding, bus = lines[1 + at], self._raw.buses[head.whole(at)]
                present = winding.number(0) or (bus.number(2) if head.whole(4, 1) == 2 else 1.0)
                self._set(winding, {0: present * abs(ratio), 2: winding.number(2) + np.angle(ratio, deg=True)})
                if len(lines) == 3 and head.whole(5, 1) != 3:  # with 3 they are a loss and a magnitude
                    self._set(lines[0], {0: lines[0].number(0) * resistance, 1: lines[0].number(1) * reactance})

    def adjustable(self, grid: Grid) -> Bools:
        return np.asarray(equipment_of(grid).units.names != "")

    def write(self, solution: Solution, path: Path) -> None:
        self._put_voltages(solution)
        self._put_generators(solution)
        self._put_loads(solution)
        for before, records in sorted(self._insertions.items(), reverse=True):
            self._lines[before - 1 : before - 1] = [",".join(map(str, fields)) for fields in records]
        path.write_bytes(self._newline.join(self._lines).encode(self._encoding, "replace"))

    @cached_property
    def _nodes(self) -> dict[int, tuple[Record, int]]:
        """The substations' nodes by their positions, each with the line before which a terminal can be added."""
        raw = self._raw
        first = len(raw.buses) + sum(len(lines) == 5 for lines in raw.sections["transformer"])
        nodes = [
            (node, one.terminals[-1].line + 1 if one.terminals else 0) for one in raw.substations for node in one.nodes
        ]
        return dict(enumerate(nodes, first))

    def _put_voltages(self, solution: Solution) -> None:
        raw, state = self._raw, solution.state * [1, 180 / np.pi]
        field, nodes = 7 if raw.revision > 30 else 8, self._nodes
        at_nodes = defaultdict(list)
        for position, (record, _) in nodes.items():
            at_nodes[record.whole(2)].append(position)
            if not np.isnan(state[position, 0]):
                self._set(record, {4: state[position, 0], 5: state[position, 1]})
        for row, (number, bus) in enumerate(raw.buses.items()):
            if live := [at for at in (row, *at_nodes[number]) if not np.isnan(state[at, 0])]:
                self._set(bus, {field: state[live[0], 0], field + 1: state[live[0], 1]})
            elif solution.is_dead[[row, *at_nodes[number]]].all():
                self._set(bus, {3: int(BusType.ISOLATED)})
        for node, has_generator in solution.references.items():
            number = nodes[node][0].whole(2) if node in nodes else list(raw.buses)[node]
            self._set(raw.buses[number], {3: int(BusType.REFERENCE)})
            if not has_generator:
                self._add("generator", "M", node, solution, 0, 0, UNLIMITED, -UNLIMITED, state[node, 0])

    def _add(self, section: str, letter: str, node: int, solution: Solution, *fields: object) -> None:
        """Each part of a split bus may get one."""
        nodes = self._nodes
        own = next((nodes[at] for at in rows_where(solution.bus_of == solution.bus_of[node]) if at in nodes), None)
        number = own[0].whole(2) if own else list(self._raw.buses)[node]
        self._added[section, number] += 1
        name = f"'E{self._added[section, number]}'"
        self._insertions[self._raw.section_ends[section].line].append((number, name, *fields))
        if own and own[1]:
            self._insertions[own[1]].append((number, own[0].whole(0), f"'{letter}'", name))

    def _put_generators(self, solution: Solution) -> None:
        """A generator keeps holding a remote bus, unless generators at another bus hold that too."""
        raw, units, vm = self._raw, solution.units, solution.state[:, 0]
        row_of = {number: row for row, number in enumerate(raw.buses)}
        running = [(at, unit) for at, (unit,) in enumerate(raw.sections["generator"]) if not np.isnan(units.power[at])]
        holders = Counter(held for held, _ in {(unit.whole(7) or unit.whole(0), unit.whole(0)) for _, unit in running})
        for at, unit in running:
            power, held = units.power[at] * raw.base_mva, unit.whole(7)
            is_remote = held in row_of and held != unit.whole(0)
            stays = is_remote and holders[held] == 1 and not np.isnan(vm[row_of[held]])
            values = {2: power.real, 3: power.imag, 6: vm[row_of[held] if stays else units.bus[at]]}
            values |= {7: 0} if is_remote and not stays else {}
            self._set(unit, values | ({} if raw.is_running(unit) else {15 if raw.revision == 35 else 14: 1}))

    def _put_loads(self, solution: Solution) -> None:
        raw = self._raw
        powers = solution.units.power[len(raw.sections["generator"]) :]
        for (load,), power in zip(raw.sections["load"], (-powers * raw.base_mva).tolist(), strict=False):
            if not np.isnan(power):
                others = (7, 8, 9, 10, *[14, 15] * (raw.revision > 33))
                self._set(load, {2: 1, 5: power.real, 6: power.imag} | {at: 0.0 for at in others if load.number(at)})
        for node, injection in solution.loads.items():
            drawn = -injection * raw.base_mva
            self._add("load", "L", node, solution, 1, 1, 1, drawn.real, drawn.imag, 0, 0, 0, 0, 1)


def write_new(grid: Grid, path: Path) -> None:
    """From a flattened grid, in revision 33."""
    is_transformer = are_transformers(grid)
    grid, ratings, numbers = (
        with_plain_branches(grid, is_transformer),
        ratings_mva(grid),
        bus_numbers(grid, 1, _HIGHEST_BUS),
    )
    buses, branches, base = grid.buses, grid.branches, grid.base_mva
    bus, load, shunt, generator, line, transformer = sections = [list[tuple[object, ...]]() for _ in range(6)]
    for at, number in enumerate(numbers.tolist()):
        name = "'" + re.sub(r"[^\w .-]", "_", str(buses.labels[at]), flags=re.ASCII)[:12] + "'"
        limits = np.nan_to_num([buses.vm_max[at], buses.vm_min[at]] * 2)
        bus.append(
            (number, name, buses.base_kv[at], buses.types[at], 1, 1, 1, buses.vm[at], np.degrees(buses.va[at]), *limits)
        )
        drawn, admittance, output = (column[at] * base for column in (buses.load, buses.shunt, buses.generation))
        load += [(number, "'1'", 1, 1, 1, drawn.real, drawn.imag, 0, 0, 0, 0, 1, 1, 0)] * bool(drawn)
        shunt += [(number, "'1'", 1, admittance.real, admittance.imag)] * bool(admittance)
        if not np.isnan(setpoint := buses.setpoint[at]):
            control = UNLIMITED, -UNLIMITED, setpoint, 0, base, 0, 1, 0, 0, 1, 1, 100, UNLIMITED, -UNLIMITED, 1, 1
            generator.append((number, "'1'", output.real, output.imag, *control))
    circuits = Counter[frozenset[int]]()
    for at, ends in enumerate(numbers[branches.ends()].tolist()):
        circuits[frozenset(ends)] += 1
        circuit, status = f"'{circuits[frozenset(ends)]}'", int(branches.closed[at])
        impedance, ratio = (branches.impedance[at].real, branches.impedance[at].imag), branches.ratio[at]
        if is_transformer[at]:
            winding = abs(ratio), 0, np.angle(ratio, deg=True), ratings[at], 0, 0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0, 0
            transformer += [
                (*ends, 0, circuit, 1, 1, 1, 0, 0, 2, "' '", status, 1, 1),
                (*impedance, base),
                winding,
                (1, 0),
            ]
        else:
            line.append(
                (*ends, circuit, *impedance, 2 * branches.to_shunt[at].imag, ratings[at], *[0] * 6, status, 1, 0, 1, 1)
            )
    body = [",".join(map(str, row)) for section in [*sections, *[[]] * 13] for row in [*section, (0,)]]
    path.write_text(
        "\n".join([f"0,{base},33,0,0,60", "A solved case from a state estimate", "", *body, "Q", ""]), encoding="ascii"
    )
