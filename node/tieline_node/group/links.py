"""A node's ZeroMQ links to its neighbours. They carry packets, check them, and promise nothing."""

import hashlib
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress

import zmq

from tieline.errors import LinkError
from tieline_node.bundle.folder import Bundle, Contact
from tieline_node.group.endpoint import BEST_EFFORT_SECONDS
from tieline_node.group.twins import Twins
from tieline_node.health.logs import is_logged
from tieline_node.sockets import Socket, Sockets
from tieline_node.wire import envelope
from tieline_node.wire.envelope import RefusedError
from tieline_node.wire.layouts import SOONEST
from tieline_node.wire.packets import Packet

# ZeroMQ does not try again after a neighbour has refused our key, so a link that stays down gets a new socket.
# It gets one sooner when that neighbour is heard from, which may just have been given our card.
_RENEW_SECONDS, _HURRIED_SECONDS = 5, 0.3
_SOONEST_IN_REPLAY = 128  # a short one would be over before a layout had paid for itself
_DONTWAIT, _RCVTIMEO = int(zmq.DONTWAIT), int(zmq.RCVTIMEO)
_OUTBOUND: dict[int, int] = {zmq.IMMEDIATE: 1, zmq.SNDHWM: 1000, zmq.LINGER: 1000}
# Given a packet's bytes and the area whose key they came with, it may keep them. It then names sender and patience.
Taker = Callable[[bytes, str | None], tuple[str, float] | None]
_log = logging.getLogger(__name__)


def _plan_on_links(bundle: Bundle) -> bytes:
    if bundle.own:
        return envelope.OPERATORS_PLAN
    return hashlib.sha256(bundle.plan_id + b"%.9e" % bundle.period).digest()[:8] if bundle.period else bundle.plan_id


def _twin_text(sender: str, frame: zmq.Frame, kept: Contact) -> str:
    where = ""
    with suppress(zmq.ZMQError):  # only TCP knows it
        where = f", on host {frame.get('Peer-Address')!s},"
    return f"a second node{where} also calls itself area {sender}. The one at {kept.address} is kept: stop the other"


class Links:
    """One bound PULL socket for all that comes in, and one PUSH per neighbour, which queues nothing when down."""

    def __init__(self, sockets: Sockets, bundle: Bundle) -> None:
        config = bundle.config
        self._sockets, self._config = sockets, config
        self._is_split = bundle.own is None  # and so may have released neighbours
        graph = bundle.area.graph if self._is_split else None
        self.envelopes = envelope.Envelopes(
            _plan_on_links(bundle), graph, SOONEST if config.live else _SOONEST_IN_REPLAY
        )
        self._largest = int(config.max_message_mb * 2**20)
        self.contacts = bundle.contacts()
        self._holders = self._by_key()
        self.inbound = sockets.bound(zmq.PULL, config.listen, self._keys(), {zmq.MAXMSGSIZE: self._largest})
        self._outbound = {other: self._connected(other) for other in self.contacts}
        self._twins = Twins(bundle.area.name) if config.live else None
        self._is_released: dict[str, bool] = {}  # by each neighbour's last packet
        self._renew_at: dict[str, float] = {}  # for the links that are down
        self._hurried: set[str] = set()  # those that were renewed early in their present outage
        self._reported: set[str] = set()  # the neighbours whose present outage is in the log
        # In milliseconds. Overshooting by half a heartbeat does no harm.
        self._wait, self._usual_wait = -1, math.ceil(50 * min(config.link_timeout, 1))
        self.bytes_sent = self.bytes_received = self.payload_bytes = 0
        self.refused: Counter[str] = Counter()
        self.complaints: dict[str, str] = {}  # why a neighbour's last bad envelope was refused

    def take_contacts(self, contacts: Mapping[str, Contact]) -> None:
        """Link with these neighbours from now on. What comes from any other, or with an earlier key, is dropped."""
        before, self.contacts = self.contacts, dict(contacts)
        self._holders = self._by_key()
        self._sockets.allow(self.inbound, self._keys())
        for other in before:
            if contacts.get(other) != before[other]:
                self._sockets.close(self._outbound.pop(other))
                self._end_outage(other)
        self._outbound |= {other: self._connected(other) for other in contacts if other not in self._outbound}

    def transmit(self, other: str, packet: Packet) -> None:
        """Send a packet, or drop it if the link is down or full."""
        to_released = self._is_split and self._is_released.get(other, True)
        data = self.envelopes.encode(other, packet, to_released=to_released)
        self.send(other, data, is_payload=packet.message is not None)

    def send(self, other: str, data: bytes, *, is_payload: bool = True) -> None:
        """`transmit`, for a packet that is encoded."""
        if len(data) + 64 > self._largest:
            raise LinkError(f"A message of {len(data) / 2**20:.2f} MB is too large. Raise max_message_mb in all areas.")
        try:
            self._outbound[other].send(data, _DONTWAIT)
        except zmq.Again:
            now = time.monotonic()
            if now > self._renew_at.setdefault(other, now + _RENEW_SECONDS):
                self._renew(other, now)
            return
        if other in self._renew_at:
            self._end_outage(other)
        self.bytes_sent += len(data)
        if is_payload:
            self.payload_bytes += len(data)

    def receive(self, seconds: float, take: Taker | None = None) -> Packet | None:
        """The next packet, after about `seconds` at most.

        None if there is none yet, if `take` has kept it, or if it is bad, which is counted.
        """
        # Setting the socket's timeout is slow, so only two are used.
        wait = 0 if seconds <= 0 else 1 if seconds <= 2 * BEST_EFFORT_SECONDS else self._usual_wait
        if wait not in (0, self._wait):
            self.inbound.set(_RCVTIMEO, wait)
            self._wait = wait
        try:
            frame = self.inbound.recv(0 if wait else _DONTWAIT, copy=False)
        except zmq.Again:
            return None
        data, key = frame.bytes, frame.get("User-Id") if self._sockets.key else None
        self.bytes_received += len(data)
        if take and (taken := take(data, None if key is None else self._holders.get(key, ""))):
            if self._twins:
                self._twins.hear(*taken, time.monotonic())
            return None
        return self._decoded(data, key, frame)

    def _decoded(self, data: bytes, key: object, frame: zmq.Frame) -> Packet | None:
        try:
            packet = self.envelopes.decode(data)
            sender = packet.sender
            contact = self.contacts.get(sender)
            if contact is None or (key is not None and key != contact.key):
                raise RefusedError("sender", "it names a sender that is no neighbour, or does not hold that one's key")
            if self._twins and not self._twins.keeps(packet, now := time.monotonic()):
                if self._twins.lives_on(packet, now):
                    raise RefusedError("twin", _twin_text(sender, frame, contact), sender)
                return None
        except RefusedError as error:
            self._refuse(error)
            return None
        self._is_released[sender] = packet.is_released
        if sender in self._renew_at and sender not in self._hurried:
            self._hurried.add(sender)
            self._renew_at[sender] = min(self._renew_at[sender], time.monotonic() + _HURRIED_SECONDS)
        return packet

    def _keys(self) -> dict[str, str]:
        return {other: contact.key for other, contact in self.contacts.items() if contact.key}

    def _by_key(self) -> dict[object, str]:
        return {key: other for other, key in self._keys().items()}

    def _end_outage(self, other: str) -> None:
        self._renew_at.pop(other, None)
        self._hurried.discard(other)
        self._reported.discard(other)

    def _refuse(self, error: RefusedError) -> None:
        self.refused[error.reason] += 1
        known = error.sender in self._outbound
        if known:
            self.complaints[error.sender] = str(error)
        if is_logged(self.refused[error.reason]):
            fields = {"reason": error.reason, "sender": error.sender if known else None}
            _log.warning("Dropped a message: %s.", error, extra={"fields": fields})

    def _renew(self, other: str, now: float) -> None:
        self._sockets.close(self._outbound[other])
        self._outbound[other], self._renew_at[other] = self._connected(other), now + _RENEW_SECONDS
        if self._config.live and other not in self._reported:
            self._reported.add(other)
            cure = "If it is running, check that address, and that each of you trusts the other's present key."
            _log.warning("No connection to area %s at %s. %s", other, self.contacts[other].address, cure)

    def _connected(self, other: str) -> Socket:
        return self._sockets.connected(zmq.PUSH, *self.contacts[other], _OUTBOUND)
