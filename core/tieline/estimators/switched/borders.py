"""What areas tell each other when their buses form anew: which tie lines end on one bus, and their taps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Complexes, Ints
from tieline.errors import LinkError
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Group, Places
from tieline.exchange.messages import Steps, declared, shaped
from tieline.grid.area_graph import AreaGraph
from tieline.grid.message_tree import on_same_edges
from tieline.stations.operation import turned
from tieline.stations.reduction import Reduction


@declared
class BorderStations(NamedTuple):
    """The ends of the area graph's tie lines are numbered in its order, each from end before its to end."""

    first_end: Ints  # per end: the first that is on the same bus
    tapped: Ints  # the ends at which a tap is read, in rising order
    factors: Complexes  # for each of those, from the tie line's from end

    def combined(self, other: "BorderStations") -> "BorderStations":
        """What both know."""
        tapped = np.append(self.tapped, shaped(other.tapped, -1))
        factors, order = np.vstack([self.factors, shaped(other.factors, len(other.tapped), 4)]), np.argsort(tapped)
        first_end = np.minimum(self.first_end, shaped(other.first_end, len(self.first_end)))
        return BorderStations(first_end, tapped[order], factors[order])


class Borders:
    """An area's tie lines, before and after the buses have formed."""

    def __init__(self, area: Area) -> None:
        self._area, self._group = area, area.group
        self._keys = [key for tie in area.graph.ties for key in tie.ends]
        places, ends = area.group.places, area.grid.branches.ends()
        rows = [row for row, tie in enumerate(area.graph.ties) if area.name in (tie.from_area, tie.to_area)]
        self._branch = {row: places.ties[area.graph.ties[row].border] for row in rows}
        self._node = {end: places.buses[self._keys[end]] for row in rows for end in (2 * row, 2 * row + 1)}
        self._is_turned = {row: ends[self._branch[row], 0] != self._node[2 * row] for row in rows}

    def agreed(self, first: Ints, factors: Complexes, read: Ints) -> Steps[tuple[Ints, Ints]]:
        """Tell the group our buses, and the `factors` of the branches whose taps we `read`. Fill in the neighbours'.

        Returns `first` with the far ends joined as their owners have them, and the group's `first_end`.
        """
        first_end, leaders, tapped, ours = np.arange(len(self._keys)), dict[int, int](), [], []
        for end, node in self._node.items():
            if node < self._area.own:
                first_end[end] = leaders.setdefault(int(first[node]), end)
                if (branch := self._branch[end // 2]) in read:
                    tapped.append(end)
                    ours.append(turned(factors[branch]) if self._is_turned[end // 2] else factors[branch])
        share = BorderStations(first_end, np.array(tapped, np.int64), np.array(ours, complex).reshape(-1, 4))
        told = yield from all_reduce(self._group, share)
        first_end = shaped(told.first_end, len(self._keys))
        if ((first_end < 0) | (first_end > np.arange(len(first_end)))).any():
            raise LinkError("A neighbour named a tie line that the area graph does not have.")
        # Where both sides read a tap, the from end's reading counts.
        rows = zip(shaped(told.tapped, -1).tolist(), shaped(told.factors, len(told.tapped), 4), strict=True)
        for end, theirs in reversed(list(rows)):
            if end // 2 in self._branch:
                factors[self._branch[end // 2]] = turned(theirs) if self._is_turned[end // 2] else theirs
        first, lowest = first.copy(), dict[object, int]()
        for end, node in sorted(self._node.items(), key=lambda item: item[1]):
            if node >= self._area.own:
                first[node] = lowest.setdefault(self._keys[first_end[end]], node)
        return first, first_end

    def area(self, reduction: Reduction, first_end: Ints) -> Area:
        """The area on a reduction's buses. Its tree has the same edges, which carry those buses."""
        given, group, keys = self._area, self._group, [self._keys[end] for end in first_end.tolist()]
        ties = (
            tie._replace(from_bus=keys[2 * row].id, to_bus=keys[2 * row + 1].id)
            for row, tie in enumerate(given.graph.ties)
        )
        graph = AreaGraph(given.graph.names, tuple(ties))
        places = Places(
            len(reduction.nodes),
            {keys[end]: int(reduction.bus_of[node]) for end, node in self._node.items()},
            {border: int(reduction.branch_of[branch]) for border, branch in group.places.ties.items()},
        )
        formed = Group.of(given.name, graph, places, group.links, on_same_edges(group.tree, graph))
        return replace(
            given,
            grid=reduction.grid,
            own=reduction.own,
            meters=reduction.meters,
            group=formed.limited_to(group.capabilities),
            zones=given.zones[reduction.nodes],
            attachments={name: rows[reduction.nodes[: reduction.own]] for name, rows in given.attachments.items()},
        )
