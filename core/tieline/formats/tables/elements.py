"""Finding the switches, tap changers, shunts, generators and loads that a table names."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.errors import listed
from tieline.formats.problems import quoted
from tieline.formats.tables.labels import Labels, loose
from tieline.grid.equipment import Positions
from tieline.grid.model import Grid
from tieline.measurements.meters import MeterType

_RATIOS, _SHIFTS = np.array([0.5, 1.5]), np.array([-np.pi, np.pi])


class Spot(NamedTuple):
    """Where a meter stands, as in `Meters`."""

    bus: int
    branch: int = -1
    element: str = ""


class UnknownElementError(LookupError):
    """The grid has nothing of that name."""


class Elements:
    """Of a grid with equipment. What cannot be used raises `LookupError`, with the cause for the user."""

    def __init__(self, grid: Grid) -> None:
        assert grid.equipment is not None
        self._grid, self._equipment, self._labels = grid, grid.equipment, Labels(grid)
        self._unit_of = {name: row for row, name in enumerate(self._equipment.units.names.tolist()) if name}
        positions = self._equipment.positions
        self._changers = {name: row for row, name in reversed(list(enumerate(positions.changers.tolist())))}
        self._continuous: dict[str, Positions] = {}

    @property
    def grid(self) -> Grid:
        """With a table for each ratio or shift that is read as such."""
        positions = Positions.joined([self._equipment.positions, *self._continuous.values()])
        return replace(self._grid, equipment=replace(self._equipment, positions=positions))

    @cached_property
    def _names(self) -> dict[str, list[str]]:
        names = defaultdict(list)
        for other, own in dict.fromkeys((loose(other), own) for other, own in self._grid.origin.element_names):
            names[other].append(own)
        for own in (*self._unit_of, *self._changers):
            names[loose(own)] = list(dict.fromkeys([own, *names[loose(own)]]))
        return names

    def _one(self, text: str, known: dict[str, int]) -> str | None:
        found = [text] if text in known else [name for name in self._names.get(loose(text), ()) if name in known]
        if len(found) > 1:
            raise LookupError(f"{quoted(text)} may be {listed(found)}. Use one of these.")
        return found[0] if found else None

    def _branches(self, text: str) -> list[int]:
        word, _, number = loose(text).partition(" ")
        by_row = word == "branch" and number.isdecimal() and 1 <= int(number) <= len(self._grid.branches)
        return self._labels.named.get(loose(text)) or ([int(number) - 1] if by_row else [])

    def is_switch(self, text: str) -> bool:
        """Whether a name is a switch's."""
        return any(self._grid.branches.impedance[branch] == 0 for branch in self._branches(text))

    def is_equipment(self, text: str) -> bool:
        """Whether a name is that of something which only this grid has: no line's, and no transformer's."""
        return self.is_switch(text) or any(name in self._unit_of for name in self._names.get(loose(text), ()))

    def spot(self, kind: MeterType, text: str, bus_text: str, side: int | None, *, is_angle: bool) -> Spot:
        """The place of a reading on an element. The table may also give its bus, or the `side` of a branch."""
        bus = self._labels.bus(bus_text) if bus_text else None
        if kind == MeterType.TAP and (changer := self._one(text, self._changers)):
            return self._on_changer(changer, bus, text)
        if kind < MeterType.STATUS and (unit := self._one(text, self._unit_of)):
            if kind in (MeterType.IM, MeterType.IA):
                raise LookupError(f"the current of {unit} cannot be used. Give its p and q.")
            node = int(self._equipment.units.bus[self._unit_of[unit]])
            self._check_near(bus, node, text)
            return Spot(node, -1, unit if kind >= MeterType.P else "")
        branch, side = self._branch_end(kind, text, bus, side)
        node = int(self._grid.branches.ends()[branch, side])
        return self.on_tap(node, branch, is_angle=is_angle) if kind == MeterType.TAP else Spot(node, branch)

    def _branch_end(self, kind: MeterType, text: str, bus: int | None, side: int | None) -> tuple[int, int]:
        labels, branches = self._labels, self._grid.branches
        if not (named := self._branches(text)):
            raise self._unknown(kind, text)
        found = [branch for branch in named if bus is None or labels.side(branch, bus) is not None]
        if not found:
            raise LookupError(f"{text} does not stand at bus {self._grid.buses.labels[bus]}.")
        if kind == MeterType.STATUS:  # a line and its breaker may share a name
            found = [branch for branch in found if branches.impedance[branch] == 0] or found
        if len(found) > 1:
            names = [branches.names[branch] or branch + 1 for branch in found]
            raise LookupError(f"{quoted(text)} may be {listed(names)}. Use one of these, or add the bus.")
        if bus is not None and side is None:
            side = labels.side(found[0], bus)
        if side is None and kind < MeterType.STATUS and branches.impedance[found[0]] != 0:
            raise LookupError(f"{text} has two ends. Give the bus or the side at which the meter stands.")
        return found[0], side or 0

    def _unknown(self, kind: MeterType, text: str) -> LookupError:
        branches = self._grid.branches
        what, names = {
            MeterType.STATUS: ("switch", branches.names[branches.impedance == 0].tolist()),
            MeterType.TAP: ("transformer or shunt with steps", list(self._changers)),
        }.get(kind, ("generator, load, switch or branch", list(self._unit_of)))
        example = f" It has names such as {quoted(names[0])}." if any(names) else " Name a branch in the branch column."
        error = LookupError if loose(text) in self._names else UnknownElementError
        return error(f"the grid has no {what} {quoted(text)}.{example}")

    def _check_near(self, bus: int | None, node: int, text: str) -> None:
        if bus is not None and self._labels.sites[bus] != self._labels.sites[node]:
            labels = self._grid.buses.labels
            raise LookupError(f"{text} stands at bus {labels[node]}, not {labels[bus]}.")

    def _on_changer(self, name: str, bus: int | None, text: str) -> Spot:
        table, row = self._equipment.positions, self._changers[name]
        if (branch := int(table.branch[row])) < 0:
            self._check_near(bus, int(table.bus[row]), text)
            return Spot(int(table.bus[row]), -1, name)
        side = 0 if bus is None else self._labels.side(branch, bus) or 0
        return Spot(int(self._grid.branches.ends()[branch, side]), branch, name)

    def on_tap(self, bus: int, branch: int, *, is_angle: bool) -> Spot:
        """The place of a tap on a branch. Without steps it reads the ratio, and in a unit of angle the shift."""
        table, branches = self._equipment.positions, self._grid.branches
        if branch < 0:
            raise LookupError("a tap belongs to a transformer or a shunt. Add an element or a branch.")
        if branches.impedance[branch] == 0:
            raise LookupError("a switch has no tap.")
        names = list(dict.fromkeys(table.changers[table.branch == branch].tolist()))
        if len(names) > 1:
            raise LookupError(f"the transformer has the tap changers {listed(names)}. Name one as the element.")
        if names and is_angle:
            raise LookupError(f"{names[0]} has steps, so its tap is a position and has no unit.")
        if not names:
            ratio, names = branches.ratio[branch], [f"{'shift' if is_angle else 'ratio'} of branch {branch + 1}"]
            self._continuous[names[0]] = (
                Positions.of(names[0], _SHIFTS, np.nan, branch=branch, shift=_SHIFTS - np.angle(ratio))
                if is_angle
                else Positions.of(names[0], _RATIOS, np.nan, branch=branch, ratio=_RATIOS / abs(ratio))
            )
        return Spot(bus, branch, names[0])

    def fault_of(self, name: str, value: float) -> str | None:
        """Why a changer cannot stand at this position, if it cannot."""
        table = self._continuous.get(name, self._equipment.positions)
        lowest, highest = table.position[table.changers == name][[0, -1]]
        if lowest <= value <= highest:
            return None
        if name in self._continuous:
            return f"the grid file has no steps here, so the tap is the {name} itself, which cannot be {value:g}."
        return f"{name} has the positions {lowest:g} to {highest:g}, not {value:g}."
