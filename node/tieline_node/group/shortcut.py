"""The prepared plan of a steady frame: a `PreparedStep`, whose numbers go straight into and out of fixed envelopes.

It changes nothing in the estimator or the endpoint until a frame is done. So it can give up at any moment, and the
general way then does the frame from the start, with the messages that have come so far. A report that has already
left is sent once more under the same number, and its receiver drops it as a repeat.
"""

from collections.abc import Generator
from functools import partial
from typing import Any, NamedTuple, Protocol

from tieline.estimates import Estimate
from tieline.estimators.prepared import PreparedStep
from tieline.exchange.group import Group
from tieline.exchange.messages import Message, quickly
from tieline.exchange.prepared_solve import Numbers
from tieline.measurements.meters import Frame
from tieline_node.group.endpoint import Endpoint
from tieline_node.wire.envelope import Envelopes
from tieline_node.wire.fixed_envelopes import FixedEnvelope


class Wire(Protocol):
    """The links, as far as they carry bytes."""

    envelopes: Envelopes

    def send(self, other: str, data: bytes) -> None:
        """Send an envelope with a message, or drop it."""


class Listen(NamedTuple):
    """Wait for a packet, at most until this time."""

    until: float


class _Link:
    """One edge of the tree, with the next message each way."""

    __slots__ = ("acknowledged", "incoming", "name", "outgoing", "patience", "received", "sent", "taken", "told")

    def __init__(self, name: str, outgoing: FixedEnvelope, incoming: FixedEnvelope) -> None:
        self.name, self.outgoing, self.incoming = name, outgoing, incoming
        self.sent = self.received = 0  # so far
        self.told = self.taken = b""
        self.acknowledged, self.patience = 0, 0.0  # by `taken`


class Shortcut:
    """Make it right after a frame that took the general way. Raises ValueError if that frame is no pattern.

    While it is open, offer it the bytes of each packet, and `close` it if a reliable message comes in any other.
    """

    def __init__(self, step: PreparedStep, group: Group, endpoint: Endpoint, wire: Wire) -> None:
        self.step, self._endpoint, self._wire = step, endpoint, wire
        links = {name: self._link(name, step.sent[name], step.received[name]) for name in group.separators}
        self._links = tuple(links.values())
        self._children = tuple(links[name] for name in group.children)
        self._parent = None if group.parent is None else links[group.parent]
        self._view = endpoint.view
        self.is_open = False

    def _link(self, name: str, sent: Numbers, received: Numbers) -> _Link:
        if (packets := self._endpoint.last_packets(name)) is None or packets[1].is_released:
            raise ValueError("there is no message to go by")
        encode = self._wire.envelopes.plainly
        return _Link(name, FixedEnvelope(packets[0], encode, sent), FixedEnvelope(packets[1], encode, received))

    def open(self) -> bool:
        """Expect the next frame's messages, unless some have come already."""
        for link in self._links:
            if (counters := self._endpoint.counters(link.name)) is None:
                return False
            link.sent, link.received = counters
        self.is_open = True
        return True

    def close(self) -> None:
        """Leave the messages that have come to the endpoint."""
        self.is_open = False
        for link in self._links:
            data, link.taken = link.taken, b""
            if data and self._endpoint.view == self._view:
                self._endpoint.receive(self._wire.envelopes.decode(data))

    def take(self, data: bytes, sender: str | None) -> tuple[str, float] | None:
        """Keep a packet if it is one that is due, and return its sender and its patience. A key may tell `sender`."""
        for link in self._links:
            if len(data) == len((envelope := link.incoming).data) and not link.taken and sender in (link.name, None):
                envelope.data[:] = data
                link.acknowledged, link.patience = envelope.unpack(link.received)
                if link.acknowledged >= 0:
                    link.taken = data
                    return link.name, link.patience
        return None

    def estimate(self, frame: Frame, now: float) -> Generator[Listen, Any, Estimate | None]:
        """One frame, or None if it has given up, and closed. It never waits so long that a loss would matter."""
        step, parent, endpoint = self.step, self._parent, self._endpoint
        listen = quickly(Listen, (now + endpoint.heartbeat,))
        goes_on = step.begin(frame)
        for child in self._children:
            while goes_on and not child.taken:
                yield listen
                goes_on = self.is_open and (bool(child.taken) or endpoint.clock() < listen.until)
        goes_on = goes_on and step.inwards()
        if goes_on and parent:
            self._send(parent)
            while goes_on and not parent.taken:
                yield listen
                goes_on = self.is_open and (bool(parent.taken) or endpoint.clock() < listen.until)
        if not (goes_on and step.outwards()):
            step.abandon()
            self.close()
            return None
        for child in self._children:
            self._send(child)
        now = endpoint.clock()
        for link in self._links:
            endpoint.note_swap(link.name, partial(self._message, link.told), link.acknowledged, link.patience, now)
            link.sent += 1
            link.received += 1
            link.taken = b""
        return step.estimate()

    def _send(self, link: _Link) -> None:
        link.outgoing.pack(link.sent, link.received + bool(link.taken), self._endpoint.patience)
        link.told = link.outgoing.data.tobytes()
        self._wire.send(link.name, link.told)

    def _message(self, data: bytes) -> Message:
        message = self._wire.envelopes.decode(data).message
        assert message is not None
        return message
