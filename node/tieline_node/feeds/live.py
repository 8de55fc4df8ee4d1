"""All of a node's feeds, running beside the estimator in a thread of their own."""

import asyncio
import logging
import math
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from threading import RLock
from typing import Any, Self

import numpy as np

from tieline.area import Area
from tieline.arrays import Floats, Ints
from tieline.errors import InputError, listed
from tieline.formats.extras import optional
from tieline.measurements.meters import Frame
from tieline_node.feeds import kernels
from tieline_node.feeds.alignment import Aligned, Aligner, Now
from tieline_node.feeds.background import Background
from tieline_node.feeds.c37118.client import Client
from tieline_node.feeds.channel_map import MeterIndex, checked_row
from tieline_node.feeds.config import Device, FeedsConfig
from tieline_node.feeds.counters import Counters
from tieline_node.feeds.held import HeldReadings, Scan
from tieline_node.feeds.iec104.config import Station
from tieline_node.feeds.mqtt.config import topic_of
from tieline_node.feeds.mqtt.connection import Broker, Connection
from tieline_node.feeds.mqtt.scans import decode_json_scan
from tieline_node.feeds.outbox import Outbox
from tieline_node.feeds.recording import Player
from tieline_node.feeds.scada import ScanReader
from tieline_node.feeds.scada_sockets import bind_input, read_scans
from tieline_node.feeds.scan_intake import ScanIntake
from tieline_node.feeds.slots import Slots
from tieline_node.feeds.standing import StandingReadings
from tieline_node.feeds.stream import Stream
from tieline_node.sockets import Sockets

_log = logging.getLogger("tieline.feeds")


class Feeds:
    """Hands out an area's frames in order of time. Poll it for reading, and then `take` what waits.

    `recorded` gives the meters' deviations and exact constraints, and the frames of a replay. A SCADA input is bound
    through `sockets`, and admits the public keys of `scada_senders`. Scans also come from a `broker` that has a topic
    for them.
    """

    def __init__(
        self,
        config: FeedsConfig,
        area: Area,
        recorded: Iterable[Frame],
        sockets: Sockets | None = None,
        scada_senders: Mapping[str, str] | None = None,
        broker: Broker | None = None,
    ) -> None:
        if config.scada and sockets is None:
            raise ValueError("A SCADA input needs sockets.")
        self._sockets, self._senders = sockets, scada_senders or {}
        self.config, self.slots, self.counters = config, Slots(config.period), Counters()
        self._lock, self._stack, self._background = RLock(), ExitStack(), Background("feeds")
        self._clients: list[Callable[[], Coroutine[Any, Any, None]]] = []
        self._subscription: Connection | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._source: Aligner | Player
        self.constant: Frame | None = None  # every frame, if the area has nothing but exact constraints
        if config.replay:
            self._source = Player(config, config.replay, list(recorded), self._release)
            return
        index, streamed = MeterIndex(area.meters), np.zeros(len(area.meters), bool)
        rows = {device.address: _rows(device, index, area) for device in config.devices}
        streamed[[row for found in rows.values() for row in found]] = True
        self._held = HeldReadings(area.meters, recorded, streamed, self.slots.period, config.scada_hold)
        if not np.isnan((fixed := Frame(*self._held.at(0))).values).any():
            self.constant = fixed
        if broker and broker.config.scans:
            self._subscription = Connection(broker, topic_of(broker.config.scans, area.name), self._take_json)
            self.counters.devices[self._subscription.address] = self._subscription.status
        is_scanned = config.scada or self._subscription
        if not is_scanned and (unfed := area.meters.ids[~streamed & np.isnan(fixed.values)].tolist()):
            _log.warning("Meter %s will get no readings: feeds has no channel for it, and no scada.", listed(unfed))
        for name in area.meters.ids[streamed & np.isnan(self._held.table_stds)]:
            raise InputError(f"Meter {name} has a channel, but no std. Give it one in the measurement table.")
        self._source = aligner = Aligner(config, self._held, self.counters, self._release)
        self._intake = ScanIntake(config, ScanReader(area.meters, streamed), self.counters, self._keep)
        if stations := [device for device in config.devices if isinstance(device, Station)]:
            self._add_stations(stations, rows, area)
        if pmus := [device for device in config.devices if isinstance(device, Device)]:
            kernels.warm_up()
        for device in pmus:
            stream = Stream(config, device, rows[device.address], area, _Gate(self, aligner))
            self.counters.devices[device.address] = stream.status
            self._clients.append(Client(device, stream, stream.status).run)

    def _add_stations(self, stations: list[Station], rows: Mapping[str, list[int]], area: Area) -> None:
        optional("hat.drivers", "iec104", "IEC 104")
        from tieline_node.feeds.iec104 import client, points

        links: dict[object, tuple[Station, dict[int, client.Listener]]] = {}
        for station in stations:
            listener = points.Points(station, rows[station.address], area.meters, _Standing(self, self._held.standing))
            self.counters.devices[station.address] = listener.status
            links.setdefault(station.link, (station, {}))[1][station.common_address] = listener
        self._clients += [client.Client(*link).run for link in links.values()]

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._outbox: Outbox[Aligned] = Outbox(self.config.queue)
            stack.callback(self._outbox.close)
            readers = []
            if self.config.scada and self._sockets:
                socket = bind_input(self._sockets, self.config.scada, self._senders)
                stack.callback(self._sockets.close, socket)
                readers.append(read_scans(socket, self._intake))
            stack.enter_context(self._background)
            self._background.start([*readers, *(run() for run in self._clients)])
            if self._subscription:
                stack.enter_context(self._subscription)
            self._background.loop.call_soon_threadsafe(self._advance)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def fileno(self) -> int:
        """A descriptor that is readable while frames wait. Do not read from it."""
        return self._outbox.fileno()

    def take(self, timeout: float = 0) -> list[Aligned]:
        """The frames that wait, oldest first, as soon as there is one or `timeout` seconds have passed."""
        self._background.check()
        if self._subscription:
            self._subscription.check()
        return self._outbox.take(timeout)

    @property
    def finished(self) -> bool:
        """Whether a replay that does not loop has released its last frame."""
        return isinstance(self._source, Player) and self._source.finished

    def _release(self, aligned: Aligned) -> None:
        self.counters.frames += 1
        self.counters.dropped += self._outbox.put(aligned)

    def _take_json(self, payload: bytes, retained: bool) -> None:
        """The subscription's thread waits here, so that a flood stays with the broker."""

        async def accept() -> None:
            self._intake.accept(partial(decode_json_scan, retained=retained), payload)

        if payload:  # an empty one only clears what the broker retains
            self._background.call(accept())

    def _keep(self, scan: Scan, now: float) -> bool:
        with self._lock:
            fresh = self._held.add(scan, now)
        self._advance()
        return fresh

    def _advance(self) -> None:
        """Release what is due, and set the timer for what comes next. It runs in the feeds' thread."""
        with self._lock:
            wait = self._source.advance(Now.read())
        self._set_timer(wait)

    def _set_timer(self, wait: float) -> None:
        if self._timer:
            self._timer.cancel()
        # The timer follows the monotonic clock, so a long wait would miss a step of the other.
        self._timer = self._background.loop.call_later(min(wait, 1.0), self._advance) if wait < math.inf else None


class _Gate:
    """The aligner as the streams see it: behind the lock, with the timer kept up to date."""

    def __init__(self, feeds: Feeds, aligner: Aligner) -> None:
        self._lock, self._advance, self._aligner = feeds._lock, feeds._advance, aligner
        self._set_timer = feeds._set_timer

    def expect(self, device: str, stride: int | None) -> None:
        with self._lock:
            self._aligner.expect(device, stride)
        self._advance()

    def add(self, device: str, slot: int, meters: Ints, values: Floats, now: Now) -> bool:
        with self._lock:
            in_time = self._aligner.add(device, slot, meters, values, now)
            wait = self._aligner.advance(now)
        self._set_timer(wait)
        return in_time


class _Standing:
    """The standing readings as the stations see them, in the same way."""

    def __init__(self, feeds: Feeds, standing: StandingReadings) -> None:
        self._lock, self._advance, self._standing = feeds._lock, feeds._advance, standing

    def put(self, station: str, values: Mapping[int, float], now: float) -> None:
        with self._lock:
            self._standing.put(station, values, now)
        self._advance()

    def lose(self, station: str, since: float, now: float) -> None:
        with self._lock:
            self._standing.lose(station, since, now)


def _rows(device: Device | Station, index: MeterIndex, area: Area) -> list[int]:
    try:
        return [checked_row(channel, index, area.grid, area.meters) for channel in device.channels]
    except InputError as error:
        raise InputError(f"Area {area.name}, device {device.address}: {error}") from None
