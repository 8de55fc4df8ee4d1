"""A grid served as live devices."""

import asyncio
import math
import re
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from tieline.arrays import Floats, wrapped
from tieline.errors import InputError
from tieline.formats.extras import optional
from tieline.formats.tables.areas import Areas, resolve_areas
from tieline.grid.model import Grid
from tieline.measurements.meters import Measurements
from tieline_node.feeds.background import Background
from tieline_node.feeds.config import Device
from tieline_node.feeds.iec104.config import Station
from tieline_node.feeds.slots import Slots
from tieline_orchestrator.simulation import files
from tieline_orchestrator.simulation.bad_meters import BadMeter, bad_meter, spoiled
from tieline_orchestrator.simulation.device_server import DeviceServer
from tieline_orchestrator.simulation.devices import Devices
from tieline_orchestrator.simulation.meter_plans import MeterPlan, meter_plan
from tieline_orchestrator.simulation.scenario import Sample, Scenario
from tieline_orchestrator.simulation.serving import Serving
from tieline_orchestrator.simulation.stages import Course, Stage, stages_of

if TYPE_CHECKING:
    from tieline_orchestrator.simulation.stations import Stations

_HOST = re.compile(r"[\w.-]+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*")
_READINGS_AHEAD, _TIMER_SLACK = 4000, 1e-3
_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class LiveGrid:
    """Serves from entering to leaving, in a thread of its own.

    The scenario's power flows are solved beforehand, as in a `Course`. The last `remember` frames can be asked for
    with `sent`.
    """

    def __init__(
        self,
        grid: Grid,
        plan: MeterPlan | None = None,
        areas: Areas = 1,
        scenario: Scenario | None = None,
        serving: Serving | None = None,
        bad_meters: Sequence[BadMeter] = (),
        remember: int = 0,
        stages: Sequence[Stage] = (),
    ) -> None:
        self.grid, self.plan, self.partition = grid, plan or meter_plan(grid, "pmu"), resolve_areas(grid, areas)
        self.scenario, self.serving = scenario or Scenario(), serving or Serving()
        for flag, host in (("--host", self.serving.host), ("--advertise", self.serving.advertise)):
            if host is not None and not _HOST.fullmatch(host):
                raise InputError(f"{flag} takes a host name or an IP address without a port, not {host!r}.")
        self._course = Course(stages or stages_of(grid, self.plan), self.scenario)
        self._first = self._course.sample(0).frame
        self.measurements = Measurements(self.plan.meters, [self._first])  # the table that the nodes are built from
        self.pmus = Devices(grid, self.plan.meters, self.partition, self.serving, self._first.values)
        self.slots, self._bad_meters = Slots(1 / self.serving.rate), list(bad_meters)
        self._servers = [DeviceServer(stream.id_code, stream.configuration) for stream in self.pmus.streams]
        self._stations, self._scanned = self._made_stations() if self.serving.iec104 else None, -1
        self._ports = _ports(self.serving, len(self._servers), len(self._stations.servers) if self._stations else 0)
        if max(self._ports, default=0) > 65_535:
            raise InputError(f"{len(self._ports)} streams do not fit from port {self.serving.port} on. Lower --port.")
        self._remember, self._sent = remember, dict[int, Sample]()
        self._background, self._stack, self._began = Background("simulator"), ExitStack(), 0
        # Each is called, in the simulator's thread, with every slot and its sample before the PMUs send it.
        self.observers: list[Callable[[int, Sample], None]] = []
        self.frames_sent = self.frames_skipped = 0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._background)
            for index, server in enumerate(self._servers):
                stack.callback(self._background.loop.call_soon_threadsafe, server.close)
                opening = server.open(self.serving.transport, self.serving.host, self._ports[index])
                self._ports[index] = self._background.call(opening)
            for index, station in enumerate(self._stations.servers if self._stations else (), len(self._servers)):
                stack.callback(lambda one: self._background.call(one.close()), station)
                self._ports[index] = self._background.call(station.open(self.serving.host, self._ports[index]))
            self._began = self.slots.latest(time.time()) + 1
            self._background.start([self._run()])
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self._background.check()

    @property
    def devices(self) -> tuple[Device | Station, ...]:
        """The streams and stations, as a `FeedsConfig` takes them. Free ports are known only once serving."""
        if not all(self._ports):
            raise InputError("The channel map needs ports that are known beforehand. Give a --port other than 0.")
        host = self.serving.advertise or _WILDCARDS.get(self.serving.host, self.serving.host)
        protocol = self.serving.transport.value
        streams = [
            Device(protocol=protocol, host=host, port=port, id_code=stream.id_code, channels=stream.channels)
            for stream, port in zip(self.pmus.streams, self._ports, strict=False)
        ]
        return *streams, *(self._stations.described(host, self._ports[len(streams) :]) if self._stations else ())

    def write(self, out: Path) -> None:
        """Write what `tieline split` needs: measurements.csv, areas.csv and channels.csv."""
        files.write_live_tables(out, self.grid, self.plan.meters, self._first, self.partition, self.devices)

    def truth(self, when: datetime) -> Floats:
        """The (vm, va) of each bus at a frame's time. Angles are as the PMUs see them."""
        state = self._course.state(*self._moment(self.slots.nearest(when.timestamp())))[: len(self.grid.buses)]
        return np.column_stack([state[:, 0], wrapped(state[:, 1])])

    def sent(self, when: datetime) -> Sample | None:
        """The readings of a recent frame, before the protocol rounded them."""
        return self._sent.get(self.slots.nearest(when.timestamp()))

    def spoil(self, meter: str, size: float = 20.0) -> None:
        """From now on, let the meter with this id read too high by so many deviations. 0 mends it."""
        new = bad_meter(self.plan, meter, size)
        self._bad_meters = [*(bad for bad in self._bad_meters if bad.meter != new.meter), new]

    def wait(self, seconds: float = math.inf) -> None:
        """Let it serve for this long. A failure in its thread is raised here."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(left, 0.5))
            self._background.check()

    def scan_of(self, slot: int) -> int:
        """The number of the SCADA scan that is the latest in a frame."""
        return slot // max(self.slots.nearest(self.serving.scan_seconds), 1)

    def _made_stations(self) -> "Stations":
        optional("hat.drivers", "iec104", "IEC 104")
        from tieline_orchestrator.simulation.stations import Stations

        meters = self.plan.meters
        constant = (self._first.stds == 0) & ~meters.are_settings()
        return Stations(self.grid, meters, ~self.pmus.streamed & ~constant, self.partition, self._first.values)

    def _elapsed(self, slot: int) -> float:
        return (slot - self._began) * self.slots.period

    def _moment(self, slot: int) -> tuple[float, float]:
        """The scenario's frame, and how far the angles have turned."""
        elapsed = self._elapsed(slot)
        return elapsed / self.scenario.period, math.tau * (self.serving.off_nominal_hz * elapsed % 1)

    async def _run(self) -> None:
        # Readings are ready before their time, so that all streams leave close together. On a small grid, several
        # frames in a row cost little more than one, whose time goes into refilling the processor's caches.
        batch = max(min(self.serving.rate // 6, _READINGS_AHEAD // len(self.plan.meters)), 1)
        first, takes = self._began, 0.0
        while True:
            # As late as can be, so that nodes on the same machine have finished the last frame.
            await asyncio.sleep(min(self.slots.seconds(first) - 1.5 * takes - _TIMER_SLACK - time.time(), 1.0))
            began = time.thread_time()
            prepared = list(map(self._prepared, range(first, first + batch)))
            takes = time.thread_time() - began
            for slot, sample, bodies in prepared:
                await asyncio.sleep(min(self.slots.seconds(slot) - time.time(), 1.0))
                self._send(slot, sample, bodies)
            # After a stall, up to a second of frames is made up for.
            following = max(first + batch, self.slots.latest(time.time()) - self.serving.rate)
            self.frames_skipped += following - first - batch
            first = following

    def _prepared(self, slot: int) -> tuple[int, Sample, list[bytes]]:
        sample = self._course.sample(*self._moment(slot), self.slots.time(slot))
        sample = spoiled(sample, self._elapsed(slot) / self.scenario.period, self._bad_meters)
        self.pmus.rectify(sample.frame.values)
        return slot, sample, self.pmus.bodies(sample.frame.values)

    def _send(self, slot: int, sample: Sample, bodies: Sequence[bytes]) -> None:
        self._sent[slot] = sample
        if len(self._sent) > self._remember:
            del self._sent[next(iter(self._sent))]
        for observer in self.observers:
            observer(slot, sample)
        if self._stations and self.scan_of(slot) > self._scanned:
            self._scanned = self.scan_of(slot)
            self._stations.update(sample.frame.values, self.slots.time(slot))
        second, tick = divmod(slot, self.serving.rate)
        for server, body in zip(self._servers, bodies, strict=True):
            server.send(second, round(tick * server.configuration.time_base / self.serving.rate), body)
        self.frames_sent += 1


def _ports(serving: Serving, streams: int, stations: int) -> list[int]:
    """Those of the streams, and then of the stations."""
    following = serving.port and serving.port + streams
    runs = (serving.port, streams), (following if serving.station_port is None else serving.station_port, stations)
    return [first and first + index for first, count in runs for index in range(count)]
