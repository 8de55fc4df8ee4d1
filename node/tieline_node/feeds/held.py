"""The readings that last from frame to frame: SCADA values until they expire, statuses, taps and exact constraints."""

import heapq
import math
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Floats, Ints
from tieline.measurements.meters import Frame, Meters, MeterType

# A Unix time in a double is good to a quarter of a microsecond, and a sender may have rounded it to a millisecond.
_ROUNDING = 6e-4
_MOST_WAITING = 256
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
        self._order = count()
        self.size = len(meters)
        # The span of Unix times that the latest unbroken run of scans covers.
        self.fresh_from, self.fresh_until = math.inf, -math.inf

    def add(self, scan: Scan, now: float) -> bool:
        """Keep a scan for the frames from its time on, and say whether it is still fresh."""
        heapq.heappush(self._waiting, (scan.time, next(self._order), scan))
        if len(self._waiting) > _MOST_WAITING:
            self._apply_oldest()
        fresh = now < scan.time + self._hold
        if fresh and len(scan.meters):
            self.fresh_from = min(self.fresh_from if now < self.fresh_until else math.inf, scan.time - _ROUNDING)
            self.fresh_until = max(self.fresh_until, scan.time + self._hold - _ROUNDING)
        return fresh

    def at(self, seconds: float) -> tuple[Floats, Floats]:
        """A new array of the values at a Unix time, and their deviations, which must not be changed."""
        while self._waiting and self._waiting[0][0] <= seconds + _ROUNDING:
            self._apply_oldest()
        if self._stds is self.table_stds:  # no scan has come
            return self._values.copy(), self._stds
        usable = (self._times <= seconds + _ROUNDING) & (seconds < self._expiries)
        return np.where(usable, self._values, np.nan), self._stds

    def _apply_oldest(self) -> None:
        scan = heapq.heappop(self._waiting)[2]
        newer = self._times[scan.meters] <= scan.time
        meters, stds = scan.meters[newer], scan.stds[newer]
        self._stds = self._stds.copy()
        self._stds[meters] = np.where(np.isnan(stds), self.table_stds[meters], stds)
        self._values[meters] = np.where(np.isnan(self._stds[meters]), np.nan, scan.values[newer])
        self._times[meters], self._expiries[meters] = scan.time, scan.time + self._lives[meters]
