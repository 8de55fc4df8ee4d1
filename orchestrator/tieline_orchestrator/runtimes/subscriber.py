"""Receiving what live nodes publish."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

import zmq

from tieline.errors import InputError, listed
from tieline_node.bundle.folder import Bundle
from tieline_node.keys import COLLECTOR_KEY_FILE, KeyPair
from tieline_node.output.publication import Publication
from tieline_node.sockets import Socket, Sockets
from tieline_node.wire.codec import check_fit

# Even an idle node sends every two seconds. One that does not may have moved, or refused our key, after which ZeroMQ
# does not try again. So it gets a new socket.
_RENEW_SECONDS = 6
_QUEUE = 256


class Subscriber:
    """The publications of an operator, or of areas of a split. It needs no area's secret key. Use it in one thread.

    `addresses` replace those in the areas' node.json. The key is by default the collector.key beside a split's
    bundles, or in an operator's.
    Nodes may come and go. What is published while we are not connected, or too slow, is only in their stores.
    """

    def __init__(
        self, bundles: Sequence[Bundle], addresses: Mapping[str, str] | None = None, key_file: Path | None = None
    ) -> None:
        self._bundles = {bundle.area.name: bundle for bundle in bundles}
        if unknown := [name for name in addresses or () if name not in self._bundles]:
            raise InputError(f"There is no area {listed(unknown)}. The areas are {listed(list(self._bundles))}.")
        self.addresses: dict[str, str] = {}
        for name, bundle in self._bundles.items():
            if (address := (addresses or {}).get(name, bundle.config.publish)) is None:
                raise InputError(f"{bundle.folder}: this node publishes nothing. Make the bundle with --live.")
            if bundle.config.encrypt and name not in bundle.config.public_keys:
                raise InputError(f"{bundle.folder}: node.json has no public key for area {name}.")
            self.addresses[name] = address.replace("//*:", "//127.0.0.1:").replace("//0.0.0.0:", "//127.0.0.1:")
        encrypted = any(bundle.config.encrypt for bundle in bundles)
        home = bundles[0].folder if bundles[0].own else bundles[0].folder.parent
        self._key = KeyPair.read(key_file or home / COLLECTOR_KEY_FILE) if encrypted else None
        self.refused: Counter[str] = Counter()  # malformed publications, by area
        self._areas: dict[Socket, str] = {}
        self._heard: dict[Socket, float] = {}
        self._poller = zmq.Poller()
        self._readable: deque[Socket] = deque()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._sockets = stack.enter_context(Sockets(self._key))
            for name in self._bundles:
                self._connect(name)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __iter__(self) -> Iterator[Publication]:
        while True:
            if publication := self.receive(1):
                yield publication

    def receive(self, timeout: float) -> Publication | None:
        """The next publication of any area, or None after `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while True:
            if not self._readable:
                left = min(max(deadline - time.monotonic(), 0), 1)
                self._readable.extend(socket for socket, _ in self._poller.poll(math.ceil(1000 * left)))
                self._renew()
            while self._readable:
                with suppress(zmq.Again):
                    if publication := self._read(self._readable.popleft()):
                        return publication
            if time.monotonic() >= deadline:
                return None

    def _read(self, socket: Socket) -> Publication | None:
        bundle = self._bundles[self._areas[socket]]
        if not (data := socket.recv(zmq.DONTWAIT)):
            return None
        try:
            publication = Publication.decoded(data)
            if (publication.area, publication.plan_id) != (bundle.area.name, bundle.plan_id):
                raise ValueError("it is of another area or plan")
            check_fit(publication.report.estimate, bundle.area)
        except ValueError:
            self.refused[bundle.area.name] += 1
            return None
        return publication

    def _connect(self, name: str) -> None:
        config = self._bundles[name].config
        options: dict[int, int] = {zmq.RCVHWM: _QUEUE, zmq.MAXMSGSIZE: int(config.max_message_mb * 2**20)}
        socket = self._sockets.connected(zmq.SUB, self.addresses[name], config.public_keys.get(name), options)
        socket.subscribe(b"")
        self._poller.register(socket, zmq.POLLIN)
        self._areas[socket], self._heard[socket] = name, time.monotonic()

    def _renew(self) -> None:
        now = time.monotonic()
        self._heard.update(dict.fromkeys(self._readable, now))
        for socket in [socket for socket, heard in self._heard.items() if now - heard > _RENEW_SECONDS]:
            self._poller.unregister(socket)
            self._sockets.close(socket)
            del self._heard[socket]
            self._connect(self._areas.pop(socket))
