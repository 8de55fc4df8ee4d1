"""What one control area knows, and how a grid is cut into such parts and put together again."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tieline.arrays import Array, Ints, objects
from tieline.grid.area_graph import AreaGraph, Link, Tie, walk
from tieline.grid.message_tree import MessageTree, message_tree, message_trees
from tieline.grid.model import Branches, Buses, Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Meters, MeterType


@dataclass(frozen=True, eq=False)
class Area:
    """An area's own buses, branches and meters, its tie lines, and the area graph.

    `grid` holds the area's `own` buses first, then the far ends of its tie lines, of which it knows only the label.
    """

    name: str
    grid: Grid
    own: int
    meters: Meters
    graph: AreaGraph
    tree: MessageTree
    # For each bus, a number that its owner shares with no other. A central run that mirrors a distributed one
    # is a single area with several zones.
    zones: Ints
    # Whatever else an algorithm needs for this area alone, such as a trained model.
    attachments: Mapping[str, Array] = field(default_factory=dict)
    links: Collection[Link] | None = None  # those that work at present; None is all of them

    @property
    def neighbours(self) -> tuple[str, ...]:
        """The areas at the far ends of the tie lines."""
        return self.graph.neighbours[self.name]

    @property
    def live_neighbours(self) -> tuple[str, ...]:
        """The neighbours that can be talked to at present."""
        return self.graph.live_neighbours(self.links)[self.name]

    @property
    def missing(self) -> tuple[str, ...]:
        """The areas that belong to this one's group but cannot be reached at present."""
        whole = walk(self.graph.neighbours, self.name)
        return tuple(name for name in self.graph.names if name in whole and name not in self.tree.neighbours)

    @property
    def meter_share(self) -> float:
        """The share of the grid's meters that is in the areas to which tie lines lead from this one, and in itself."""
        return float(self.attachments["meter_share"][0]) if "meter_share" in self.attachments else 1.0

    @property
    def cut_links(self) -> frozenset[Link]:
        """The links that are down although both their ends are in this one's group."""
        return self.graph.cut_links(self.name, self.links)

    def bridged(self) -> "Area":
        """The same area, on the same tree, when other areas carry the messages of the cut links."""
        return replace(self, links=cut.union(self.links or ())) if (cut := self.cut_links) else self

    def over(self, links: Collection[Link]) -> "Area":
        """The same area when only these links work."""
        return replace(self, tree=message_tree(self.graph, self.name, links), links=frozenset(links))


def area_graph(grid: Grid, meters: Meters, partition: Partition) -> AreaGraph:
    """The areas and the branches between them that are closed or have a switch."""
    branches, labels = grid.branches, grid.buses.labels
    usable = branches.closed.copy()
    usable[meters.branch[meters.types == MeterType.STATUS]] = True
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
    return Area(name, grid, len(grid.buses), meters, graph, message_tree(graph, name), zones)


def split(grid: Grid, meters: Meters, partition: Partition) -> list[Area]:
    """One `Area` per part."""
    if len(partition.names) == 1:
        return [whole_area(grid, meters, partition)]
    graph = area_graph(grid, meters, partition)
    trees, ends = message_trees(graph), grid.branches.ends()
    areas, counts = [], np.bincount(partition.of_bus[meters.bus], minlength=len(partition.names))
    for zone, name in enumerate(partition.names):
        is_own = partition.of_bus == zone
        kept = np.flatnonzero(is_own[ends].any(axis=1))
        own, far = np.flatnonzero(is_own), np.unique(ends[kept][~is_own[ends[kept]]])
        local = np.concatenate([own, far])
        buses = Buses.joined([grid.buses.take(own), Buses.labelled(grid.buses.labels[far], rows=far)])
        bus_at, branch_at = _positions(local, len(grid.buses)), _positions(kept, len(grid.branches))
        part = Grid(grid.base_mva, buses, _renumbered(grid.branches.take(kept), bus_at))
        own_meters = _relocated(meters.take(is_own[meters.bus]), bus_at, branch_at)
        share = counts[[other in trees[name].neighbours for other in partition.names]].sum() / max(len(meters), 1)
        attachments = {"meter_share": np.array([share])} if 0 < share < 1 else {}
        areas.append(Area(name, part, len(own), own_meters, graph, trees[name], partition.of_bus[local], attachments))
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
