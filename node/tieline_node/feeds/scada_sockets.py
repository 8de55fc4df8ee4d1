"""The two ends of a node's SCADA input."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from time import monotonic

import zmq

from tieline_node.feeds.config import FeedsConfig
from tieline_node.feeds.counters import Counters
from tieline_node.feeds.held import Scan
from tieline_node.feeds.scada import LARGEST_SCAN, ScanReader, encode_scan
from tieline_node.sockets import Socket, Sockets

_log = logging.getLogger("tieline.feeds")
_QUEUE = 64
_RETRY_SECONDS = 0.5  # after the node has refused our key
_SECONDS_BETWEEN_WARNINGS = 10


class ScadaSender:
    """Sends scans to one node. `node_key` is that node's public key, and the key of `sockets` must be on its list."""

    def __init__(self, sockets: Sockets, address: str, node_key: str | None) -> None:
        self._sockets, self._address, self._node_key = sockets, address, node_key
        self._socket, self._connected_at = self._connected(), monotonic()

    def send(
        self,
        values: Mapping[str, float],
        time: datetime | None = None,
        stds: Mapping[str, float] | None = None,
        timeout: float = 0,
    ) -> bool:
        """Queue a scan, if the node is connected within `timeout` seconds. Nothing is kept for an absent one."""
        data, deadline = encode_scan(values, time, stds), monotonic() + timeout
        while True:
            if monotonic() > self._connected_at + _RETRY_SECONDS and self._sockets.was_refused(self._socket):
                self._sockets.close(self._socket)
                self._socket, self._connected_at = self._connected(), monotonic()
            left = deadline - monotonic() if timeout >= 0 else math.inf
            self._socket.sndtimeo = math.ceil(1000 * min(max(left, 0), _RETRY_SECONDS / 2))
            try:
                self._socket.send(data)
            except zmq.Again:
                if left <= _RETRY_SECONDS / 2:
                    return False
            else:
                return True

    def _connected(self) -> Socket:
        # The linger lets a last scan out when the sender closes right after it.
        options: dict[int, int] = {zmq.IMMEDIATE: 1, zmq.SNDHWM: _QUEUE, zmq.LINGER: 1000}
        return self._sockets.connected(zmq.PUSH, self._address, self._node_key, options, watched=True)


class ScadaInput:
    """The node's end. `keep` takes a checked scan and the Unix time, and says whether the scan was still fresh."""

    def __init__(
        self, config: FeedsConfig, reader: ScanReader, counters: Counters, keep: Callable[[Scan, float], bool]
    ) -> None:
        self._config, self._reader, self._counters, self._keep = config, reader, counters, keep
        self._warned: dict[str, float] = {}  # when, by the kind of fault

    def bind(self, sockets: Sockets, address: str, senders: Mapping[str, str]) -> Socket:
        """The socket to read, which admits these public keys."""
        options: dict[int, int] = {zmq.RCVHWM: _QUEUE, zmq.MAXMSGSIZE: LARGEST_SCAN}
        return sockets.bound(zmq.PULL, address, senders, options)

    async def run(self, socket: Socket) -> None:
        """Read scans until cancelled."""
        loop, woken, descriptor = asyncio.get_running_loop(), asyncio.Event(), socket.fileno()
        loop.add_reader(descriptor, woken.set)
        try:
            while True:
                # ZeroMQ's descriptor signals changes only, so it may be waited on only once the socket is empty.
                woken.clear()
                if socket.poll(0):
                    self._accept(socket.recv())
                    await asyncio.sleep(0)
                else:
                    await woken.wait()
        finally:
            loop.remove_reader(descriptor)

    def _accept(self, data: bytes) -> None:
        counters, now = self._counters, time.time()
        try:
            scan, unknown = self._reader.decode(data, now)
        except ValueError as error:
            counters.damaged_scans += 1
            self._warn("was dropped: %s", error)
            return
        if scan.time > now + self._config.max_skew:
            counters.mistimed_scans += 1
            self._warn("was dropped: its time is %.0f s ahead of our clock", scan.time - now)
            return
        if not self._keep(scan, now):
            counters.late_scans += 1
            self._warn("had expired on arrival, but for switches: its time is %.0f s behind our clock", now - scan.time)
        elif unknown and not len(scan.meters):
            self._warn("names no meter that this area takes from SCADA")
        counters.unknown_readings += unknown
        counters.scans += 1

    def _warn(self, fault: str, *details: object) -> None:
        if monotonic() > self._warned.get(fault, -math.inf) + _SECONDS_BETWEEN_WARNINGS:
            self._warned[fault] = monotonic()
            _log.warning("A SCADA scan %s.", fault % details)
