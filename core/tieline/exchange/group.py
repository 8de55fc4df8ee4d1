"""The areas that estimate together at present, as one of them sees it. The driver builds it once per membership."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.arrays import Ints
from tieline.grid.area_graph import AreaGraph, BusKey, Link, walk
from tieline.grid.message_tree import MessageTree, message_tree
from tieline.grid.model import Label


class Capability(StrEnum):
    """What the released dialogue lacks. A group has those that all its members have."""

    GROUP_FIT = "group-fit"  # the objective and the degrees of freedom of the whole group ride on the solve
    MODEL_ERRORS = "model-errors"  # the search for bad data also suspects the model
    SOURCE_CHECK = "source-check"  # areas compare their tie lines' data, and the times of their recordings
    SCALE_FREE = "scale-free"  # weights go by the group's own scale, steps are guarded, and a poor minimum is replaced
    SELF_CHECK = "self-check"  # filters follow jumps and test their deviations, and state none that cannot hold
    BULK_REJECTION = "bulk-rejection"  # gross errors that are far apart are dropped together


ALL_CAPABILITIES = frozenset(Capability)


class Places(NamedTuple):
    """Where the things that an area shares with others are in its own grid."""

    known: int  # how many buses it has, the far ends of its tie lines included
    buses: Mapping[BusKey, int]
    ties: Mapping[Label, int]  # each border's branch


class Frontier(NamedTuple):
    """The tie lines to one neighbour and the buses at their ends, in orders that both areas know."""

    near: Ints
    far: Ints
    shared: Ints  # both
    ties: Ints


@dataclass(frozen=True, eq=False)
class Group:
    """Who is there, this area's position in their tree, and what they all can do."""

    name: str
    graph: AreaGraph
    places: Places
    links: frozenset[Link] | None  # those that work at present; None is all of them
    capabilities: frozenset[Capability]
    tree: MessageTree
    parent: str | None  # two centres are each other's parent
    children: tuple[str, ...]
    is_centre: bool
    # The buses that each of its edges in the tree carries. Those that it only passes on come after its grid's.
    separators: Mapping[str, Ints]
    size: int  # its grid's buses, and those that it passes on

    @classmethod
    def of(
        cls,
        name: str,
        graph: AreaGraph,
        places: Places,
        links: Collection[Link] | None = None,
        tree: MessageTree | None = None,
    ) -> "Group":
        """The group that these links make. `tree` is its tree, if that has been worked out already."""
        tree = tree or message_tree(graph, name, links)
        carried = {other: tree.separator(name, other) for other in tree.neighbours[name]}
        relayed = dict.fromkeys(bus for buses in carried.values() for bus in buses if bus not in places.buses)
        index = {**places.buses, **{bus: number for number, bus in enumerate(relayed, places.known)}}
        parent = tree.parent(name)
        return cls(
            name=name,
            graph=graph,
            places=places,
            links=None if links is None else frozenset(links),
            capabilities=ALL_CAPABILITIES,
            tree=tree,
            parent=parent,
            children=tuple(other for other in carried if other != parent),
            is_centre=name in tree.centres,
            separators={other: np.array([index[bus] for bus in buses], np.int64) for other, buses in carried.items()},
            size=places.known + len(relayed),
        )

    def over(self, links: Collection[Link]) -> "Group":
        """The group when only these links work."""
        return Group.of(self.name, self.graph, self.places, links)

    def bridged(self) -> "Group":
        """The same group, on the same tree, when other areas carry the messages of the cut links."""
        return replace(self, links=self.cut_links.union(self.links or ())) if self.cut_links else self

    def limited_to(self, capabilities: Collection[str]) -> "Group":
        """The same group, once it is known that its members have only these in common."""
        return replace(self, capabilities=frozenset(one for one in self.capabilities if one in capabilities))

    def can(self, capability: Capability) -> bool:
        """Whether all members have a capability."""
        return capability in self.capabilities

    @cached_property
    def alone(self) -> bool:
        """Whether there is nobody to talk to."""
        return not self.separators

    @property
    def is_everybody(self) -> bool:
        """Whether there is no area outside it."""
        return len(self.tree.neighbours) == len(self.graph.names)

    @cached_property
    def eccentricity(self) -> int:
        """The rounds that a sweep takes to come back to this area."""
        return self.tree.eccentricity(self.name)

    @cached_property
    def live_neighbours(self) -> tuple[str, ...]:
        """The neighbours that can be talked to at present."""
        return self.graph.live_neighbours(self.links)[self.name]

    @cached_property
    def cut_links(self) -> frozenset[Link]:
        """The links between members that do not work."""
        return self.graph.cut_links(self.name, self.links)

    @cached_property
    def missing(self) -> tuple[str, ...]:
        """The areas that belong to the group but cannot be reached at present."""
        whole = walk(self.graph.neighbours, self.name)
        return tuple(name for name in self.graph.names if name in whole and name not in self.tree.neighbours)

    @cached_property
    def joined_ties(self) -> tuple[int, ...]:
        """The positions in the graph of this area's tie lines whose other side is in the group."""
        members = self.tree.neighbours
        return tuple(
            row
            for row, tie in enumerate(self.graph.ties)
            if self.name in (tie.from_area, tie.to_area) and tie.from_area in members and tie.to_area in members
        )

    @cached_property
    def has_open_ends(self) -> bool:
        """Whether tie lines lead out of the group, to buses that no member owns."""
        return bool(self.missing) or len(self.joined_ties) < len(self.places.ties)

    @cached_property
    def frontiers(self) -> dict[str, Frontier]:
        """The border with each neighbour, whether or not that can be reached."""
        found = {}
        for other in self.graph.neighbours[self.name]:
            ties = [tie for tie in self.graph.ties if {tie.from_area, tie.to_area} == {self.name, other}]
            keys = list(dict.fromkeys(bus for tie in ties for bus in tie.ends))
            shared = np.array([self.places.buses[bus] for bus in keys], np.int64)
            is_near = np.array([bus.area == self.name for bus in keys])
            branches = np.array([self.places.ties[tie.border] for tie in ties], np.int64)
            found[other] = Frontier(shared[is_near], shared[~is_near], shared, branches)
        return found
