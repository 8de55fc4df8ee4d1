"""The spanning tree on which messages travel, and the border buses that each of its edges carries."""

import heapq
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from tieline.grid.area_graph import AreaGraph, BusKey, Link, path_back, walk

_Neighbours = Mapping[str, Sequence[str]]
_CENTRES_TRIED = 8


@dataclass(frozen=True, eq=False)
class MessageTree:
    """A junction tree over one group of areas that can reach each other."""

    neighbours: _Neighbours
    separators: Mapping[Link, tuple[BusKey, ...]]

    @cached_property
    def _longest_path(self) -> list[str]:
        end = list(walk(self.neighbours, next(iter(self.neighbours))))[-1]
        came_from = walk(self.neighbours, end)
        return path_back(came_from, list(came_from)[-1])

    @property
    def diameter(self) -> int:
        """The rounds after which every area is exact."""
        return len(self._longest_path) - 1

    @property
    def centres(self) -> list[str]:
        """The middle of the longest path: one area, or two if the diameter is odd."""
        return self._longest_path[self.diameter // 2 : (self.diameter + 1) // 2 + 1]

    def eccentricity(self, area: str) -> int:
        """The rounds after which this area is exact."""
        came_from = walk(self.neighbours, area)
        return len(path_back(came_from, list(came_from)[-1])) - 1

    def parent(self, area: str) -> str | None:
        """The next area towards the centre. Two centres are each other's parent."""
        first, last = self.centres[0], self.centres[-1]
        return walk(self.neighbours, last if area == first else first)[area]

    def separator(self, area: str, other: str) -> tuple[BusKey, ...]:
        """The buses that the edge between these two carries, in an order that both know."""
        return self.separators[frozenset((area, other))]


def message_tree(graph: AreaGraph, area: str, links: Collection[Link] | None = None) -> MessageTree:
    """The tree of the group that holds `area`, over all links or only the live ones.

    It is a pure function of its arguments, the same for each member, and chosen in whole numbers: areas that
    agree on the live links agree on the tree. Rounds cost latency and separators cost arithmetic and bytes,
    so of the candidates, the one with the least product of diameter and matrix entries wins.
    """
    live = graph.live_neighbours(links)
    group = walk(live, area)
    neighbours = {name: live[name] for name in graph.names if name in group}
    if len(group) == 1:
        return MessageTree({area: []}, {})
    carried = _carried(graph, group)
    shared: dict[Link, int] = {}
    for areas in carried.values():
        for link in {frozenset((one, other)) for one in areas for other in areas}:
            shared[link] = shared.get(link, 0) + 1
    trees = (_with_separators(edges, carried) for edges in _candidates(neighbours, shared))
    return min(trees, key=lambda tree: tree.diameter * sum(len(buses) ** 2 for buses in tree.separators.values()))


def on_same_edges(tree: MessageTree, graph: AreaGraph) -> MessageTree:
    """The tree for a graph of the same areas and tie lines, whose ends have come to lie on other buses."""
    return _with_separators(tree.neighbours, _carried(graph, tree.neighbours))


def _carried(graph: AreaGraph, group: Collection[str]) -> dict[BusKey, list[str]]:
    return {bus: [name for name in areas if name in group] for bus, areas in graph.touching.items()}


def message_trees(graph: AreaGraph, links: Collection[Link] | None = None) -> dict[str, MessageTree]:
    """Each area's tree. Areas with no path between them have different ones."""
    trees: dict[str, MessageTree] = {}
    for name in graph.names:
        if name not in trees:
            tree = message_tree(graph, name, links)
            trees.update(dict.fromkeys(tree.neighbours, tree))
    return trees


def _candidates(neighbours: _Neighbours, shared: Mapping[Link, int]) -> Iterator[_Neighbours]:
    """Trees grown from the most central areas, from shallowest to heaviest. Each comes once."""
    depths = {}
    for name in neighbours:
        came_from = walk(neighbours, name)
        depths[name] = len(path_back(came_from, list(came_from)[-1]))
    seen = set()
    for root in sorted(neighbours, key=depths.__getitem__)[:_CENTRES_TRIED]:
        for decay in (None, 2, 1, 0):
            edges = _grown(neighbours, shared, root, decay)
            if (shape := tuple(map(frozenset, edges.values()))) not in seen:
                seen.add(shape)
                yield edges


def _grown(neighbours: _Neighbours, shared: Mapping[Link, int], root: str, decay: int | None) -> _Neighbours:
    """Prim's algorithm for the most shared buses, discounted by depth ** decay; None is breadth first."""
    edges: dict[str, list[str]] = {name: [] for name in neighbours}
    reached: set[str] = set()
    multiple = math.lcm(*range(1, len(neighbours) + 1))  # of every depth, so that the merits are whole numbers
    frontier = [(0, 0, root, root, 0)]
    while frontier:
        *_, area, parent, depth = heapq.heappop(frontier)
        if area in reached:
            continue
        reached.add(area)
        if area != root:
            edges[area].append(parent)
            edges[parent].append(area)
        worth = (multiple // (depth + 1)) ** (decay or 0)
        for other in neighbours[area]:
            if other not in reached:
                merit = shared[frozenset((area, other))] * worth
                heapq.heappush(frontier, (depth if decay is None else 0, -merit, other, area, depth + 1))
    return edges


def _with_separators(edges: _Neighbours, carried: Mapping[BusKey, Sequence[str]]) -> MessageTree:
    """Carry each border bus along the paths that join the areas which touch it."""
    came_from = walk(edges, next(iter(edges)))
    above = {area: frozenset(path_back(came_from, area)) for area in edges}
    buses: dict[str, list[BusKey]] = {area: [] for area in edges}
    for bus, areas in carried.items():
        if len(areas) > 1:
            paths = [above[area] for area in areas]
            for area in frozenset.union(*paths) - frozenset.intersection(*paths):
                buses[area].append(bus)
    separators = {
        frozenset((area, parent)): tuple(buses[area]) for area, parent in came_from.items() if parent is not None
    }
    return MessageTree(edges, separators)
