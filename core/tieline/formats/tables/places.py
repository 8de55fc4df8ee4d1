"""What each row of a table measures, where, and in what unit."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from tieline.arrays import Bools, Codes, Columns, Floats, Ints, Objects, objects, rows_where
from tieline.errors import listed
from tieline.formats.problems import quoted, warn
from tieline.formats.tables.decimals import is_missing
from tieline.formats.tables.elements import Elements, Spot, UnknownElementError
from tieline.formats.tables.headers import plain
from tieline.formats.tables.labels import Labels, coded
from tieline.formats.tables.phases import check_phase_column
from tieline.formats.tables.read_options import Reading
from tieline.formats.tables.table import Table
from tieline.grid.model import Grid
from tieline.measurements.meters import TOTAL, MeterType
from tieline.measurements.units import UNITS, default_unit, unit_scale

COLUMNS = (
    "type",
    "bus",
    "branch",
    "to_bus",
    "circuit",
    "unit",
    "device",
    "side",
    "element",
    "element_type",
    "phase",
    "coupled",
)
_SYNONYMS = {
    MeterType.VM: "vm v u vmag umag vmagnitude voltage voltagemagnitude",
    MeterType.VA: "va theta vang vangle angle voltageangle",
    MeterType.P: "p mw activepower realpower pinj pinjection pflow",
    MeterType.Q: "q mvar reactivepower qinj qinjection qflow",
    MeterType.IM: "im i imag imagnitude current currentmagnitude",
    MeterType.IA: "ia iang iangle currentangle",
    MeterType.STATUS: "status switch breaker",
    MeterType.TAP: "tap tapposition tappos position step",
}
_TYPES = {word: meter_type for meter_type, words in _SYNONYMS.items() for word in words.split()}
_UNIT_WORDS = {"perunit": "pu", "degree": "deg", "radian": "rad", "amp": "a", "ampere": "a", "volt": "v", "watt": "w"}
_UNITS = sorted({unit for units in UNITS.values() for unit in units})
_SIDES = {"from": 0, "hv": 0, "to": 1, "lv": 1}


@dataclass(frozen=True, eq=False)
class Places(Columns):
    """One row per row of a table. The bus is -1 where a fault was reported."""

    types: Codes
    bus: Ints
    branch: Ints
    parts: Objects  # for an injection at a bus that the file has as several, which of them
    devices: Objects
    units: Objects
    scale: Floats
    signs: Floats  # -1 where the table counts consumption as positive
    elements: Objects  # as in `Meters`


class PlaceReader:
    """Reads the parts of one table, and gives rows of the same type, place, device and unit the same key."""

    def __init__(self, grid: Grid, reading: Reading) -> None:
        self._grid, self._labels, self._reading = grid, Labels(grid), reading
        self._merged = np.zeros(len(grid.buses) + 1, bool)
        self._merged[list(grid.origin.merged)] = True
        self._ends = grid.branches.ends()
        self._kinds: dict[str, int] = {}
        self._warned = self._warned_of_phase = False
        self._elements: Elements | None = None
        self._strangers: dict[str, None] = {}  # unknown elements beside a bus

    @property
    def grid(self) -> Grid:
        """The grid that the places so far refer to."""
        return self._grid if self._grid.equipment is None else self.elements.grid

    @property
    def elements(self) -> Elements:
        """Those of the detailed grid."""
        self._elements = self._elements or Elements(self._grid.detailed)
        return self._elements

    def needs_detail(self, table: Table) -> bool:
        """Whether a row reads a switch, a tap or a unit, which this grid does not have and its `detailed` one has."""
        if self._grid.equipment is not None or "element_type" in table.columns or not len(self._grid.branches):
            return False
        kinds = {word: _TYPES.get(plain(word), -1) for word in set(table.texts("type"))}
        if MeterType.TAP in kinds.values():
            return True
        has_switches = bool((self._grid.branches.impedance == 0).any())
        if not has_switches and not any(_optional(table, "element")):
            return False
        columns = [_optional(table, name) for name in ("element", "bus", "branch", "to_bus", "circuit")]
        for word, element, bus, *ends in set(zip(table.texts("type"), *columns, strict=True)):
            if element and self._goes_by_element(kinds[word], element, bus, any(ends[:2])):
                if self.elements.is_equipment(element):
                    return True
            elif has_switches and kinds[word] == MeterType.STATUS and any(ends[:2]):
                with suppress(LookupError):
                    if self._grid.branches.impedance[self._labels.branch(self._labels.bus(bus), *ends)] == 0:
                        return True
        return False

    def _goes_by_element(self, kind: int, element: str, bus: str, has_branch: bool) -> bool:
        """Tables have long been free to use that column for a remark, beside a place that is given in full."""
        if kind < 0 or not bus:
            return kind >= 0
        return kind >= MeterType.P and (not has_branch or kind == MeterType.TAP or self.elements.is_switch(element))

    def warn_of_strangers(self, source: str) -> None:
        """Of the elements that were not found, in rows that give a bus as well."""
        if self._strangers:
            warn(
                f"{source}: the grid has no element {listed(list(map(quoted, self._strangers)))}, so each of those "
                "readings is taken as the injection of its whole bus."
            )

    def usable(self, table: Table) -> Table:
        """The whole table, or for a model that has only buses, what is measured at them."""
        if len(self._grid.branches) or len(self._grid.buses) == 1:
            return table
        rows = zip(table.texts("type"), _optional(table, "branch"), _optional(table, "to_bus"), strict=True)
        kept = [row for row, (word, *ends) in enumerate(rows) if not any(ends) or _TYPES.get(plain(word), 0) <= 1]
        if len(kept) < len(table) and not self._warned:
            self._warned = True
            warn(f"{table.source}: the model has no branches, so the readings on branches are left out.")
        table = table.take(kept)
        return replace(table, columns=table.columns | dict.fromkeys(("branch", "to_bus"), [""] * len(kept)))

    def read(self, table: Table) -> tuple[Places, Ints]:
        """The places of a table's rows, and their keys."""
        if "phase" in table.columns and (unknown := check_phase_column(table)) and not self._warned_of_phase:
            self._warned_of_phase = True
            warn(
                f"{table.source}: the phase column, with {listed(list(map(quoted, unknown)), 3)}, is skipped. Readings "
                "per phase are not supported, and an angle needs a row of its own, of type va or ia."
            )
        words, word_of = coded(table.texts("type"))
        known = np.array([_TYPES.get(plain(word), -1) for word in words], np.int64)[word_of]
        for row in rows_where(known < 0):
            names = listed([meter_type.name.lower() for meter_type in MeterType])
            table.report(row, f"type {quoted(words[word_of[row]])} is not one of {names}.")
        types, by_element = np.maximum(known, 0).astype(np.uint8), "element_type" in table.columns
        by_element = by_element and "element" in table.columns
        elements = np.full(len(table), "", object)
        bus_texts, bus, branch = self._by_element(table) if by_element else self._by_name(table, known, elements)
        bus[known < 0] = -1
        self._check(table, types, bus, branch, np.array([plain(word)[1:4] for word in words], str)[word_of])
        # A voltage is the bus's, even if the transformer that measures it stands on a branch.
        branch[(types <= MeterType.VA) | (bus < 0)] = -1
        on_branch = np.flatnonzero(branch >= 0)
        side = (self._labels.ends[branch[on_branch], 0] != bus[on_branch]).astype(np.int64)
        side[self._grid.branches.from_bus[branch[on_branch]] == bus[on_branch]] = 0
        bus[on_branch] = self._ends[branch[on_branch], side]
        injection = (branch < 0) & ((types == MeterType.P) | (types == MeterType.Q))
        parts, devices = objects([""] * len(table)), table.texts("device")
        kinds = list(devices)
        for row in self._own_injections(table, injection & self._merged[bus]):
            name = self._labels.bus_name(bus_texts[row])
            parts[row] = self._grid.origin.labels_of.get(name, name)
            kinds[row] += f"\0{parts[row]}"
        if self._grid.equipment is not None:
            shared = injection & (elements == "") & (bus >= 0)
            elements[shared] = TOTAL
            elements[list(self._own_injections(table, shared))] = ""
            for row in rows_where(elements != ""):
                kinds[row] += f"\0{elements[row]}"
        units, scale = self._units(table, types, bus)
        distinct, kind_of = coded(kinds)
        kind = np.array([self._kinds.setdefault(name, len(self._kinds)) for name in distinct], np.int64)[kind_of]
        where = bus.copy()
        where[on_branch] = len(self._grid.buses) + 2 * branch[on_branch] + side
        keys = ((kind * len(_UNITS) + units) * len(MeterType) + types << 30) + where
        signs = np.where(injection & by_element, -1.0, 1.0)
        unit_names = objects(_UNITS)[units]
        return Places(types, bus, branch, parts, objects(devices), unit_names, scale, signs, elements), keys

    def _own_injections(self, table: Table, at_merged: Bools) -> Iterator[int]:
        """The rows that read one of several buses that are switched together, and not their total."""
        said = _optional(table, "coupled") if at_merged.any() else ()
        for row in rows_where(at_merged):
            if (word := plain(said[row]) or self._reading.coupled or "own") == "own":
                yield row
            elif word != "total":
                table.report(row, f"coupled is own or total, not {quoted(said[row])}.")

    def _buses(self, table: Table, texts: Sequence[str]) -> Ints:
        bus = np.fromiter(map(self._labels.bus_of.get, texts, repeat(-1)), np.int64, len(texts))
        for row in rows_where(bus < 0):
            try:
                bus[row] = self._labels.bus(texts[row])
            except LookupError as error:
                table.report(row, str(error))
        return bus

    def _by_name(self, table: Table, kinds: Ints, elements: Objects) -> tuple[Sequence[str], Ints, Ints]:
        """The places of rows that name an element, or else a bus. It fills in `elements`."""
        names, is_tap = _optional(table, "element"), kinds == MeterType.TAP
        if not (any(names) and len(self._grid.branches)) and not is_tap.any():
            return self._by_label(table)
        bus, branch, by_label = np.full(len(table), -1), np.full(len(table), -1), np.ones(len(table), bool)
        others = (_optional(table, name) for name in ("bus", "branch", "to_bus", "side"))
        is_angle = [
            _unit(MeterType.TAP, text) in ("deg", "rad") if tap else False
            for text, tap in zip(table.texts("unit"), is_tap, strict=True)
        ]
        found: dict[tuple[object, ...], Spot | None] = {}
        for row, cells in enumerate(zip(kinds.tolist(), names, *others, is_angle, strict=True)):
            try:
                if cells[1] and cells not in found:
                    found[cells] = self._spot(*cells)
            except LookupError as error:
                table.report(row, str(error))
                by_label[row] = False
            if spot := found.get(cells):
                (bus[row], branch[row], elements[row]), by_label[row] = spot, False
        if by_label.any():
            _, bus[by_label], branch[by_label] = self._by_label(table.take(rows_where(by_label)))
        for row in rows_where(is_tap & by_label & (bus >= 0)):
            try:
                if (place := (bus[row], branch[row], is_angle[row])) not in found:
                    found[place] = self.elements.on_tap(bus[row], branch[row], is_angle=is_angle[row])
                elements[row] = (found[place] or Spot(-1)).element
            except LookupError as error:
                table.report(row, str(error))
                bus[row] = -1
        return table.texts("bus"), bus, branch

    def _spot(
        self, kind: int, element: str, bus: str, branch: str, to_bus: str, side: str, is_angle: bool
    ) -> Spot | None:
        """None for a row that goes by its bus and branch."""
        if not self._goes_by_element(kind, element, bus, bool(branch or to_bus)):
            return None
        try:
            spot = self.elements.spot(MeterType(kind), element, bus, _SIDES.get(plain(side)), is_angle=is_angle)
        except UnknownElementError:
            if not bus or (kind >= MeterType.STATUS and not (branch or to_bus)):
                raise
            self._strangers |= {} if branch or to_bus else {element: None}
            return None
        if self._grid.equipment is not None:
            return spot
        # The detailed grid has the same branches, between other buses.
        end = int(self._grid.detailed.branches.from_bus[spot.branch] != spot.bus)
        return Spot(int(self._ends[spot.branch, end]), spot.branch)

    def _by_label(self, table: Table) -> tuple[Sequence[str], Ints, Ints]:
        labels, texts = self._labels, table.texts("bus")
        bus = self._buses(table, texts)
        names, to_buses, circuits = (_optional(table, name) for name in ("branch", "to_bus", "circuit"))
        # The usual row gives a branch's number, and is looked up with all the others at once.
        branch, count = np.full(len(table), -1), len(self._grid.branches)
        unusual = np.fromiter(map(bool, to_buses), bool, len(table)) if any(to_buses) else np.zeros(len(table), bool)
        named, numbers = np.fromiter(map(bool, names), bool, len(table)), np.full(len(table), -1)
        if not labels.has_numbers_as_names:
            with suppress(ValueError, OverflowError):
                numbers[named] = np.fromiter(map(int, filter(None, names)), np.int64)
        usual = np.flatnonzero((numbers >= 1) & (numbers <= count))
        usual = usual[(labels.ends[numbers[usual] - 1] == bus[usual, None]).any(axis=1)]
        branch[usual] = numbers[usual] - 1
        unusual |= (branch < 0) & named
        found: dict[tuple[int, str, str, str], int] = {}
        for row in rows_where(unusual & (bus >= 0)):
            place = int(bus[row]), names[row], to_buses[row], circuits[row]
            try:
                branch[row] = found[place] = found[place] if place in found else labels.branch(*place)
            except LookupError as error:
                table.report(row, str(error))
                bus[row] = -1
        for row in rows_where(unusual & (bus >= 0) & (branch >= 0)) if self._grid.equipment is not None else ():
            bus[row] = labels.ends[branch[row], labels.side(branch[row], bus[row])]
        for row, side in enumerate(table.texts("side") if "side" in table.columns else ()):
            if (
                branch[row] >= 0
                and plain(side) in ("from", "to")
                and labels.ends[branch[row], _SIDES[plain(side)]] != bus[row]
            ):
                table.report(
                    row, f"bus {texts[row]} is not the branch's {side} end. Give the bus where the meter stands."
                )
        return texts, bus, branch

    def _by_element(self, table: Table) -> tuple[Sequence[str], Ints, Ints]:
        """The places of pandapower's table, which has an element's type and index, and a side or its bus."""
        bus, branch, elements = np.full(len(table), -1), np.full(len(table), -1), table.texts("element")
        for row, (kind, side) in enumerate(zip(table.texts("element_type"), _optional(table, "side"), strict=True)):
            try:
                bus[row], branch[row] = self._element(kind.lower(), elements[row], side.lower())
            except LookupError as error:
                table.report(row, str(error))
        return elements, bus, branch

    def _element(self, kind: str, element: str, side: str) -> tuple[int, int]:
        labels, name = self._labels, f"{kind} {element.removesuffix('.0')}"
        if kind == "bus":
            return labels.bus(element), -1
        if kind not in ("line", "trafo", "trafo3w", "impedance"):
            raise LookupError(
                f"a reading on a {quoted(kind)} cannot be used. Add up those at its bus, and give them on the bus."
            )
        if kind == "trafo3w" and side in ("hv", "mv", "lv"):
            branch = labels.branches(f"{name} {side}")[0]
            return labels.ends[branch, int(side != "hv")], branch
        if side in _SIDES and kind != "trafo3w":
            branch = labels.branches(name)[0]
            return labels.ends[branch, _SIDES[side]], branch
        if not side[:1].isdigit():
            raise LookupError(f"the side of {name} is {quoted(side)}. Use from, to, hv, mv, lv or the bus's index.")
        return labels.bus(side), labels.branch(labels.bus(side), name, "", "")

    def _check(self, table: Table, types: Codes, bus: Ints, branch: Ints, says: Objects) -> None:
        is_switch = types == MeterType.STATUS
        half_open = np.isin(branch, [at for at, _ in self._grid.origin.open_ends])
        faults: list[tuple[Bools, str]] = [
            (is_switch & (branch < 0), "a status belongs to a branch or a switch. Add a branch, to_bus or element."),
            (
                is_switch & half_open,
                "the grid file has this branch open at one end. Close it there to meter its status.",
            ),
            ((says == "flo") & (branch < 0), "a flow belongs to a branch. Add a branch or to_bus."),
            ((says == "inj") & (branch >= 0), "an injection belongs to a bus. Leave branch and to_bus empty."),
        ]
        for faulty, cause in faults:
            for row in rows_where(faulty & (bus >= 0)):
                table.report(row, cause)

    def _units(self, table: Table, types: Codes, bus: Ints) -> tuple[Ints, Floats]:
        grid, (texts, text_of) = self._grid, coded(table.texts("unit"))
        units, scale = np.zeros(len(types), np.int64), np.ones(len(types))
        pairs = np.where(bus >= 0, text_of * len(MeterType) + types, -1)
        order = np.argsort(pairs, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(pairs[order])) + 1):
            if not len(rows) or bus[rows[0]] < 0:
                continue
            meter_type, text = MeterType(types[rows[0]]), texts[text_of[rows[0]]]
            heading = table.habits.header.brackets.get("value", "") if meter_type != MeterType.TAP else ""
            unit = _unit(meter_type, text or heading)
            if unit is None:
                text = text or table.habits.header.brackets["value"]
                cure = f"Use one of {listed(list(UNITS[meter_type]))}." if default_unit(meter_type) else "It has none."
                for row in rows.tolist():
                    table.report(row, f"{quoted(text)} is not a unit of {meter_type.name.lower()}. {cure}")
                continue
            units[rows] = _UNITS.index(unit)
            scale[rows] = unit_scale(meter_type, unit, grid.base_mva, grid.buses.base_kv[bus[rows]])
            if meter_type == MeterType.VM and unit != "pu" and self._reading.voltage == "line-to-neutral":
                scale[rows] *= np.sqrt(3)
        for row in rows_where(np.isnan(scale)):
            cause = (
                f"{_UNITS[units[row]]} needs the base kV of bus {grid.buses.labels[bus[row]]}, which is 0 in the grid."
            )
            table.report(row, f"{cause} Set it there, or give the reading with unit pu.")
        return units, scale


def _optional(table: Table, name: str) -> Sequence[str]:
    """A column in which NaN, NA and NULL mean that the cell is empty."""
    texts = table.texts(name)
    if (joined := "".join(texts)).isdigit() or not joined:
        return texts
    blanks = {text for text in set(texts) if text and not text.isdigit() and len(text) < 5 and is_missing(text)}
    return ["" if text in blanks else text for text in texts] if blanks else texts


def _unit(meter_type: MeterType, text: str) -> str | None:
    if is_missing(text):
        return default_unit(meter_type)
    word = "deg" if text in ("°", "º") else plain(text)
    word = _UNIT_WORDS.get(word.removesuffix("s"), word)
    return next((unit for unit in UNITS[meter_type] if unit and unit.lower() == word), None)
