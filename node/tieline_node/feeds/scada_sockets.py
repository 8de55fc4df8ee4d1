"""The two ends of a node's SCADA input."""

import asyncio
import math
from collections.abc import Mapping
from datetime import datetime
from time import monotonic

import zmq

from tieline_node.feeds.scada import LARGEST_SCAN, decode_scan, encode_scan
from tieline_node.feeds.scan_intake import ScanIntake
from tieline_node.sockets import Socket, Sockets

_QUEUE = 64
_RETRY_SECONDS = 0.5  # after the node has refused our key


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
        qualities: Mapping[str, str] | None = None,
    ) -> bool:
        """Queue a scan, if the node is connected within `timeout` seconds. Nothing is kept for an absent one.

        `qualities` has words such as `good` or `invalid`, by meter. A sender whose key was refused tries again as it
        sends, so it gets through once the node has been restarted with that key.
        """
        data, deadline = encode_scan(values, time, stds, qualities), monotonic() + timeout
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


def bind_input(sockets: Sockets, address: str, senders: Mapping[str, str]) -> Socket:
    """The node's end, which admits these public keys."""
    options: dict[int, int] = {zmq.RCVHWM: _QUEUE, zmq.MAXMSGSIZE: LARGEST_SCAN}
    return sockets.bound(zmq.PULL, address, senders, options)


async def read_scans(socket: Socket, intake: ScanIntake) -> None:
    """Read the node's end until cancelled."""
    loop, woken, descriptor = asyncio.get_running_loop(), asyncio.Event(), socket.fileno()
    loop.add_reader(descriptor, woken.set)
    try:
        while True:
            # ZeroMQ's descriptor signals changes only, so it may be waited on only once the socket is empty.
            woken.clear()
            if socket.poll(0):
                intake.accept(decode_scan, socket.recv())
                await asyncio.sleep(0)
            else:
                await woken.wait()
    finally:
        loop.remove_reader(descriptor)
