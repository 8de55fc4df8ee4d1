"""From one station's reports to an area's meters, in per unit."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from tieline.errors import listed
from tieline.measurements.meters import Meters, MeterType
from tieline_node.feeds.connections import StateLog
from tieline_node.feeds.counters import DeviceState, DeviceStatus
from tieline_node.feeds.held import LARGEST_READING
from tieline_node.feeds.iec104.asdus import Kind, Mark, Message, Report
from tieline_node.feeds.iec104.config import Point, Station
from tieline_node.health.logs import is_logged

_log = logging.getLogger("tieline.feeds")
_SECONDS_BETWEEN_NEWS = 10  # of points that turn up, or change their type
_SWITCHES = (Kind.SINGLE, Kind.DOUBLE)
# A position that was entered by hand or frozen is the best that is known. Such a measured value is no measurement.
_HARMLESS_TO_A_SETTING = Mark.SUBSTITUTED | Mark.BLOCKED


class Sink(Protocol):
    """Where a station's readings go."""

    def put(self, station: str, values: Mapping[int, float], now: float) -> None:
        """See `StandingReadings.put`."""

    def lose(self, station: str, since: float, now: float) -> None:
        """See `StandingReadings.lose`."""


class _Target(NamedTuple):
    point: Point
    row: int
    type: MeterType
    is_setting: bool
    gain: float
    offset: float


class Points:
    """Listens to one common address. The first answer is passed on whole, so that no frame has half a station."""

    def __init__(self, station: Station, rows: Sequence[int], meters: Meters, sink: Sink) -> None:
        self._name, self._sink = station.address, sink
        self.status = DeviceStatus()
        self._states = StateLog(self._name, self.status)
        self._targets: dict[int, list[_Target]] = {}
        settings = meters.are_settings()
        for point, row in zip(station.channels, rows, strict=True):
            unit = float(meters.scale[row])
            gain = 1 / point.base if point.base else (point.scale or 1) * unit
            target = _Target(point, row, MeterType(meters.types[row]), bool(settings[row]), gain, point.offset * unit)
            self._targets.setdefault(point.channel, []).append(target)
        self._unseen = set(self._targets)
        self._unfit: dict[str, str] = {}  # why, by meter
        self._gathered: dict[int, float] = {}
        self._refusal, self._is_up, self._told_at = "", False, -math.inf

    def received(self, message: Message) -> None:
        """Pass the mapped points of an ASDU on."""
        self.status.received += 1
        was_complete, flagged = not self._unseen, []
        for report in message.reports:
            self._unseen.discard(report.address)
            for target in self._targets.get(report.address, ()):
                value = self._reading(report, target)
                if math.isnan(value) and target.point.meter not in self._unfit:
                    flagged.append(target.point.meter)
                if not (math.isnan(value) and target.is_setting):
                    self._gathered[target.row] = value
        if flagged:
            self.status.flagged += 1
            if is_logged(self.status.flagged, each_below=10):
                _log.warning("%s marks the reading of meter %s as unusable.", self._name, listed(flagged))
        if self._is_up or not self._unseen or (self._refusal and self._gathered):
            is_news = not self._is_up or not (was_complete or self._unseen)
            self._pass_on()
            if is_news or time.monotonic() > self._told_at + _SECONDS_BETWEEN_NEWS:
                self._tell()

    def interrogated(self, refusal: str) -> None:
        """A station that cannot be interrogated is still listened to."""
        self._refusal = refusal
        self.status.configurations += not refusal
        if self._gathered or not refusal:
            self._pass_on()
        self._tell()

    def damaged(self, cause: str) -> None:
        """Count a frame that was dropped."""
        self.status.damaged += 1
        if is_logged(self.status.damaged, each_below=10):
            _log.warning("A frame from %s was dropped: %s.", self._name, cause)

    def lost(self, silent_for: float) -> bool:
        """Let its readings run out."""
        was_up, now = self._is_up, time.time()
        if was_up:
            self._sink.lose(self._name, now - silent_for, now)
            self.status.reconnections += 1
        self._unseen, self._gathered, self._refusal, self._is_up = set(self._targets), {}, "", False
        return was_up

    def failed(self, problem: str) -> None:
        """Log why there is no connection."""
        self._states.note(DeviceState.CONNECTING, problem)

    def _pass_on(self) -> None:
        if self._gathered or not self._is_up:
            self._sink.put(self._name, self._gathered, time.time())
        self._gathered, self._is_up = {}, True

    def _tell(self) -> None:
        self._told_at = time.monotonic()
        problems = [self._refusal] * bool(self._refusal)
        if self._unseen and not self._refusal:
            absent = [f"{address} (meter {self._targets[address][0].point.meter})" for address in sorted(self._unseen)]
            problems.append(f"it has not reported point {listed(absent, 3)}")
        problems += list(self._unfit.values())[:3]
        self._states.note(DeviceState.STREAMING if self._is_up else DeviceState.SILENT, "; ".join(problems))

    def _reading(self, report: Report, target: _Target) -> float:
        """NaN if there is none."""
        if cause := _misfit(report.kind, target):
            self._unfit[target.point.meter] = f"meter {target.point.meter}: point {report.address} {cause}"
            return math.nan
        self._unfit.pop(target.point.meter, None)
        if report.marks and (not target.is_setting or report.marks & ~_HARMLESS_TO_A_SETTING):
            return math.nan
        if target.type == MeterType.STATUS:
            return report.value if target.gain > 0 else 1 - report.value
        value = report.value * target.gain + target.offset
        return value if abs(value) <= LARGEST_READING else math.nan


def _misfit(kind: Kind, target: _Target) -> str:
    """Why a point cannot feed its meter."""
    if (kind in _SWITCHES) != (target.type == MeterType.STATUS) or (kind == Kind.STEP and not target.is_setting):
        return f"is a {kind}, which cannot be read as {target.type.name.lower()}"
    if kind == Kind.NORMALIZED and target.point.base is None and target.point.scale is None:
        return "is a normalized value, so its row needs a scale"
    return ""
