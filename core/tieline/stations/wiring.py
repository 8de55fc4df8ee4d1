"""What does not change with switching: which nodes the switches join, what injects where, and what each meter reads."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from tieline.arrays import Bools, Ints, any_in_row, rows_where
from tieline.exchange.components import component_of
from tieline.grid.model import BusType, Grid
from tieline.measurements.meters import TOTAL, Meters, MeterType


class Wiring:
    """Of a grid with equipment, whose first `own` buses are ours.

    An injector is a unit that is in service or metered, or else what a meter reads where the file has no unit.
    """

    def __init__(self, grid: Grid, meters: Meters, own: int | None = None) -> None:
        assert grid.equipment is not None
        self.grid, self.meters, self.equipment = grid, meters, grid.equipment
        self.size = len(grid.buses)
        self.own = self.size if own is None else own
        self.ends = grid.branches.ends()
        self.is_tie = any_in_row(self.ends >= self.own)
        # A switch between two areas cannot vanish in a bus, as each bus has one owner.
        self.is_switch: Bools = (grid.branches.impedance == 0) & ~self.is_tie
        self.is_tie_switch: Bools = (grid.branches.impedance == 0) & self.is_tie
        self.in_service: Bools = ~any_in_row(grid.buses.types[self.ends] == BusType.ISOLATED)
        _, first, point = np.unique(self.equipment.nodes.point, return_index=True, return_inverse=True)
        self.point: Ints = first[point]  # each node's first name
        self._twins = np.column_stack([np.arange(self.size), self.point])[self.point != np.arange(self.size)]
        units, named = self.equipment.units, set(meters.elements[meters.types != MeterType.TAP].tolist()) - {""}
        self.units = np.flatnonzero(units.in_service | np.array([name in named for name in units.names], bool))
        # For each meter of an injection: its sign, and the injectors whose sum it reads.
        self.covers: dict[int, tuple[float, tuple[int, ...]]] = {}
        self.injector_node = np.array(self._cover(), np.int64)

    def _cover(self) -> list[int]:
        meters, nodes, units = self.meters, self.equipment.nodes, self.equipment.units.take(self.units)
        at, signs = units.bus.tolist(), units.signs.tolist()
        by_name = {name: injector for injector, name in enumerate(units.names.tolist())}
        injections = rows_where(meters.of_type(MeterType.P, MeterType.Q) & (meters.branch < 0))
        for scope, sets in (("", nodes.part.tolist()), (TOTAL, nodes.whole.tolist())):
            within = defaultdict(list)
            for injector, node in enumerate(at):
                within[sets[node]].append(injector)
            for meter, node in zip(injections, meters.bus[injections].tolist(), strict=True):
                if meters.elements[meter] == scope:
                    if not within[sets[node]]:
                        within[sets[node]].append(len(at))
                        at.append(node)
                    self.covers[meter] = 1.0, tuple(within[sets[node]])
        for meter in injections:
            if meter not in self.covers:
                injector = by_name[meters.elements[meter]]
                self.covers[meter] = signs[injector], (injector,)
        return list(at)

    def joined(self, switches: Bools | Ints) -> Ints:
        """For each node, the first of those to which these switches join it."""
        return component_of(self.size, np.concatenate([self.ends[switches], self._twins]))

    @cached_property
    def sites(self) -> Ints:
        """For each node, the first of those to which switches lead from it, whether they are closed or not."""
        return self.joined(self.is_switch)

    @cached_property
    def has_shunt(self) -> Bools:
        """The points with a shunt, at whatever position."""
        found = np.zeros(self.size + 1, bool)
        found[self.point[self.grid.buses.shunt != 0]] = True
        found[np.append(self.point, -1)[self.equipment.positions.bus]] = True
        return found[:-1]

    def conducting(self, closed: Bools) -> Bools:
        """The switches within the area that join their nodes."""
        return self.is_switch & closed & self.in_service


def members_of(labels: Ints) -> dict[int, list[int]]:
    """The positions that have each label."""
    found = defaultdict(list)
    for position, label in enumerate(labels.tolist()):
        found[label].append(position)
    return found
