"""The device's side of C37.118: answering commands, and sending data to whoever has asked for it."""

import asyncio
import socket
import time
from collections.abc import Callable
from typing import Any, cast

from tieline.errors import InputError
from tieline_node.feeds.c37118.configuration import Configuration, configuration_frames
from tieline_node.feeds.c37118.frames import Command, Framer, Kind, Packet
from tieline_node.feeds.connections import describe
from tieline_orchestrator.simulation.serving import Transport

Write = Callable[[bytes], None]
_CONFIGURATIONS: dict[int, Kind] = {Command.CFG1: Kind.CFG1, Command.CFG2: Kind.CFG2, Command.CFG3: Kind.CFG3}
_LARGEST_DATAGRAM, _LARGEST_BACKLOG = 65_507, 4 << 20
# A UDP client that dies never says so. The one that asked longest ago makes room.
_MOST_CLIENTS = 64


class DeviceServer(asyncio.DatagramProtocol):
    """One stream on one port. Use it in one event loop."""

    def __init__(self, id_code: int, configuration: Configuration) -> None:
        self.id_code, self.configuration = id_code, configuration
        self.connections: set[asyncio.Transport] = set()
        self._started: dict[object, Write] = {}
        self._listener: asyncio.Server | asyncio.DatagramTransport | None = None

    async def open(self, transport: Transport, host: str, port: int) -> int:
        """Listen, and return the port."""
        loop, family = asyncio.get_running_loop(), socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            if transport == Transport.TCP:
                self._listener = await loop.create_server(lambda: _Connection(self), host, port, family=family)
                return int(self._listener.sockets[0].getsockname()[1])
            self._listener, _ = await loop.create_datagram_endpoint(lambda: self, (host, port), family=family)
            return int(self._listener.get_extra_info("sockname")[1])
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"Cannot listen on port {port} of {host}: {describe(error)}. Change --host or --port."
            ) from None

    def close(self) -> None:
        """Stop listening, and cut every connection."""
        if self._listener:
            self._listener.close()
        for connection in list(self.connections):
            connection.abort()

    def send(self, second: int, fraction: int, body: bytes) -> None:
        """Send a data frame to every client that has started the data."""
        if self._started:
            frame = Packet(Kind.DATA, self.id_code, second, fraction, body).encoded()
            for write in list(self._started.values()):
                write(frame)

    def obey(self, packet: Packet, client: object, write: Write) -> None:
        """Answer a command. Like a real device, say nothing to what is unknown or meant for another."""
        if packet.kind != Kind.COMMAND or packet.id_code != self.id_code:
            return
        what, second = int.from_bytes(packet.body[:2]), int(time.time())
        if what == Command.STOP:
            self.forget(client)
        elif what == Command.START:
            self._started[client] = write
            if len(self._started) > _MOST_CLIENTS:
                self.forget(next(iter(self._started)))
        elif what == Command.HEADER:
            write(Packet(Kind.HEADER, self.id_code, second, 0, b"Simulated by Tieline").encoded())
        elif kind := _CONFIGURATIONS.get(what):
            for frame in configuration_frames(self.configuration, kind, self.id_code, second, _LARGEST_DATAGRAM):
                write(frame)

    def forget(self, client: object) -> None:
        """Send a client no more data."""
        self._started.pop(client, None)

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        """Commands over UDP are answered at the port that they came from."""
        datagrams = cast(asyncio.DatagramTransport, self._listener)
        for packet in Framer(self.id_code).datagram(data):
            self.obey(packet, addr, lambda frame: datagrams.sendto(frame, addr))


class _Connection(asyncio.Protocol):
    def __init__(self, server: DeviceServer) -> None:
        self._server, self._framer = server, Framer(server.id_code)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._server.connections.add(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(self._transport)
        self._server.forget(self)

    def data_received(self, data: bytes) -> None:
        for packet in self._framer.feed(data):
            self._server.obey(packet, self, self._write)

    def _write(self, frame: bytes) -> None:
        if self._transport.get_write_buffer_size() > _LARGEST_BACKLOG:
            self._transport.abort()
        elif not self._transport.is_closing():
            self._transport.write(frame)
