"""The readings that last from frame to frame: SCADA values until they expire, statuses, taps and exact constraints."""

import heapq
import math
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Floats, Ints
from tieline.measurements.meters import Frame, Meters, MeterType
from tieline_node.feeds.standing import StandingReadings

# A Unix time in a double is good to a quarter of a microsecond, and a sender may have rounded it to a millisecond.
_ROUNDING = 6e-4
# Scans wait for their frame. Many small ones may, up to so many readings for each meter.
_MOST_WAITING, _READINGS_WAITING, _LEAST_SIZE = 256, 64, 16
# In per unit. A number beyond it is no reading, and its weighted square could overflow.
LARGEST_READING = 1e9


class Scan(NamedTuple):
    """Readings in per unit that were taken at one Unix time. A deviation of NaN means the table's."""

    time: float
    meters: Ints
    values: Floats
    stds: Floats


class HeldReadings:
    """A frame gets each meter's newest reading that is not later than the frame, unless it is too old."""

    def __init__(self, meters: Meters, recorded: Iterable[Frame], streamed: Bools, period: float, hold: float) -> None:
        values, stds = np.full(len(meters), np.nan), np.full(len(meters), np.nan)
        for frame in recorded:
            values = np.where(np.isnan(frame.stds), values, frame.values)
            stds = np.where(np.isnan(frame.stds), stds, frame.stds)
        is_switch = meters.are_settings()
        stds[is_switch] = 0
        constant = (stds == 0) & ~is_switch & ~streamed
        self.table_stds, self._stds = stds, stds
        self._values = np.where(constant, values, np.nan)
        self._times = np.full(len(meters), -math.inf)
        self._expiries = np.where(constant, math.inf, -math.inf)
        self._hold = max(hold, period)
        self._lives = np.where(is_switch, math.inf, self._hold - _ROUNDING)
        # Off nominal frequency an angle turns, so it belongs to its own instant only.
        self._lives[meters.of_type(MeterType.VA, MeterType.IA)] = _ROUNDING
        self._waiting: list[tuple[float, int, Scan]] = []
        self._order, self._waiting_size, self._is_setting = count(), 0, is_switch
        self.standing = StandingReadings(is_switch, period, self._hold)
        self.size = len(meters)
        # The span of Unix times that the latest unbroken run of scans covers.
        self._scanned_from, self._scanned_until = math.inf, -math.inf

    @property
    def fresh_until(self) -> float:
        """The Unix time from which no scan or station gives a fresh reading."""
        return max(self._scanned_until, self.standing.fresh_until)

    def is_fresh(self, seconds: float) -> bool:
        """Whether one does at a Unix time."""
        stations = self.standing.fresh_from <= seconds < self.standing.fresh_until
        return stations or self._scanned_from <= seconds < self._scanned_until

    def add(self, scan: Scan, now: float) -> bool:
        """Keep a scan for the frames from its time on, and say whether it is still fresh."""
        heapq.heappush(self._waiting, (scan.time, next(self._order), scan))
        self._waiting_size += max(len(scan.meters), _LEAST_SIZE)
        while len(self._waiting) > _MOST_WAITING and self._waiting_size > _READINGS_WAITING * self.size:
            self._apply_oldest()
        fresh = now < scan.time + self._hold
        if fresh and len(scan.meters):
            unbroken_from = self._scanned_from if now < self._scanned_until else math.inf
            self._scanned_from = min(unbroken_from, scan.time - _ROUNDING)
            self._scanned_until = max(self._scanned_until, scan.time + self._hold - _ROUNDING)
        return fresh

    def at(self, seconds: float) -> tuple[Floats, Floats]:
        """A new array of the values at a Unix time, and their deviations, which must not be changed."""
        while self._waiting and self._waiting[0][0] <= seconds + _ROUNDING:
            self._apply_oldest()
        if self._stds is self.table_stds:  # no scan has come
            values = self._values.copy()
        else:
            values = np.where((self._times <= seconds + _ROUNDING) & (seconds < self._expiries), self._values, np.nan)
        self.standing.fill(values, seconds)
        return values, self._stds

    def _apply_oldest(self) -> None:
        scan = heapq.heappop(self._waiting)[2]
        self._waiting_size -= max(len(scan.meters), _LEAST_SIZE)
        # A setting is never withdrawn, or a change just before that would be in no frame.
        newer = (self._times[scan.meters] <= scan.time) & ~(self._is_setting[scan.meters] & np.isnan(scan.values))
        meters, stds = scan.meters[newer], scan.stds[newer]
        self._stds = self._stds.copy()
        self._stds[meters] = np.where(np.isnan(stds), self.table_stds[meters], stds)
        self._values[meters] = np.where(np.isnan(self._stds[meters]), np.nan, scan.values[newer])
        self._times[meters], self._expiries[meters] = scan.time, scan.time + self._lives[meters]
