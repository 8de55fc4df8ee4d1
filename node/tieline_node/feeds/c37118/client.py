"""The sockets of a session with one device: TCP, UDP or both, opened again for as long as they fail."""

import asyncio
import ipaddress
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from tieline_node.feeds.c37118.frames import LARGEST, Command, Framer, Packet, command
from tieline_node.feeds.c37118.session import Listener, Session
from tieline_node.feeds.config import Device
from tieline_node.feeds.connections import SHORTEST_PAUSE, describe, next_pause
from tieline_node.feeds.counters import DeviceState, DeviceStatus

_TICK, _CONNECT_TIMEOUT = 0.2, 5.0
_RECEIVE_BUFFER = 1 << 21


class _Receiver(asyncio.Protocol, asyncio.DatagramProtocol):
    """Hands one socket's frames to the session."""

    def __init__(self, client: "Client", sender: str | None = None) -> None:
        self._client, self._framer, self._sender = client, Framer(client.device.id_code), sender
        self.failure: Exception | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        # Each read allocates this much. At asyncio's own 256 kB, that is mapped and unmapped every time.
        transport.max_size = LARGEST + 1  # type: ignore[attr-defined]

    def data_received(self, data: bytes) -> None:
        self._deliver(self._framer.feed, data)

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        if self._sender in (None, addr[0]):
            self._deliver(self._framer.datagram, data)

    def _deliver(self, cut: Callable[[bytes], list[Packet]], data: bytes) -> None:
        now, damaged = time.monotonic(), self._framer.damaged
        packets = cut(data)
        self._client.status.damaged += self._framer.damaged - damaged
        for packet in packets:
            self._client.session.receive(packet, now)

    def error_received(self, exc: Exception) -> None:
        self.failure = exc

    def connection_lost(self, exc: Exception | None) -> None:
        self.failure = exc or ConnectionError("it closed the connection")


class Client:
    """Keeps one device streaming to a listener."""

    def __init__(self, device: Device, listener: Listener, status: DeviceStatus) -> None:
        self.device, self.status, self._listener = device, status, listener
        self.session = Session(device, listener, status)

    async def run(self) -> None:
        """Go on until cancelled."""
        pause = SHORTEST_PAUSE
        while True:
            received = self.status.received
            try:
                await self.converse()
            except (OSError, UnicodeError) as error:
                self._listener.changed(DeviceState.CONNECTING, describe(error))
            worked = self.status.received > received
            self.status.reconnections += worked
            pause = next_pause(pause, worked=worked)
            await asyncio.sleep(pause)

    async def converse(self) -> None:
        """Hold one connection until it fails, which raises OSError."""
        with ExitStack() as stack:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                write, receiver = await self._open(stack)

            def send(what: Command) -> None:
                if receiver.failure is None:
                    write(command(self.device.id_code, what, int(time.time())))

            # A device that sends over UDP would otherwise go on for ever. Over TCP, closing ends the data, and some
            # concentrators take a STOP as meant for all their clients.
            if self.device.protocol != "tcp" or self.device.data_port:
                stack.callback(send, Command.STOP)
            self.session.begin(send, time.monotonic())
            while receiver.failure is None:
                if not self.session.tick(time.monotonic()):
                    raise ConnectionError(self.status.problem or "it does not answer; check the ID code")
                due = time.monotonic() + _TICK
                await asyncio.sleep(_TICK)
                now = time.monotonic()
                self.session.excuse(now - due, now)
            raise receiver.failure

    async def _open(self, stack: ExitStack) -> tuple[Callable[[bytes], None], _Receiver]:
        loop, device, receiver = asyncio.get_running_loop(), self.device, _Receiver(self)
        if device.protocol == "tcp":
            stream, _ = await loop.create_connection(lambda: receiver, device.host, device.port)
            stack.callback(stream.abort)
            if device.data_port:
                own, peer = (stream.get_extra_info(end)[0] for end in ("sockname", "peername"))
                await self._listen(stack, own, device.data_port, _Receiver(self, peer))
            return stream.write, receiver
        if device.protocol == "udp-listen":
            await self._listen(stack, device.host, device.port, receiver)
            return lambda _: None, receiver
        family, *_, peer = (await loop.getaddrinfo(device.host, device.port, type=socket.SOCK_DGRAM))[0]
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(peer)  # sends nothing, and finds the interface that leads to the device
            own = probe.getsockname()[0]
        # The socket is not connected, as some devices answer from another port than the one they listen on.
        receiver = _Receiver(self, str(peer[0]))
        datagrams = await self._listen(stack, own, device.data_port or 0, receiver)
        return lambda data: datagrams.sendto(data, peer), receiver

    async def _listen(self, stack: ExitStack, host: str, port: int, receiver: _Receiver) -> asyncio.DatagramTransport:
        loop = asyncio.get_running_loop()
        family, *_, address = (await loop.getaddrinfo(host, port, type=socket.SOCK_DGRAM))[0]
        with ExitStack() as unless_bound:
            sock = unless_bound.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            if (group := ipaddress.ip_address(address[0])).is_multicast:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                if family == socket.AF_INET:
                    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group.packed + bytes(4))
                else:
                    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group.packed + bytes(4))
            sock.bind(address)
            unless_bound.pop_all()
        datagrams, _ = await loop.create_datagram_endpoint(lambda: receiver, sock=sock)
        stack.callback(datagrams.abort)
        return datagrams
