"""What stands in the substations, for a grid whose buses are the file's nodes. A switch is a branch of no impedance."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from tieline.arrays import Bools, Codes, Columns, Complexes, Floats, Ints, Objects, objects

UNSCALED = 1 + 1j  # the factors of a real and an imaginary part that change neither


@dataclass(frozen=True, eq=False)
class Nodes(Columns):
    """One row per bus. Nodes with the same number in one of the first three columns belong together."""

    point: Ints  # they are one node, under several names
    part: Ints  # they are one bus of the file, whose injection a meter without an element reads
    whole: Ints  # closed switches join them in the file; a meter of the total reads their injection
    is_bar: Bools  # a bus or busbar of the file, and no mere terminal: it may inject more than the file says

    @classmethod
    def apart(cls, count: int, first: int = 0) -> Self:
        """Buses that are each on their own, numbered from `first`."""
        numbers = first + np.arange(count)
        return cls(numbers, numbers.copy(), numbers.copy(), np.ones(count, bool))


class UnitKind(IntEnum):
    """Whether output or consumption counts as positive. The numbers are stored."""

    GENERATOR = 0
    LOAD = 1


@dataclass(frozen=True, eq=False)
class Units(Columns):
    """One row for each thing that injects power, such as a generator, a load or a converter."""

    names: Objects  # empty for one that no meter can name
    rows: Ints  # position in the whole grid, which an area's part of it keeps
    kinds: Codes
    bus: Ints
    power: Complexes  # its injection in the file
    in_service: Bools  # one that is not counts only if it has a meter

    @classmethod
    def of(cls, names: Sequence[str], kind: UnitKind, bus: Any, power: Any, in_service: Any = True) -> Self:
        """Units of one kind, whose `power` has that kind's sign."""
        count = len(names)
        injection = np.nan_to_num(np.broadcast_to(np.asarray(power, complex), count)) * (1 - 2 * int(kind))
        running = np.broadcast_to(np.asarray(in_service, bool), count).copy()
        kinds = np.full(count, kind, np.uint8)
        return cls(objects(names), np.arange(count), kinds, np.asarray(bus, np.int64), injection, running)

    @property
    def signs(self) -> Floats:
        """What each one's reading is multiplied by to give its injection."""
        return np.where(self.kinds == UnitKind.LOAD, -1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Positions(Columns):
    """One row per position of a tap changer or shunt, in rising order: how it differs from the file's position.

    The factors of an impedance or admittance apply to its real and its imaginary part, each on its own.
    """

    changers: Objects  # the name of the tap changer or shunt
    branch: Ints  # -1 for a shunt
    bus: Ints  # a shunt's, or else -1
    position: Floats
    is_given: Bools  # the file's
    ratio: Floats  # a factor
    shift: Floats  # added
    impedance: Complexes  # factors
    from_shunt: Complexes
    to_shunt: Complexes
    shunt: Complexes  # added to the bus's

    @classmethod
    def of(cls, name: str, position: Any, given: float, **changes: Any) -> Self:
        """The table of one changer, which changes only what is named."""
        position = np.asarray(position, float)
        blank = {"branch": -1, "bus": -1, "ratio": 1.0, "shift": 0.0, "shunt": 0j}
        blank |= dict.fromkeys(("impedance", "from_shunt", "to_shunt"), UNSCALED)
        columns = {key: np.full(len(position), changes.get(key, value), type(value)) for key, value in blank.items()}
        return cls(objects([name] * len(position)), position=position, is_given=position == given, **columns)

    @classmethod
    def listed(cls, tables: Sequence[Self]) -> Self:
        """Those of any number of changers."""
        return cls.joined([cls.of("", [], 0), *tables])

    def times(self, factors: Complexes) -> Self:
        """With a factor on each branch's ratio. Of two changers on a branch, one takes its size and one its angle."""
        factor, names = np.append(factors, 1)[self.branch], self.changers.tolist()
        counts = Counter(branch for branch, _ in set(zip(self.branch.tolist(), names, strict=True)))
        is_alone = np.array([counts[branch] == 1 for branch in self.branch.tolist()], bool)
        shifting = set(self.changers[self.shift != 0].tolist())
        shifts = np.array([name in shifting for name in names], bool)
        ratio = self.ratio * np.where(is_alone | ~shifts, np.abs(factor), 1)
        return replace(self, ratio=ratio, shift=self.shift + np.angle(factor) * (is_alone | shifts))


@dataclass(frozen=True, eq=False)
class Equipment:
    """A grid that has this is estimated on the buses that its switches form."""

    nodes: Nodes
    units: Units
    positions: Positions

    @classmethod
    def none(cls, count: int) -> "Equipment":
        """For so many buses, of which nothing more is known."""
        return cls(Nodes.apart(count), Units.of([], UnitKind.LOAD, [], 0), Positions.listed([]))

    def cut(self, own: Ints, count: int, bus_total: int, branch_at: Ints) -> "Equipment":
        """For a grid of `count` buses that begins with these `own` ones of our `bus_total`.

        `branch_at` has each branch's position in it or -1, and one more -1 at its end.
        """
        bus_at = np.full(bus_total + 1, -1)
        bus_at[own] = np.arange(len(own))
        others = Nodes.apart(count - len(own), first=-count)  # numbered unlike any of ours
        units = replace(self.units, bus=bus_at[self.units.bus])
        positions = replace(self.positions, bus=bus_at[self.positions.bus], branch=branch_at[self.positions.branch])
        return Equipment(
            Nodes.joined([self.nodes.take(own), others]),
            units.take(units.bus >= 0),
            positions.take((positions.bus >= 0) | (positions.branch >= 0)),
        )

    @classmethod
    def pieced(cls, parts: Sequence[tuple["Equipment", Ints, Ints]]) -> "Equipment":
        """The reverse of `cut`, from each part with the rows of its own buses and of its branches in the whole."""
        order = np.argsort(np.concatenate([rows for _, rows, _ in parts]))
        nodes = Nodes.joined([part.nodes.take(np.arange(len(rows))) for part, rows, _ in parts]).take(order)
        units = Units.joined([replace(part.units, bus=rows[part.units.bus]) for part, rows, _ in parts])
        tables, seen = [], set[str]()
        for part, rows, branches in parts:
            own = part.positions.take(np.array([name not in seen for name in part.positions.changers], bool))
            tables.append(replace(own, bus=np.append(rows, -1)[own.bus], branch=np.append(branches, -1)[own.branch]))
            seen.update(own.changers.tolist())
        return cls(nodes, units.take(np.argsort(units.rows)), Positions.listed(tables))
