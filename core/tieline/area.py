"""What one control area knows, and how a grid is cut into such parts and put together again."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tieline.arrays import Array, Ints, objects
from tieline.exchange.group import Group, Places
from tieline.grid.area_graph import AreaGraph, BusKey, Link, Tie
from tieline.grid.equipment import Equipment
from tieline.grid.message_tree import MessageTree, message_trees
from tieline.grid.model import Branches, Buses, Grid, Label
from tieline.grid.partition import Partition
from tieline.measurements.meters import Meters, MeterType


@dataclass(frozen=True, eq=False)
class Area:
    """An area's own buses, branches and meters, its tie lines, and the group in which it estimates.

    `grid` holds the area's `own` buses first, then the far ends of its tie lines, of which it knows only the label.
    """

    grid: Grid
    own: int
    meters: Meters
    group: Group
    # For each bus, a number that its owner shares with no other. A central run that mirrors a distributed one
    # is a single area with several zones.
    zones: Ints
    # What an algorithm has prepared for this area alone, such as a trained model, in the form in which it is stored.
    attachments: Mapping[str, Array] = field(default_factory=dict)
    # The share of the grid's meters that is in this area and in those to which tie lines lead from it.
    meter_share: float = 1.0
    # Among operators with models of their own, this one's place in the order that breaks ties. The areas of a central
    # split have none: they are parts of one model, whose rows give that order.
    model: int | None = None

    @property
    def name(self) -> str:
        """What its neighbours call it."""
        return self.group.name

    @property
    def graph(self) -> AreaGraph:
        """All areas and their tie lines."""
        return self.group.graph

    @property
    def tree(self) -> MessageTree:
        """The tree on which its group's messages travel."""
        return self.group.tree

    @property
    def neighbours(self) -> tuple[str, ...]:
        """The areas at the far ends of the tie lines."""
        return self.graph.neighbours[self.name]

    def over(self, links: Collection[Link]) -> "Area":
        """The same area when only these links work."""
        return replace(self, group=self.group.over(links))

    def attached(self, arrays: Mapping[str, Array]) -> "Area":
        """The same area with more attachments."""
        return replace(self, attachments={**self.attachments, **arrays}) if arrays else self


def split_group(name: str, grid: Grid, graph: AreaGraph, tree: MessageTree | None = None) -> Group:
    """The whole group of an area that a central split made. Such a split calls a border by its branch's row."""
    ours = [tie for tie in graph.ties if name in (tie.from_area, tie.to_area)]
    branches = grid.branches
    branch_at: dict[Label, int] = {number: at for at, number in enumerate(branches.numbers.tolist() if ours else ())}
    ties = {tie.border: branch_at[tie.border] for tie in ours if tie.border in branch_at}
    buses: dict[BusKey, int] = {}
    for tie in ours:
        if (branch := ties.get(tie.border)) is not None:
            buses |= dict(zip(tie.ends, (int(branches.from_bus[branch]), int(branches.to_bus[branch])), strict=True))
    return Group.of(name, graph, Places(len(grid.buses), buses, ties), tree=tree)


def area_graph(grid: Grid, meters: Meters, partition: Partition, *, all_ties: bool = False) -> AreaGraph:
    """The areas and the branches between them: all, or those that are closed or have a switch."""
    branches, labels = grid.branches, grid.buses.labels
    usable = branches.closed | all_ties
    usable[meters.branch[meters.types == MeterType.STATUS.value]] = True
    ends = branches.ends()
    owners = partition.of_bus[ends]
    ties = tuple(
        Tie(
            int(branches.numbers[tie]),
            partition.names[owners[tie, 0]],
            labels[ends[tie, 0]],
            partition.names[owners[tie, 1]],
            labels[ends[tie, 1]],
        )
        for tie in np.flatnonzero(usable & (owners[:, 0] != owners[:, 1]))
    )
    return AreaGraph(partition.names, ties)


def whole_area(grid: Grid, meters: Meters, partition: Partition | None = None) -> Area:
    """The whole grid as one area, which remembers the partition that it stands in for."""
    name = partition.names[0] if partition and len(partition.names) == 1 else "1"
    graph = AreaGraph((name,), ())
    zones = partition.of_bus if partition else np.zeros(len(grid.buses), np.int64)
    return Area(grid, len(grid.buses), meters, split_group(name, grid, graph), zones)


def split(grid: Grid, meters: Meters, partition: Partition, *, all_ties: bool = False) -> list[Area]:
    """One `Area` per part. With `all_ties`, the areas can also compute across the tie lines that are open for good."""
    if len(partition.names) == 1:
        return [whole_area(grid, meters, partition)]
    graph = area_graph(grid, meters, partition, all_ties=all_ties)
    trees, ends = message_trees(graph), grid.branches.ends()
    areas, counts = [], np.bincount(partition.of_bus[meters.bus], minlength=len(partition.names))
    for zone, name in enumerate(partition.names):
        is_own = partition.of_bus == zone
        kept = np.flatnonzero(is_own[ends].any(axis=1))
        own, far = np.flatnonzero(is_own), np.unique(ends[kept][~is_own[ends[kept]]])
        local = np.concatenate([own, far])
        buses = Buses.joined([grid.buses.take(own), Buses.labelled(grid.buses.labels[far], rows=far)])
        bus_at, branch_at = _positions(local, len(grid.buses)), _positions(kept, len(grid.branches))
        equipment = grid.equipment and grid.equipment.cut(own, len(local), len(grid.buses), branch_at)
        part = Grid(grid.base_mva, buses, _renumbered(grid.branches.take(kept), bus_at), equipment=equipment)
        own_meters = _relocated(meters.take(is_own[meters.bus]), bus_at, branch_at)
        share = counts[[other in trees[name].neighbours for other in partition.names]].sum() / max(len(meters), 1)
        group = split_group(name, part, graph, trees[name])
        areas.append(Area(part, len(own), own_meters, group, partition.of_bus[local], meter_share=float(share or 1)))
    return areas


def join(areas: Sequence[Area]) -> tuple[Grid, Meters, Partition]:
    """The reverse of `split`, given every area."""
    buses = Buses.joined([area.grid.buses.take(np.arange(area.own)) for area in areas])
    names = objects([area.name for area in areas for _ in range(area.own)])
    branches = Branches.joined([_renumbered(area.grid.branches, area.grid.buses.rows) for area in areas])
    meters = Meters.joined(
        [_relocated(area.meters, area.grid.buses.rows, np.append(area.grid.branches.numbers - 1, -1)) for area in areas]
    )
    order = np.argsort(buses.rows)
    grid = Grid(
        areas[0].grid.base_mva, buses.take(order), branches.take(np.unique(branches.numbers, return_index=True)[1])
    )
    if parts := [
        (area.grid.equipment, area.grid.buses.rows[: area.own], area.grid.branches.numbers - 1)
        for area in areas
        if area.grid.equipment
    ]:
        grid = replace(grid, equipment=Equipment.pieced(parts))
    return grid, meters.take(np.argsort(meters.rows)), Partition.from_names(names[order].tolist())


def _positions(kept: Ints, count: int) -> Ints:
    """Old index -> new index. One more entry at the end maps -1 to itself."""
    positions = np.full(count + 1, -1)
    positions[kept] = np.arange(len(kept))
    return positions


def _renumbered(branches: Branches, bus_at: Ints) -> Branches:
    return replace(branches, from_bus=bus_at[branches.from_bus], to_bus=bus_at[branches.to_bus])


def _relocated(meters: Meters, bus_at: Ints, branch_at: Ints) -> Meters:
    return replace(meters, bus=bus_at[meters.bus], branch=branch_at[meters.branch])
