"""ZeroMQ sockets with our limits, heartbeats, encryption and allow-lists."""

import logging
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from typing import Self

import zmq
from zmq.utils import z85

from tieline.errors import InputError
from tieline_node.addresses import Name, host_name
from tieline_node.health.logs import is_logged
from tieline_node.keys import KeyPair

Socket = zmq.Socket[bytes]
_ZAP = "inproc://zeromq.zap.01"
# Longer than any linger, and shorter than a look-up that gets no answer.
_CLOSING_SECONDS = 1.5
_OPTIONS = {
    zmq.LINGER: 0,
    zmq.MAXMSGSIZE: 4096,  # enough for a handshake; sockets that receive more say so
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 30,
    zmq.TCP_KEEPALIVE_INTVL: 10,
    zmq.CONNECT_TIMEOUT: 2000,
    zmq.RECONNECT_IVL: 50,
    zmq.HANDSHAKE_IVL: 10000,
}
# A peer that vanishes without closing is noticed, and its name is then looked up again. This is for sockets that only
# send: libzmq 4.3.5 aborts the process if a heartbeat times out while the socket's receive queue is full.
_HEARTBEATS = {zmq.HEARTBEAT_IVL: 1000, zmq.HEARTBEAT_TIMEOUT: 3000}
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH
_log = logging.getLogger(__name__)


class Sockets:
    """A ZeroMQ context and all its sockets. With a key they are encrypted, and a bound one admits listed keys only."""

    def __init__(self, key: KeyPair | None) -> None:
        self.key = key
        self.refused_handshakes = 0
        self._context = zmq.Context()
        self._by_name: dict[str, zmq.Context[Socket]] = {}
        self._names: dict[str, Name] = {}
        self._monitors: dict[Socket, Socket] = {}
        self._numbers = count()
        self._allowed: dict[bytes, dict[bytes, bytes]] = {}
        self._domains: dict[Socket, bytes] = {}
        self._addresses: dict[bytes, str] = {}
        self._open: list[Socket] = []
        self._doorman: threading.Thread | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for socket in self._open:
            self._stop_watching(socket)
            socket.close()
        deadline = time.monotonic() + _CLOSING_SECONDS
        closers = [threading.Thread(target=context.term, daemon=True) for context in self._by_name.values()]
        for closer in closers:
            closer.start()
        self._context.term()
        for closer in closers:
            closer.join(max(deadline - time.monotonic(), 0))

    def bound(self, kind: int, address: str, allowed: Mapping[str, str], options: Mapping[int, int]) -> Socket:
        """A socket that listens. A message's User-Id is its sender's public key."""
        socket = self._new(self._context, kind, address, options)
        if self.key:
            domain = b"%d" % len(self._allowed)
            self._domains[socket], self._addresses[domain] = domain, address
            socket.curve_server, socket.curve_secretkey, socket.zap_domain = True, self.key.secret.encode(), domain
            self.allow(socket, allowed)
            if self._doorman is None:
                # Bound before anything listens: without a handler, CURVE admits every key.
                door = self._context.socket(zmq.REP)
                door.bind(_ZAP)
                self._doorman = threading.Thread(target=self._admit, args=(door,), daemon=True)
                self._doorman.start()
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise InputError(f"Cannot listen on {address}: {error.strerror}. Change it in node.json.") from None
        return socket

    def allow(self, socket: Socket, allowed: Mapping[str, str]) -> None:
        """Replace the keys that a bound socket admits. Connections that exist stay."""
        if self.key:
            self._allowed[self._domains[socket]] = {z85.decode(key.encode()): key.encode() for key in allowed.values()}

    def connected(
        self, kind: int, address: str, server_key: str | None, options: Mapping[int, int], *, watched: bool = False
    ) -> Socket:
        """A socket that connects, and connects again, to the holder of a key. If `watched`, see `was_refused`.

        ZeroMQ looks a name up in the thread that moves all of a context's messages, and for a host that is gone that
        can take seconds. So each name has a context of its own.
        """
        if name := host_name(address):
            if address not in self._by_name:
                self._by_name[address], self._names[address] = zmq.Context(), Name(name)
            options = {zmq.IPV6: self._names[address].needs_ipv6(), **options}
        socket = self._new(self._by_name.get(address, self._context), kind, address, options)
        if self.key:
            assert server_key is not None
            socket.curve_serverkey = server_key.encode()
            socket.curve_publickey, socket.curve_secretkey = self.key.public.encode(), self.key.secret.encode()
        if watched:
            self._monitors[socket] = socket.get_monitor_socket(_REFUSALS, f"inproc://refusals-{next(self._numbers)}")
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            raise InputError(
                f"Cannot connect to {address}: {error.strerror}. An address looks like tcp://host:15601."
            ) from None
        return socket

    def was_refused(self, socket: Socket) -> bool:
        """Whether the other side has turned a watched socket away. ZeroMQ never tries again with that one."""
        return bool(self._monitors[socket].poll(0))

    def close(self, socket: Socket) -> None:
        """Close one socket early, and drop what it has not sent."""
        self._open.remove(socket)
        self._stop_watching(socket)
        socket.close(0)

    def _stop_watching(self, socket: Socket) -> None:
        if (monitor := self._monitors.pop(socket, None)) is not None:
            if not socket.closed:
                socket.disable_monitor()
            monitor.close(0)

    def _new(self, context: zmq.Context[Socket], kind: int, address: str, options: Mapping[int, int]) -> Socket:
        socket = context.socket(kind)
        self._open.append(socket)
        usual = _OPTIONS | _HEARTBEATS if kind == zmq.PUSH else _OPTIONS
        for option, value in [*usual.items(), (zmq.IPV6, int("[" in address)), *options.items()]:
            socket.setsockopt(option, value)
        return socket

    def _admit(self, door: Socket) -> None:
        """Answer ZAP requests until the context ends. pyzmq's authenticator would bring asyncio into every start."""
        with door, suppress(zmq.ContextTerminated):
            door.linger = 0
            while True:
                version, request, domain, peer, _, mechanism, *credentials = door.recv_multipart()
                key = credentials[0] if mechanism == b"CURVE" else b""
                if (user := self._allowed[domain].get(key)) is None:
                    self._refuse(peer.decode(), self._addresses[domain], key)
                door.send_multipart([version, request, b"200" if user else b"400", b"", user or b"", b""])

    def _refuse(self, peer: str, address: str, key: bytes) -> None:
        self.refused_handshakes += 1
        if is_logged(self.refused_handshakes):
            text = "Refused a connection from %s to %s, as its key is not listed. "
            text += "See `tieline-node peer` or `tieline keys trust`."
            _log.warning(text, peer, address, extra={"fields": {"key": z85.encode(key).decode()}})
