"""Links whose group changes: who is alive, on which all members come to agree without a leader.

Each area advertises the neighbours that it hears, and all adverts are flooded. A link works if its two ends hear
each other. The digest of all the adverts that an area holds is its view. Adverts only ever give way to greater
ones, so connected areas converge on one view, and no view comes twice. Messages count only within the view in which
they were sent: areas that complete a sweep together therefore agree on the links, and so on the tree.

An operator's advert also announces its borders, and it hears a neighbour only once that has introduced itself.
"""

import hashlib
import json
import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

from tieline.exchange.messages import Message
from tieline.formats import limits
from tieline.joining.chart import AnnouncedBorder, Chart
from tieline_node.group.detours import Detours
from tieline_node.group.endpoint import Endpoint
from tieline_node.group.member import Member
from tieline_node.wire.packets import Advert, Detour, Packet

# After a restart, an area outbids the adverts of its last life a few times. Only a namesake makes it go on.
_OUTBIDS_OF_A_NAMESAKE = 50
_log = logging.getLogger(__name__)


def _plain(border: AnnouncedBorder) -> str:
    """The same text in every node, whatever its Python's `repr` makes of an enum or of an unusual letter."""
    return json.dumps(border)


class GroupEndpoint(Endpoint):
    """An endpoint whose `view` changes when areas or links fail or return. Each change empties all channels."""

    def __init__(
        self,
        member: Member,
        incarnation: int,
        transmit: Callable[[str, Packet], object],
        clock: Callable[[], float],
        timeout: float = 1.0,
    ) -> None:
        super().__init__(member.name, member.neighbours, incarnation, self._route, clock, timeout)
        self.member, self._transmit_directly = member, transmit
        self._chart: Chart | None = None
        self._detours: Detours | None = None
        self._first_hops: dict[str, str] = {}
        self._adverts = {self.name: Advert(self.name, 0, incarnation, (), member.announced)}
        self._outbids = 0
        self.hears: dict[str, int] = {}
        self._expires: dict[str, float] = {}
        self._departed: dict[str, int] = {}
        self._their_views: dict[str, bytes] = {}
        self.view = self._digest()

    def chart(self) -> Chart:
        """This area's group in the present view."""
        self._chart = self._chart or self.member.chart(self._adverts, self._working_links())
        return self._chart

    def take_neighbours(self, *, as_newcomer: bool) -> None:
        """Go on with the member's present neighbours. As a newcomer, it has all of them read its introduction again."""
        self._link_with(self.member.neighbours)
        self.hears = {other: incarnation for other, incarnation in self.hears.items() if other in self.neighbours}
        self.incarnation = (self.incarnation + as_newcomer) % 2**64
        self.regroup()

    def _working_links(self) -> set[frozenset[str]]:
        hearing = {
            (advert.area, other)
            for advert in self._adverts.values()
            for other, incarnation in advert.hears
            if other in self._adverts and self._adverts[other].incarnation == incarnation
        }
        return {frozenset(pair) for pair in hearing if pair[::-1] in hearing}

    def open_detours(self) -> None:
        """Until the view changes, reach the group's neighbours whose link is down through other areas."""
        self._first_hops = self._paths().first_hops

    def regroup(self) -> None:
        """Make the whole group start afresh in a new view."""
        self._advertise(self._adverts[self.name].serial)
        self._change_view()

    def dismiss(self, other: str, incarnation: int) -> None:
        """Stop hearing a neighbour, until it starts again."""
        self._departed[other] = incarnation
        if self.hears.get(other) == incarnation:
            del self.hears[other]
            self.regroup()

    def receive(self, packet: Packet) -> None:
        sender = packet.sender
        if self._departed.get(sender) == packet.incarnation:
            return
        if packet.farewell is not None:
            self.dismiss(sender, packet.incarnation)
            return
        if not self.member.admits(packet):
            return
        self._expires[sender], self._their_views[sender] = self.clock() + packet.patience, packet.view
        changed = self.hears.get(sender) != packet.incarnation
        if changed:
            self.hears[sender] = packet.incarnation
            self._advertise(self._adverts[self.name].serial)
        if (packet.adverts and self._merge(packet.adverts)) or changed:
            self._change_view()
        if packet.view != self.view:
            return
        if packet.message is None or type(packet.message.body) is not Detour:
            self._deliver(packet)
            return
        self._deliver(replace(packet, message=None))  # for what it acknowledges on this hop
        if isinstance(onward := self._paths().followed(packet, packet.message.body), Packet):
            self._deliver(onward)
        else:
            self._send(onward, self.clock(), message=packet.message, best_effort=True)

    def note_swap(
        self, other: str, sent: Callable[[], Message], acknowledged: int, patience: float, now: float
    ) -> None:
        self._expires[other] = now + patience
        super().note_swap(other, sent, acknowledged, patience, now)

    def tick(self) -> None:
        now = self.clock()
        late = max(now - self.next_tick, 0)
        # While we were not listening, nobody could be heard.
        for other in self._expires:
            self._expires[other] = min(self._expires[other] + late, max(self._expires[other], now + self.patience))
        if silent := [other for other in self.hears if self._expires[other] < now]:
            for other in silent:
                del self.hears[other]
            self.regroup()
        elif late > self.patience and self.hears:
            self.regroup()  # the others have given us up, and what we were doing is out of date
        else:
            for other in self.hears:
                if self._their_views[other] != self.view:
                    self._send(other, now, adverts=tuple(self._adverts.values()))
        super().tick()
        for other in self._first_hops:  # however busy a detour is, the link itself must be tried
            self._send(other, now)

    def _paths(self) -> Detours:
        self._detours = self._detours or Detours(self.chart().graph, self.name, self.chart().links)
        return self._detours

    def _route(self, other: str, packet: Packet) -> None:
        hop = self._first_hops.get(other)
        if packet.message is None and (packet.adverts or not self._is_heard_by(other)):
            packet.introduction = self.member.introduction(other)
        if hop is None or packet.message is None:
            self._transmit_directly(other, packet)
        if hop is not None:
            self._send(hop, self.clock(), message=self._paths().wrapped(other, packet), best_effort=True)

    def _is_heard_by(self, other: str) -> bool:
        return other in self._adverts and (self.name, self.incarnation) in self._adverts[other].hears

    def _merge(self, adverts: Iterable[Advert]) -> bool:
        changed = False
        for advert in adverts:
            known = self._adverts.get(advert.area)
            if advert > known if known else len(self._adverts) < limits.AREAS:
                changed = True
                if advert.area == self.name:
                    self._outbid(advert)
                else:
                    self._adverts[advert.area] = advert
        return changed

    def _outbid(self, advert: Advert) -> None:
        self._advertise(advert.serial)
        self._outbids += 1
        if self._outbids == _OUTBIDS_OF_A_NAMESAKE:
            _log.error("Another node in this group is also called %s. No group forms until one stops.", self.name)

    def _advertise(self, above: int) -> None:
        hears = tuple(sorted(self.hears.items()))
        self._adverts[self.name] = Advert(self.name, above + 1, self.incarnation, hears, self.member.announced)

    def _digest(self) -> bytes:
        adverts = sorted((*advert[:4], *map(_plain, advert.borders)) for advert in self._adverts.values())
        return hashlib.sha256(repr(adverts).encode()).digest()[:8]

    def _change_view(self) -> None:
        self.view, self._chart, self._detours, self._first_hops = self._digest(), None, None, {}
        self._reset()
        now, adverts = self.clock(), tuple(self._adverts.values())
        for other in self.neighbours:
            self._send(other, now, adverts=adverts)
