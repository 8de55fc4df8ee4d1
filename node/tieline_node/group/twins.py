"""Telling a neighbour that has restarted from a second node under its name, and keeping to one of the two."""

from collections import defaultdict
from dataclasses import dataclass, field

from tieline_node.wire.packets import Packet

_REMEMBERED = 16  # incarnations of each neighbour


@dataclass(slots=True)
class _Heard:
    incarnation: int | None = None
    until: float = 0.0  # when it may be given up
    replaced: dict[int, float] = field(default_factory=dict)  # earlier incarnations, and when each gave way


class Twins:
    """A new incarnation takes over at once, as after a restart. One that gave way comes back only if it hears us.

    Our packets go to one address, so only one of two twins can. All neighbours therefore keep the same one.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._heard: defaultdict[str, _Heard] = defaultdict(_Heard)

    def keeps(self, packet: Packet, now: float) -> bool:
        """Whether a packet is from the node that counts under its sender's name."""
        heard = self._heard[packet.sender]
        if packet.incarnation != heard.incarnation:
            if packet.incarnation in heard.replaced and now < heard.until and not self._hears_us(packet):
                return False
            heard.replaced.pop(packet.incarnation, None)
            if heard.incarnation is not None:
                heard.replaced = dict([*heard.replaced.items(), (heard.incarnation, now)][-_REMEMBERED:])
            heard.incarnation = packet.incarnation
        heard.until = now + packet.patience if packet.farewell is None else now
        return True

    def hear(self, sender: str, patience: float, now: float) -> None:
        """`keeps`, for a packet that is known to be from that node."""
        self._heard[sender].until = now + patience

    def lives_on(self, packet: Packet, now: float) -> bool:
        """For a packet that is not kept: whether it is too late to be the last word of a node that has stopped."""
        return now > self._heard[packet.sender].replaced[packet.incarnation] + packet.patience

    def _hears_us(self, packet: Packet) -> bool:
        own = (one for one in packet.adverts if (one.area, one.incarnation) == (packet.sender, packet.incarnation))
        return any(other == self._name for advert in own for other, _ in advert.hears)
