"""The readings of stations that report on change: each stands for as long as its station's link is up."""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from tieline.arrays import Bools, Floats
from tieline_node.feeds.slots import Slots

_MOST_WAITING = 4096  # frames


class StandingReadings:
    """A change counts from the first frame after its arrival. After a link's loss, readings last for `hold` seconds.

    Those of `settings` last for ever.
    """

    def __init__(self, settings: Bools, period: float, hold: float) -> None:
        self._settings, self._slots, self._hold = settings, Slots(period), hold
        self._values, self._expiries = np.full(len(settings), np.nan), np.full(len(settings), -math.inf)
        # By their first frame's time, the new value and expiry of each meter. A flood of reports so takes no room.
        self._changes: deque[tuple[float, dict[int, tuple[float, float]]]] = deque()
        self._latest: dict[str, dict[int, float]] = {}  # of the stations that are up
        self._lost_until = -math.inf
        self.fresh_from = math.inf  # when the latest unbroken run of readings began

    @property
    def fresh_until(self) -> float:
        """The Unix time at which that run ends."""
        return math.inf if self._latest else self._lost_until

    def put(self, station: str, values: Mapping[int, float], now: float) -> None:
        """Take readings in per unit, by their meters' rows. NaN withdraws one."""
        if now >= self.fresh_until:
            self.fresh_from = now
        self._latest.setdefault(station, {}).update(values)
        self._pending(now).update((row, (value, math.inf)) for row, value in values.items())

    def lose(self, station: str, since: float, now: float) -> None:
        """Its link is down, and was last known to work at the Unix time `since`."""
        latest, expiry = self._latest.pop(station), since + self._hold
        self._pending(now).update((row, (value, expiry)) for row, value in latest.items() if not self._settings[row])
        self._lost_until = max(self._lost_until, expiry)

    def fill(self, values: Floats, seconds: float) -> None:
        """Write the readings of the frame at a Unix time into `values`."""
        while self._changes and self._changes[0][0] <= seconds:
            self._apply_oldest()
        if self.fresh_from < math.inf:
            np.copyto(values, self._values, where=seconds < self._expiries)

    def _pending(self, now: float) -> dict[int, tuple[float, float]]:
        due = self._slots.seconds(self._slots.latest(now) + 1)
        if not self._changes or self._changes[-1][0] < due:
            self._changes.append((due, {}))
            if len(self._changes) > _MOST_WAITING:
                self._apply_oldest()
        return self._changes[-1][1]

    def _apply_oldest(self) -> None:
        if changes := self._changes.popleft()[1]:
            rows = list(changes)
            self._values[rows], self._expiries[rows] = np.array(list(changes.values())).T
