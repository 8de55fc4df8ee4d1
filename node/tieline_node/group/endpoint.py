"""An area's end of its links, without I/O. It turns packets that may be lost, late, repeated or reordered into
messages that arrive once and in order.

Every packet acknowledges what its sender has received, so a busy link carries nothing extra, and an idle one
carries heartbeats. A message is sent again when the neighbour is heard from and still lacks it. A neighbour that
is merely computing is therefore never flooded.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from tieline.errors import LinkError
from tieline.exchange.messages import Exchange, Inbox, Message
from tieline_node.wire.declared import is_finite
from tieline_node.wire.packets import Advert, Packet

WINDOW = 1024  # the most messages that wait at either end of a link
BEST_EFFORT_SECONDS = 1e-3  # the longest that a best-effort step listens
_HEARTBEATS = 10  # per timeout
_LONGEST_BACKOFF = 32


@dataclass(slots=True)
class _Channel:
    """The messages to and from one neighbour, within one view."""

    sent: int = 0
    # A message that went another way is made only if it has to be sent again.
    unacknowledged: deque[tuple[float, Message | Callable[[], Message]]] = field(default_factory=deque)
    resent_at: float = 0.0
    backoff: int = 1
    received: int = 0
    ready: deque[Message] = field(default_factory=deque)
    early: dict[int, Message] = field(default_factory=dict)
    best_effort_sent: int = 0
    best_effort_seen: int = -1
    newest: Message | None = None
    last_sent: Message | None = None
    last_received: Packet | None = None

    def confirm(self, acknowledged: int) -> None:
        waiting = self.unacknowledged
        while self.sent - len(waiting) < acknowledged <= self.sent:
            waiting.popleft()
            self.backoff = 1


class Endpoint:
    """The links of a group that never changes. `transmit` takes a packet for a neighbour, and may lose it.

    The driver passes on what arrives to `receive`, and calls `tick` at `next_tick`.
    """

    def __init__(
        self,
        name: str,
        neighbours: Iterable[str],
        incarnation: int,
        transmit: Callable[[str, Packet], object],
        clock: Callable[[], float],
        timeout: float = 1.0,
    ) -> None:
        self.name, self.neighbours, self.incarnation = name, tuple(neighbours), incarnation
        self.clock, self.patience, self.view = clock, timeout, b""
        self.heartbeat, self.next_tick = timeout / _HEARTBEATS, clock()
        self.resent = 0
        self.ended: dict[str, str] = {}  # the neighbours that will send no more, each with its reason if it failed
        self._transmit, self._posted_at = transmit, 0.0
        self._sent_at = dict.fromkeys(self.neighbours, -math.inf)
        self._partners: dict[str, int] = {}
        self._reset()

    def post(self, step: Exchange) -> None:
        """Send a step's messages."""
        self._posted_at = now = self.clock()
        for other, message in step.send.items():
            channel = self._channels[other]
            if step.best_effort:
                self._send(other, now, channel.best_effort_sent, message, best_effort=True)
                channel.best_effort_sent += 1
            else:
                channel.unacknowledged.append((now, message))
                self._send(other, now, channel.sent, message)
                channel.sent += 1
                channel.last_sent = message

    def take(self, step: Exchange) -> Inbox | None:
        """The inbox of the step that was last posted, or None if it has to wait."""
        channels = self._channels
        if step.until is not None:
            inbox = {other: channels[other].ready.popleft() for other in step.expect if channels[other].ready}
            return inbox if inbox or self.clock() >= step.until else None
        if not step.best_effort:
            return None if self.awaited(step) else {other: channels[other].ready.popleft() for other in step.expect}
        inbox = {other: newest for other in step.expect if (newest := channels[other].newest)}
        if len(inbox) < len(step.expect) and self.clock() < self._posted_at + BEST_EFFORT_SECONDS:
            return None
        for other in inbox:
            channels[other].newest = None
        return inbox

    def awaited(self, step: Exchange) -> list[str]:
        """The neighbours that hold a reliable step up."""
        channels = self._channels
        silent = [other for other in step.expect if not channels[other].ready]
        return silent or [other for other in step.send if len(channels[other].unacknowledged) >= WINDOW]

    def wake_at(self, step: Exchange) -> float:
        """When to look at a waiting step again, if no packet comes before."""
        until = self._posted_at + BEST_EFFORT_SECONDS if step.best_effort else step.until
        return self.next_tick if until is None else min(self.next_tick, until)

    def unconfirmed(self) -> list[str]:
        """The running neighbours that may still lack one of our messages."""
        return [name for name, channel in self._channels.items() if channel.unacknowledged and name not in self.ended]

    def receive(self, packet: Packet) -> None:
        """Take in a packet from a neighbour. Raises `LinkError` if it turns out that we sent it nonsense."""
        sender = packet.sender
        if packet.acknowledged > self._channels[sender].sent:
            return  # it belongs to an earlier run of ours
        if packet.message or packet.acknowledged:
            self._partners.setdefault(sender, packet.incarnation)
        if sender not in self._partners:
            # Its heartbeat shows that it is there and lacks our first message, which may have been lost like its own.
            self._deliver(packet)
            return
        if packet.incarnation != self._partners[sender]:
            self.ended.setdefault(sender, f"Area {sender} was restarted in the middle of the run.")
            return
        if packet.farewell is not None:
            self.ended[sender] = packet.farewell
        self._deliver(packet)

    def tick(self) -> None:
        """Send the heartbeats that are due."""
        now = self.clock()
        self.next_tick = now + self.heartbeat
        for other in self.neighbours:
            if now - self._sent_at[other] > self.heartbeat / 2:
                self._send(other, now)

    def last_packets(self, other: str) -> tuple[Packet, Packet] | None:
        """Those with the last reliable message to a neighbour and from it, unless one from it waits."""
        channel = self._channels[other]
        if channel.last_sent is None or channel.last_received is None or self.counters(other) is None:
            return None
        return Packet(
            self.name, self.incarnation, self.view, 0, self.patience, 0, channel.last_sent
        ), channel.last_received

    def counters(self, other: str) -> tuple[int, int] | None:
        """The reliable messages that have gone to a neighbour and come from it, unless one from it waits."""
        channel = self._channels[other]
        return None if channel.ready or channel.early else (channel.sent, channel.received)

    def note_swap(
        self, other: str, sent: Callable[[], Message], acknowledged: int, patience: float, now: float
    ) -> None:
        """The next message to a neighbour and the next from it have passed by another way."""
        channel = self._channels[other]
        channel.unacknowledged.append((now, sent))
        channel.sent += 1
        channel.received += 1
        channel.confirm(acknowledged)
        self._sent_at[other] = now

    def acknowledge(self) -> None:
        """Tell all neighbours now what has arrived."""
        for other in self.neighbours:
            self._send(other, self.clock())

    def leave(self, reason: str) -> None:
        """Tell all neighbours that we stop."""
        for other in self.neighbours:
            self._send(other, self.clock(), farewell=reason)

    def _link_with(self, neighbours: Iterable[str]) -> None:
        self.neighbours = tuple(neighbours)
        self._sent_at = dict.fromkeys(self.neighbours, -math.inf)

    def _reset(self) -> None:
        self._channels = {other: _Channel() for other in self.neighbours}

    def _send(
        self,
        other: str,
        now: float,
        sequence: int = 0,
        message: Message | None = None,
        *,
        best_effort: bool = False,
        adverts: tuple[Advert, ...] = (),
        farewell: str | None = None,
    ) -> None:
        self._sent_at[other] = now
        header = (self.name, self.incarnation, self.view, self._channels[other].received, self.patience)
        self._transmit(other, Packet(*header, sequence, message, best_effort, adverts, farewell))

    def _deliver(self, packet: Packet) -> None:
        channel, message, sequence = self._channels[packet.sender], packet.message, packet.sequence
        if message is not None:
            if packet.best_effort:
                if sequence > channel.best_effort_seen:
                    channel.best_effort_seen, channel.newest = sequence, message
            elif 0 <= sequence - channel.received < WINDOW - len(channel.ready):
                channel.early[sequence], channel.last_received = message, packet
                while channel.received in channel.early:
                    channel.ready.append(channel.early.pop(channel.received))
                    channel.received += 1
        channel.confirm(packet.acknowledged)
        if waiting := channel.unacknowledged:
            now = self.clock()
            if now - max(waiting[0][0], channel.resent_at) > self.heartbeat * channel.backoff:
                self._resend(packet.sender, channel, now)

    def _resend(self, other: str, channel: _Channel, now: float) -> None:
        channel.resent_at, channel.backoff = now, min(2 * channel.backoff, _LONGEST_BACKOFF)
        for sequence, (_, kept) in enumerate(channel.unacknowledged, channel.sent - len(channel.unacknowledged)):
            message = kept() if callable(kept) else kept
            # The receiver drops such a message, so sending it again would never end.
            if not is_finite(message):
                kind = type(message.body).__name__
                raise LinkError(f"Area {self.name} computed a {kind} message that is not finite.")
            self._send(other, now, sequence, message)
            self.resent += 1
