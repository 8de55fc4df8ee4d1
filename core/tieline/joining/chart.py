"""The area graph that follows from what operators announce. All members of a group work it out alike."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import NamedTuple

from tieline.exchange.messages import declared
from tieline.grid.area_graph import AreaGraph, Link, Tie, walk


class Standing(IntEnum):
    """How far an operator has got with the other side of a border."""

    AWAITED = 0
    AGREED = 1
    REFUSED = 2


@declared
class AnnouncedBorder(NamedTuple):
    """What every member learns of a border: who is on its sides, and which borders share a bus."""

    name: str
    neighbour: str
    standing: int
    incarnation: int  # of the neighbour's node, when the two agreed
    terminal: int
    far_terminal: int


@declared
class Announcement(NamedTuple):
    """An operator's borders."""

    area: str
    incarnation: int
    borders: tuple[AnnouncedBorder, ...]


class UnjoinedBorder(NamedTuple):
    """A border whose two sides run, but do not compute across it."""

    name: str
    one: str
    other: str

    def __str__(self) -> str:
        return f"{self.name} between {self.one} and {self.other}"


class Chart(NamedTuple):
    """A group's area graph, which also holds the absent neighbours of its members, and the links that work."""

    graph: AreaGraph
    links: frozenset[Link]
    unjoined: tuple[UnjoinedBorder, ...] = ()

    @classmethod
    def of(cls, graph: AreaGraph, name: str, links: Collection[Link]) -> "Chart":
        """That of the group to which these links join an area, in a graph that is known beforehand."""
        members = walk(graph.live_neighbours(links), name)
        return cls(graph, frozenset(link for link in links if link <= members.keys()))

    def is_whole(self, name: str) -> bool:
        """Whether nobody is missing from an area's group."""
        return len(frozenset([name]).union(*self.links)) == len(walk(self.graph.neighbours, name))


def announced_chart(name: str, announcements: Mapping[str, Announcement], links: Collection[Link]) -> Chart:
    """A border is a tie line if each side has agreed on it with the other's present run."""
    agreed = _agreed(announcements)
    neighbours = defaultdict[str, set[str]](set)
    for area, other, _ in agreed:
        if frozenset((area, other)) in links:
            neighbours[area].add(other)
    members = walk(neighbours, name)
    ties, unjoined = list[Tie](), set[UnjoinedBorder]()
    for area in sorted(members):
        for border in announcements[area].borders:
            other = border.neighbour
            if other in members and (area, other, border.name) in agreed:
                ties += [Tie(border.name, area, border.terminal, other, border.far_terminal)] * (area < other)
            elif other in members or border.standing == Standing.REFUSED:
                unjoined.add(UnjoinedBorder(border.name, *sorted((area, other))))
            else:
                ties.append(Tie(border.name, area, border.terminal, other, _absent_bus(area, border)))
    graph = AreaGraph(tuple(sorted({*members, *(tie.to_area for tie in ties)})), tuple(ties))
    working = frozenset(frozenset((area, other)) for area in members for other in neighbours[area])
    return Chart(graph, working, tuple(sorted(unjoined)))


def _agreed(announcements: Mapping[str, Announcement]) -> set[tuple[str, str, str]]:
    """Each (area, neighbour, border), from both sides."""
    sides = {
        (area, one.neighbour, one.name): ((incarnation, one.terminal), (one.incarnation, one.far_terminal))
        for area, incarnation, borders in announcements.values()
        for one in borders
        if one.standing == Standing.AGREED and one.neighbour != area
    }
    return {
        (area, other, name)
        for (area, other, name), ends in sides.items()
        if sides.get((other, area, name)) == ends[::-1]
    }


def _absent_bus(area: str, border: AnnouncedBorder) -> str:
    """Members take two tie lines to end at one bus of an absent area only if the same run of its node said so."""
    return repr(
        (border.incarnation, border.far_terminal) if border.standing == Standing.AGREED else (area, border.name)
    )
