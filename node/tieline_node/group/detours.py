"""Packets between two neighbours whose own link is down, carried by the areas on a shortest path between them.

Each hop is best effort. The two ends number, acknowledge and repeat their messages as they would on their link.
"""

from collections.abc import Collection
from itertools import permutations

import numpy as np

from tieline.errors import LinkError
from tieline.exchange.messages import Message
from tieline.grid.area_graph import AreaGraph, Link, path_back, walk
from tieline_node.wire.packets import Packet

_PREFIX, _HEADER = "detour:", "detour"
_HEARTBEAT, _RELIABLE, _BEST_EFFORT = range(3)


def is_carried(message: Message) -> bool:
    """Whether a message holds another pair's packet."""
    return message.kind.startswith(_PREFIX)


class Detours:
    """The paths around the broken links of one group, which all its members work out alike."""

    def __init__(self, graph: AreaGraph, name: str, links: Collection[Link]) -> None:
        self._names, self._name, live = graph.names, name, graph.live_neighbours(links)
        # By (sender, receiver), for the paths that this area is on.
        self._paths: dict[tuple[str, str], list[str]] = {}
        for sender, receiver in sorted(pair for link in graph.cut_links(name, links) for pair in permutations(link)):
            if name in (path := path_back(walk(live, receiver), sender)):
                self._paths[sender, receiver] = path
        # The neighbours that this area can reach only through others, each with the first of those.
        self.first_hops = {path[-1]: path[1] for path in self._paths.values() if path[0] == name}

    def wrapped(self, receiver: str, packet: Packet) -> Message:
        """One of this area's packets, as a message for the first hop."""
        inner = packet.message or Message("", {})
        form = _HEARTBEAT if packet.message is None else _BEST_EFFORT if packet.best_effort else _RELIABLE
        header = [*map(self._names.index, (self._name, receiver)), form, packet.sequence, packet.acknowledged]
        return Message(_PREFIX + inner.kind, {**inner.arrays, _HEADER: np.array(header, np.int64)}, inner.round)

    def followed(self, packet: Packet, message: Message) -> str | Packet:
        """For a packet with a carried message: the next hop, or at the end of the path the packet that it holds."""
        header = message.read(_HEADER, 5)
        path = None
        if header.dtype == np.int64 and header.min() >= 0 and header[:2].max() < len(self._names):
            path = self._paths.get((self._names[header[0]], self._names[header[1]]))
        if not path or path[0] == self._name or path[path.index(self._name) - 1] != packet.sender:
            raise LinkError(f"Area {packet.sender} passed on a message that has no path through it.")
        if path[-1] != self._name:
            return path[path.index(self._name) + 1]
        form, sequence, acknowledged = header[2:].tolist()
        arrays = {name: array for name, array in message.arrays.items() if name != _HEADER}
        inner = None if form == _HEARTBEAT else Message(message.kind.removeprefix(_PREFIX), arrays, message.round)
        return Packet(path[0], 0, packet.view, acknowledged, packet.patience, sequence, inner, form == _BEST_EFFORT)
