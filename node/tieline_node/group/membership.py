"""Links whose group changes: who is alive, on which all members come to agree without a leader.

Each area advertises the neighbours that it hears, and all adverts are flooded. A link works if its two ends hear
each other. The digest of all the adverts that an area holds is its view. Adverts only ever give way to greater
ones, so connected areas converge on one view, and no view comes twice. Messages count only within the view in which
they were sent: areas that complete a sweep together therefore agree on the links, and so on the tree.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import replace

from tieline.grid.area_graph import AreaGraph, Link, walk
from tieline_node.group.detours import Detours
from tieline_node.group.endpoint import Endpoint
from tieline_node.wire.packets import Advert, Detour, Packet


class GroupEndpoint(Endpoint):
    """An endpoint whose `view` changes when areas or links fail or return. Each change empties all channels."""

    def __init__(
        self,
        name: str,
        graph: AreaGraph,
        incarnation: int,
        transmit: Callable[[str, Packet], object],
        clock: Callable[[], float],
        timeout: float = 1.0,
    ) -> None:
        super().__init__(name, graph.neighbours[name], incarnation, self._route, clock, timeout)
        self._graph, self._transmit_directly = graph, transmit
        self._detours: Detours | None = None
        self._first_hops: dict[str, str] = {}
        self._adverts = {name: Advert(name, 0, incarnation, ())}
        self.hears: dict[str, int] = {}
        self._expires: dict[str, float] = {}
        self._departed: dict[str, int] = {}
        self._their_views: dict[str, bytes] = {}
        self.view = self._digest()

    def links(self) -> frozenset[Link]:
        """The working links of this area's group."""
        hearing = {
            (advert.area, other)
            for advert in self._adverts.values()
            for other, incarnation in advert.hears
            if other in self._adverts and self._adverts[other].incarnation == incarnation
        }
        links = {frozenset(pair) for pair in hearing if pair[::-1] in hearing}
        group = walk(self._graph.live_neighbours(links), self.name)
        return frozenset(link for link in links if link <= group.keys())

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
        self._detours = self._detours or Detours(self._graph, self.name, self.links())
        return self._detours

    def _route(self, other: str, packet: Packet) -> None:
        hop = self._first_hops.get(other)
        if hop is None or packet.message is None:
            self._transmit_directly(other, packet)
        if hop is not None:
            self._send(hop, self.clock(), message=self._paths().wrapped(other, packet), best_effort=True)

    def _merge(self, adverts: Iterable[Advert]) -> bool:
        changed = False
        for advert in adverts:
            if advert.area not in self._adverts or advert > self._adverts[advert.area]:
                changed = True
                if advert.area == self.name:
                    self._advertise(advert.serial)  # it is from our last life, and must be outbid
                else:
                    self._adverts[advert.area] = advert
        return changed

    def _advertise(self, above: int) -> None:
        self._adverts[self.name] = Advert(self.name, above + 1, self.incarnation, tuple(sorted(self.hears.items())))

    def _digest(self) -> bytes:
        return hashlib.sha256(repr(sorted(map(tuple, self._adverts.values()))).encode()).digest()[:8]

    def _change_view(self) -> None:
        self.view, self._detours, self._first_hops = self._digest(), None, {}
        self._reset()
        now, adverts = self.clock(), tuple(self._adverts.values())
        for other in self.neighbours:
            self._send(other, now, adverts=adverts)
