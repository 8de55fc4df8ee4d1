"""An area as a member of its group: how it comes to know the graph, and what it then estimates on.

An area of a central split is given the graph. An operator learns it from its neighbours.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from tieline.area import Area
from tieline.estimators.base import AreaEstimator
from tieline.exchange.group import Capability, Group
from tieline.exchange.messages import Steps, declared, exchange
from tieline.grid.area_graph import AreaGraph, Link
from tieline.joining.chart import AnnouncedBorder, Announcement, Chart, announced_chart
from tieline.joining.estimator import prepared
from tieline.joining.layout import lay_out
from tieline.joining.opening import opened
from tieline.joining.own_area import Introduction
from tieline.joining.pairing import Listings
from tieline.joining.relations import Meeting, Relations
from tieline.runs import Plan
from tieline_node.bundle.cards import listings
from tieline_node.bundle.folder import Bundle
from tieline_node.group.same_source import check_tie_lines
from tieline_node.wire.packets import Advert, Packet

Estimators = Callable[[], AreaEstimator[Any]]


@declared
class Hello(NamedTuple):
    """In a replay of a split, the first message to each neighbour."""


class Placement(NamedTuple):
    """An area in one group. `prepare` takes that group, once its capabilities are known, and may talk to it."""

    area: Area  # the bundle's grid and meters, which frames and estimates follow
    prepare: Callable[[Group], Steps[Estimators]]
    chart: Chart


class Member(ABC):
    """`plan` has this one area."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.name = plan, plan.areas[0].name

    @property
    @abstractmethod
    def neighbours(self) -> tuple[str, ...]:
        """The areas to link with."""

    @property
    def graph(self) -> AreaGraph | None:
        """The area graph, if it is known beforehand."""
        return None

    @property
    def announced(self) -> tuple[AnnouncedBorder, ...]:
        """What its advert says of its borders."""
        return ()

    def introduction(self, other: str) -> Introduction | None:
        """What a neighbour needs before it can hear us."""
        return None

    def admits(self, packet: Packet) -> bool:
        """Take note of a packet's sender, and say whether it can be heard."""
        return True

    @abstractmethod
    def chart(self, adverts: Mapping[str, Advert], links: Collection[Link]) -> Chart:
        """The group that these working links make."""

    @abstractmethod
    def placed(self, chart: Chart) -> Placement:
        """The area in that group."""

    @abstractmethod
    def opened(self) -> Steps[Placement]:
        """In a replay: greet the neighbours, and find the area's place among all."""


class SplitMember(Member):
    """An area of a central split."""

    @property
    def neighbours(self) -> tuple[str, ...]:
        return self.plan.areas[0].neighbours

    @property
    def graph(self) -> AreaGraph:
        return self.plan.areas[0].graph

    def chart(self, adverts: Mapping[str, Advert], links: Collection[Link]) -> Chart:
        return Chart.of(self.graph, self.name, links)

    def placed(self, chart: Chart) -> Placement:
        return Placement(self.plan.areas[0].over(chart.links), self._prepared, chart)

    def opened(self) -> Steps[Placement]:
        yield from exchange(Hello, dict.fromkeys(self.neighbours, Hello()), self.neighbours)
        links = {frozenset((tie.from_area, tie.to_area)) for tie in self.graph.ties}
        return Placement(self.plan.areas[0], self._prepared, self.chart({}, links))

    def _prepared(self, group: Group) -> Steps[Estimators]:
        area = replace(self.plan.areas[0], group=group)
        if group.can(Capability.SOURCE_CHECK) and not self.plan.algorithm.learned:
            yield from check_tie_lines(area)
        return partial(self.plan.estimator, area)


class OperatorMember(Member):
    """An operator with a model of its own."""

    def __init__(self, plan: Plan, relations: Relations) -> None:
        super().__init__(plan)
        self.relations = relations

    @property
    def neighbours(self) -> tuple[str, ...]:
        return self.relations.pairing.neighbours

    @property
    def announced(self) -> tuple[AnnouncedBorder, ...]:
        return self.relations.announced

    def introduction(self, other: str) -> Introduction:
        return self.relations.introduction(other)

    def admits(self, packet: Packet) -> bool:
        met = self.relations.meetings.get(packet.sender)
        if met and met.incarnation == packet.incarnation:
            return True
        if packet.introduction is not None:
            meeting = Meeting(packet.incarnation, packet.introduction)
            self.relations = self.relations.having_met({packet.sender: meeting})
        return packet.introduction is not None

    def take_cards(self, cards: Listings) -> bool:
        """Go by these cards from now on. Says whether that takes back what a neighbour has been told."""
        before, self.relations = self.relations, self.relations.with_cards(cards)
        staying = set(before.pairing.neighbours) & set(self.neighbours)
        return any(before.introduction(other) != self.introduction(other) for other in staying)

    def chart(self, adverts: Mapping[str, Advert], links: Collection[Link]) -> Chart:
        announcements = {area: Announcement(area, one.incarnation, one.borders) for area, one in adverts.items()}
        return announced_chart(self.name, announcements, links)

    def placed(self, chart: Chart) -> Placement:
        relations = self.relations
        layout = lay_out(relations, chart)

        def prepare(group: Group) -> Steps[Estimators]:
            return prepared(self.plan, relations, chart, replace(layout, area=replace(layout.area, group=group)))

        return Placement(replace(relations.own.area, group=layout.area.group), prepare, chart)

    def opened(self) -> Steps[Placement]:
        self.relations, chart = yield from opened(self.relations)
        return self.placed(chart)


def member_of(bundle: Bundle) -> Member:
    """A bundle's area, before it has heard of anybody."""
    if bundle.own is None:
        return SplitMember(bundle.plan)
    return OperatorMember(bundle.plan, Relations(bundle.own, bundle.contract, listings(bundle.cards)))
