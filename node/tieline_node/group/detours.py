"""Packets between two neighbours whose own link is down, carried by the areas on a shortest path between them.

Each hop is best effort. The two ends number, acknowledge and repeat their messages as they would on their link.
"""

from collections.abc import Collection
from itertools import permutations

from tieline.errors import LinkError
from tieline.exchange.messages import Message
from tieline.grid.area_graph import AreaGraph, Link, path_back, walk
from tieline_node.wire.packets import Detour, Packet


class Detours:
    """The paths around the broken links of one group, which all its members work out alike."""

    def __init__(self, graph: AreaGraph, name: str, links: Collection[Link]) -> None:
        self._name = name
        live = graph.live_neighbours(links)
        # By (sender, receiver), for the paths that this area is on.
        self._paths: dict[tuple[str, str], list[str]] = {}
        for sender, receiver in sorted(pair for link in graph.cut_links(name, links) for pair in permutations(link)):
            if name in (path := path_back(walk(live, receiver), sender)):
                self._paths[sender, receiver] = path
        # The neighbours that this area can reach only through others, each with the first of those.
        self.first_hops = {path[-1]: path[1] for path in self._paths.values() if path[0] == name}

    def wrapped(self, receiver: str, packet: Packet) -> Message:
        """One of this area's packets, as a message for the first hop."""
        numbers = packet.sequence, packet.acknowledged
        return Message(Detour(self._name, receiver, *numbers, packet.best_effort, packet.message))

    def followed(self, packet: Packet, detour: Detour) -> str | Packet:
        """For a packet that carries a detour: the next hop, or at the end of the path the packet that it holds."""
        path = self._paths.get((detour.sender, detour.receiver))
        if not path or path[0] == self._name or path[path.index(self._name) - 1] != packet.sender:
            raise LinkError(f"Area {packet.sender} passed on a message that has no path through it.")
        if path[-1] != self._name:
            return path[path.index(self._name) + 1]
        header = detour.sender, 0, packet.view, detour.acknowledged, packet.patience
        return Packet(*header, detour.sequence, detour.message, detour.best_effort)
