"""The area that an operator's estimator works on: its own grid, with the agreed tie lines at its borders.

Own buses, branches and meters keep their positions. After the own buses come the boundary nodes that this side owns,
and then the neighbours' buses, each in its owner's per unit.
"""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from tieline.area import Area
from tieline.arrays import Floats, Ints, objects
from tieline.exchange.group import Group, Places
from tieline.grid.area_graph import BusKey
from tieline.grid.equipment import Equipment
from tieline.grid.model import Branches, Grid, Label
from tieline.grid.two_ports import TwoPort
from tieline.joining.agreement import Agreement
from tieline.joining.chart import Chart
from tieline.joining.relations import Relations
from tieline.measurements.meters import Meters, MeterType
from tieline.measurements.units import standard_meters


@dataclass(frozen=True, eq=False)
class Layout:
    """The estimator's area, and where the things of the operator's own are in it."""

    area: Area
    bus_at: Ints  # for an outer bus: the boundary node, or the bus at the far end of the tie line
    vm_factor: Floats  # per bus of the operator's: its per unit over that of the estimator's bus


def lay_out(relations: Relations, chart: Chart) -> Layout:
    """The layout within one group."""
    return _Builder(relations).layout(chart)


def _number(*names: str) -> int:
    """The observability analysis draws a branch's weight from its number, so a tie line's is the same on both sides."""
    return zlib.crc32(repr(names).encode()) % 2**24


class _Builder:
    def __init__(self, relations: Relations) -> None:
        self._relations, self._own, self._given = relations, relations.own, relations.own.area
        given, agreements = self._given, relations.agreements
        owned = [at for at, one in enumerate(agreements) if one and one.node_owner == given.name]
        self._node_at = {index: bus for bus, index in enumerate(owned, given.own)}
        # Each bus of the layout is copied from one of the operator's.
        self._source = [*range(given.own), *(given.own + index for index in owned)]
        self._own_count = len(self._source)
        self._far_at = self._far_buses()
        self._tie_at = [border.branch for border in self._own.borders]
        for row, index in enumerate(owned, len(given.grid.branches)):
            self._tie_at[index] = row
        outer = [self._node_at.get(index, far) for index, far in enumerate(self._far_at)]
        self._bus_at = np.array([*range(given.own), *outer], np.int64)

    def _far_buses(self) -> list[int]:
        """The far end of each border. Several may share one."""
        found, far_at = dict[Hashable, int](), []
        for index, agreement in enumerate(self._relations.agreements):
            key = (self._partner(index), agreement.far.id) if agreement else index
            if key not in found:
                found[key] = len(self._source)
                self._source.append(self._given.own + index)
            far_at.append(found[key])
        return far_at

    def _partner(self, index: int) -> str:
        return self._relations.pairing.partners.get(self._own.borders[index].name, "")

    def layout(self, chart: Chart) -> Layout:
        given, vm_factor = self._given, np.ones(len(self._bus_at))
        buses = replace(given.grid.buses.take(np.array(self._source)), rows=np.arange(len(self._source)))
        branches = self._branches()
        for index, agreement in enumerate(self._relations.agreements):
            if agreement:
                self._put_tie(branches, index, agreement)
                buses.base_kv[self._far_at[index]] = agreement.far.kv
                if index not in self._node_at:
                    vm_factor[given.own + index] = agreement.far.kv / agreement.outer_kv
        grid = Grid(given.grid.base_mva, buses, branches, equipment=self._equipment(branches, vm_factor))
        order = sorted(chart.graph.names, key=lambda name: (name != self._relations.contract.reference, name))
        area = Area(
            grid=grid,
            own=self._own_count,
            meters=self._meters(grid),
            group=Group.of(given.name, chart.graph, self._places(chart), chart.links),
            zones=(buses.rows >= self._own_count).astype(np.int64),
            attachments={name: rows[self._source[: self._own_count]] for name, rows in given.attachments.items()},
            model=order.index(given.name),
        )
        return Layout(area, self._bus_at, vm_factor)

    def _branches(self) -> Branches:
        """With a row for the neighbour's half at each node of ours, which `_put_tie` fills."""
        given = self._given.grid.branches
        halves = [self._own.borders[index].branch for index in self._node_at]
        branches = given.take(np.array([*range(len(given)), *halves], np.int64))
        return replace(
            branches,
            numbers=branches.numbers + _number(self._given.name),
            from_bus=self._bus_at[branches.from_bus],
            to_bus=self._bus_at[branches.to_bus],
        )

    def _equipment(self, agreed: Branches, vm_factor: Floats) -> Equipment | None:
        """A position gives a tie transformer the ratio that it has in our file, whichever ratio was agreed."""
        grid, own = self._given.grid, self._given.own
        if grid.equipment is None:
            return None
        rows = np.arange(len(grid.branches))
        equipment = grid.equipment.cut(np.arange(own), len(self._source), len(grid.buses), np.append(rows, -1))
        ours = grid.branches.ratio * vm_factor[grid.branches.to_bus] / vm_factor[grid.branches.from_bus]
        return replace(equipment, positions=equipment.positions.times(ours / agreed.ratio[rows]))

    def _near(self, index: int) -> int:
        return self._node_at.get(index, self._own.near_buses[index])

    def _put_tie(self, branches: Branches, index: int, agreement: Agreement) -> None:
        row, near = self._tie_at[index], self._near(index)
        line: TwoPort = agreement.line.rebased(agreement.near.kv, agreement.far.kv, self._given.grid.base_mva)
        if index in self._node_at:
            branches.from_bus[row], branches.to_bus[row] = near, self._far_at[index]
        (line if branches.from_bus[row] == near else line.turned()).put(branches, row)
        branches.closed[row] = agreement.closed
        branches.numbers[row] = _number(
            self._own.borders[index].name, *sorted((self._given.name, self._partner(index)))
        )

    def _meters(self, grid: Grid) -> Meters:
        """The operator's, and then an exact zero injection at each of its boundary nodes."""
        given = self._given.meters
        nodes = np.repeat(np.array(list(self._node_at.values()), np.int64), 2)
        zeros = standard_meters(grid, np.resize([MeterType.P, MeterType.Q], len(nodes)), nodes, np.full(len(nodes), -1))
        names = objects([f"zero-{kind}-{self._own.borders[index].name}" for index in self._node_at for kind in "pq"])
        zeros = replace(zeros, ids=names, rows=len(given) + zeros.rows)
        return Meters.joined([replace(given, bus=self._bus_at[given.bus]), zeros])

    def _places(self, chart: Chart) -> Places:
        index_of: dict[Label, int] = {border.name: index for index, border in enumerate(self._own.borders)}
        buses = dict[BusKey, int]()
        for tie in chart.graph.ties:
            if self._given.name in (tie.from_area, tie.to_area):
                near, far = tie.ends if tie.from_area == self._given.name else tie.ends[::-1]
                buses[near], buses[far] = self._near(index_of[tie.border]), self._far_at[index_of[tie.border]]
        return Places(len(self._source), buses, {name: self._tie_at[index] for name, index in index_of.items()})
