"""A client's side of the conversation with one device. There is no I/O here, and the caller tells the time."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from tieline.arrays import Bools
from tieline_node.feeds.c37118.configuration import Configuration, Pieces, decode_configuration
from tieline_node.feeds.c37118.data import Data, DataLayout, Status
from tieline_node.feeds.c37118.frames import OVERHEAD, Command, DamagedError, Kind, Packet
from tieline_node.feeds.config import Device
from tieline_node.feeds.counters import DeviceState, DeviceStatus

# Seconds. A device answers no request that it does not know, so the other kind of configuration is tried soon.
_FIRST_RETRY, _RETRY, _SILENCE, _GIVE_UP = 0.3, 1.0, 1.0, 5.0
_DATA, _STREAMING = Kind.DATA, DeviceState.STREAMING  # an enum's members are slow to reach, and every frame asks


class Listener(Protocol):
    """What a session reports to."""

    def configured(self, configuration: Configuration) -> None:
        """The frames from now on have this configuration."""

    def received(self, packet: Packet, data: Data) -> None:
        """A data frame has come. The next one overwrites `data`."""

    def changed(self, state: DeviceState, problem: str) -> None:
        """The session's state is another."""


class Session:
    """Asks for the configuration, starts the data, and asks again whenever the configuration may have changed."""

    def __init__(self, device: Device, listener: Listener, status: DeviceStatus) -> None:
        self._device, self._listener, self._status = device, listener, status
        self._commanded = device.protocol != "udp-listen"
        self._requests = {2: [Command.CFG2], 3: [Command.CFG3], None: [Command.CFG3, Command.CFG2]}[device.cfg]
        self._send: Callable[[Command], None] = lambda _: None
        self._pieces = Pieces()
        self._known: tuple[int, bytes, Configuration, DataLayout] | None = None
        self._trusted = False  # whether the known configuration is the present one
        self._changing: Bools | None = None
        self._status_words = b""
        self._heard = self._next_request = self._period = 0.0
        self._tries = 0

    def begin(self, send: Callable[[Command], None], now: float) -> None:
        """Start on a new connection."""
        if self._tries == 1:
            # The last connection ended on the first request, which is how some devices refuse one.
            self._requests.reverse()
        self._send, self._heard, self._changing = send, now, None
        self._distrust(now, "")

    def receive(self, packet: Packet, now: float) -> None:
        """Handle a frame."""
        if packet.id_code != self._device.id_code:
            if self._status.state != DeviceState.STREAMING:
                self._listener.changed(self._status.state, f"it sends ID code {packet.id_code}")
            return
        try:
            if packet.kind == _DATA:
                self._read_data(packet, now)
            elif packet.kind in (Kind.CFG2, Kind.CFG3):
                self._read_configuration(packet, now)
        except DamagedError as error:
            self._status.damaged += 1
            if packet.kind == Kind.DATA:
                self._distrust(now, str(error))
            elif not self._trusted:
                self._listener.changed(self._status.state, str(error))

    def tick(self, now: float) -> bool:
        """Repeat what went unanswered, and say whether the connection is still worth keeping."""
        quiet = now - self._heard - 2 * self._period * self._trusted
        if not self._trusted:
            self._request(now)
        elif quiet > _SILENCE:
            self._listener.changed(DeviceState.SILENT, "it sends no data")
            if self._commanded and now >= self._next_request:
                self._next_request = now + _RETRY
                self._send(Command.START)
            # A device that comes back after a minute may have changed without our seeing the warning.
            if quiet > 60:
                self._distrust(now, "it sends no data")
        return quiet < _GIVE_UP or not self._commanded

    def excuse(self, seconds: float, now: float) -> None:
        """We were held up for this long, which must not count as the device's silence."""
        self._heard = min(self._heard + seconds, now)

    def _distrust(self, now: float, problem: str) -> None:
        self._trusted, self._tries = False, 0
        self._next_request = now if self._status.state != DeviceState.CONFIGURING else self._next_request
        self._listener.changed(DeviceState.CONFIGURING, problem)
        self._request(now)

    def _request(self, now: float) -> None:
        if self._commanded and now >= self._next_request:
            self._send(self._requests[self._tries % len(self._requests)])
            self._next_request = now + (_RETRY if self._tries else _FIRST_RETRY)
            self._tries += 1

    def _read_configuration(self, packet: Packet, now: float) -> None:
        request = Command.CFG3 if packet.kind == Kind.CFG3 else Command.CFG2
        if request not in self._requests:
            return
        body = self._pieces.add(packet.body) if packet.kind == Kind.CFG3 else packet.body
        if body is None:
            self._next_request = now + _RETRY
            return
        if self._known is None or self._known[:2] != (packet.kind, body):
            configuration = decode_configuration(body, packet.kind)
            same_stream = self._known is not None and self._known[2].revision == configuration.revision
            if same_stream and self._trusted and self._known and packet.kind < self._known[0]:
                return  # CFG-3 says more
            if not same_stream:
                self._changing = None
            layout = DataLayout(configuration)
            if layout.size + OVERHEAD > 0xFFFF:
                raise DamagedError("the configuration has more channels than a frame can hold")
            self._known = packet.kind, body, configuration, layout
            self._period = float(configuration.period)
            self._status.configurations += 1
            self._listener.configured(configuration)
        self._requests.sort(key=request.__ne__)
        if not self._trusted:
            self._trusted, self._heard, self._tries, self._next_request = True, now, 0, now + _RETRY
            if self._commanded:
                self._send(Command.START)

    def _read_data(self, packet: Packet, now: float) -> None:
        if not self._trusted or self._known is None:
            return
        _, _, configuration, layout = self._known
        data = layout.decode(packet.body)
        if self._has_changed(data):
            self._distrust(now, "its configuration is changing")
        elif packet.fraction > configuration.time_base:
            self._status.damaged += 1
        else:
            self._heard = now
            self._status.received += 1
            if self._status.state != _STREAMING:
                self._listener.changed(DeviceState.STREAMING, "")
            self._listener.received(packet, data)

    def _has_changed(self, data: Data) -> bool:
        """A change takes effect when its warning bit falls, but some devices raise the bit only afterwards."""
        if self._changing is not None and self._status_words == data.status.tobytes():
            return False
        before, raised = self._changing, data.status & Status.CHANGING.value != 0
        self._status_words = data.status.tobytes()
        if before is None or before.shape != raised.shape:
            self._changing = raised
            return False
        # A concentrator's filler says nothing about the PMU that it stands for.
        self._changing = np.where(data.status & Status.INVALID.value, before, raised)
        fell, rose = (before & ~self._changing).any(), (self._changing & ~before).any()
        return bool(fell or (rose and self._commanded))
