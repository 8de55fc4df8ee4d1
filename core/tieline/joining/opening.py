"""How operators whose links never fail, as in a replay, come to know their group."""

from collections.abc import Mapping
from typing import NamedTuple

from tieline.errors import InputError, LinkError
from tieline.exchange.messages import Steps, declared, exchange
from tieline.grid.area_graph import path_back, walk
from tieline.joining.chart import Announcement, Chart, announced_chart
from tieline.joining.own_area import Introduction
from tieline.joining.relations import Meeting, Relations

_INCARNATION = 1  # there is only one run


@declared
class Arrival(NamedTuple):
    """An operator's announcement, and the neighbours with which it shares the contract."""

    announcement: Announcement | None
    neighbours: list[str]


@declared
class Arrivals(NamedTuple):
    """Those of which the sender heard first in the last round."""

    arrivals: tuple[Arrival, ...]


def opened(relations: Relations) -> Steps[tuple[Relations, Chart]]:
    """Meet the neighbours, and flood the announcements for as many rounds as the graph is wide.

    Raises `InputError` if no neighbour has our contract, as the mistake is then likely ours.
    """
    name, neighbours = relations.own.name, relations.pairing.neighbours
    inbox = yield from exchange(
        Introduction, {other: relations.introduction(other) for other in neighbours}, neighbours
    )
    relations = relations.having_met({other: Meeting(_INCARNATION, inbox[other]) for other in neighbours})
    linked = [other for other in neighbours if other not in relations.breaches]
    if neighbours and not linked:
        raise InputError(
            " ".join([*relations.breaches.values(), "Run `tieline-node init` again with the agreed options."])
        )
    news = [Arrival(Announcement(name, _INCARNATION, relations.announced), linked)]
    known, rounds = {name: news[0]}, 0
    while (width := _width(known)) is None or rounds < width:
        heard = yield from exchange(Arrivals, dict.fromkeys(linked, Arrivals(tuple(news))), linked)
        news = [arrival for other in linked for arrival in heard[other].arrivals if _learn(known, arrival)]
        rounds += 1
        if width is None and not news:
            raise LinkError("A neighbour named an area that never announced itself.")
    links = {frozenset((area, other)) for area, arrival in known.items() for other in arrival.neighbours}
    announcements = {area: arrival.announcement for area, arrival in known.items() if arrival.announcement}
    return relations, announced_chart(name, announcements, links)


def _learn(known: dict[str, Arrival], arrival: Arrival) -> bool:
    if arrival.announcement is None:
        raise LinkError("A neighbour sent an empty announcement.")
    area = arrival.announcement.area
    is_new = area not in known
    if known.setdefault(area, arrival) != arrival:
        raise InputError(
            f"Two operators in this group are both called {area}. One must run `init` with another --name."
        )
    return is_new


def _width(known: Mapping[str, Arrival]) -> int | None:
    """The diameter of the graph, once all of it is known."""
    neighbours = {area: arrival.neighbours for area, arrival in known.items()}
    if any(other not in known for others in neighbours.values() for other in others):
        return None
    walks = (walk(neighbours, area) for area in known)
    return max(len(path_back(came_from, list(came_from)[-1])) - 1 for came_from in walks)
