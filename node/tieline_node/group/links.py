"""A node's ZeroMQ links to its neighbours. They carry packets, check them, and promise nothing."""

import hashlib
import logging
import math
import time
from collections import Counter

import zmq

from tieline.errors import LinkError
from tieline_node.bundle.folder import Bundle
from tieline_node.feeds.slots import Slots
from tieline_node.group.endpoint import BEST_EFFORT_SECONDS
from tieline_node.health.logs import is_logged
from tieline_node.sockets import Socket, Sockets
from tieline_node.wire import envelope
from tieline_node.wire.envelope import RefusedError
from tieline_node.wire.packets import Packet

# ZeroMQ does not try again after a neighbour has refused our key, so a link that stays down gets a new socket.
_RENEW_SECONDS = 5
_DONTWAIT, _RCVTIMEO = int(zmq.DONTWAIT), int(zmq.RCVTIMEO)
_OUTBOUND: dict[int, int] = {zmq.IMMEDIATE: 1, zmq.SNDHWM: 1000, zmq.LINGER: 1000}
_log = logging.getLogger(__name__)


class Links:
    """One bound PULL socket for all that comes in, and one PUSH per neighbour, which queues nothing when down."""

    def __init__(self, sockets: Sockets, bundle: Bundle) -> None:
        area, config = bundle.area, bundle.config
        self._sockets, self._config, self._plan_id, self._graph = sockets, config, bundle.plan_id, area.graph
        if config.live and config.feeds:
            self._plan_id = hashlib.sha256(bundle.plan_id + b"%.9e" % Slots(config.feeds.period).period).digest()[:8]
        self._keys = {other: config.public_keys[other] for other in area.neighbours} if sockets.key else {}
        self._largest = int(config.max_message_mb * 2**20)
        self.inbound = sockets.bound(zmq.PULL, config.listen, self._keys, {zmq.MAXMSGSIZE: self._largest})
        self._outbound = {other: self._connected(other) for other in area.neighbours}
        self._is_released: dict[str, bool] = {}  # by each neighbour's last packet
        self._down_since: dict[str, float] = {}
        self._reported: set[str] = set()  # the neighbours whose present outage is in the log
        # In milliseconds. Overshooting by half a heartbeat does no harm.
        self._wait, self._usual_wait = -1, math.ceil(50 * min(config.link_timeout, 1))
        self.bytes_sent = self.bytes_received = self.payload_bytes = 0
        self.refused: Counter[str] = Counter()
        self.complaints: dict[str, str] = {}  # why a neighbour's last bad envelope was refused

    def transmit(self, other: str, packet: Packet) -> None:
        """Send a packet, or drop it if the link is down or full."""
        data = envelope.encode(packet, self._plan_id, self._graph.names, to_released=self._is_released.get(other, True))
        if len(data) + 64 > self._largest:
            raise LinkError(f"A message of {len(data) / 2**20:.2f} MB is too large. Raise max_message_mb in all areas.")
        try:
            self._outbound[other].send(data, _DONTWAIT)
        except zmq.Again:
            now = time.monotonic()
            if now - self._down_since.setdefault(other, now) > _RENEW_SECONDS:
                self._renew(other, now)
            return
        if self._down_since.pop(other, None):
            self._reported.discard(other)
        self.bytes_sent += len(data)
        if packet.message is not None:
            self.payload_bytes += len(data)

    def receive(self, seconds: float) -> Packet | None:
        """The next packet, after about `seconds` at most. None if there is none yet, or a bad one, which is counted."""
        # Setting the socket's timeout is slow, so only two are used.
        wait = 0 if seconds <= 0 else 1 if seconds <= 2 * BEST_EFFORT_SECONDS else self._usual_wait
        if wait not in (0, self._wait):
            self.inbound.set(_RCVTIMEO, wait)
            self._wait = wait
        try:
            frame = self.inbound.recv(0 if wait else _DONTWAIT, copy=False)
        except zmq.Again:
            return None
        self.bytes_received += len(frame)
        try:
            packet = envelope.decode(frame.bytes, self._plan_id, self._graph)
            sender = packet.sender
            if sender not in self._outbound or (self._keys and frame.get("User-Id") != self._keys[sender]):
                raise RefusedError("sender", "it names a sender that is no neighbour, or does not hold that one's key")
        except RefusedError as error:
            self._refuse(error)
            return None
        self._is_released[sender] = packet.is_released
        return packet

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
        self._outbound[other], self._down_since[other] = self._connected(other), now
        if self._config.live and other not in self._reported:
            self._reported.add(other)
            cure = "If it is running, check that address, and that each of you trusts the other's present key."
            _log.warning("No connection to area %s at %s. %s", other, self._config.neighbours[other], cure)

    def _connected(self, other: str) -> Socket:
        return self._sockets.connected(zmq.PUSH, self._config.neighbours[other], self._keys.get(other), _OUTBOUND)
