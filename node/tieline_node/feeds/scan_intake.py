"""What becomes of a scan, whichever way it came: it is kept for the frames, or counted and dropped."""

import logging
import math
import time
from collections.abc import Callable

from tieline_node.feeds.config import FeedsConfig
from tieline_node.feeds.counters import Counters
from tieline_node.feeds.held import Scan
from tieline_node.feeds.scada import ScanReader, Sent

_log = logging.getLogger("tieline.feeds")
_SECONDS_BETWEEN_WARNINGS = 10


class ScanIntake:
    """`keep` takes a checked scan and the Unix time, and says whether the scan was still fresh."""

    def __init__(
        self, config: FeedsConfig, reader: ScanReader, counters: Counters, keep: Callable[[Scan, float], bool]
    ) -> None:
        self._config, self._reader, self._counters, self._keep = config, reader, counters, keep
        self._warned: dict[str, float] = {}  # when, by the kind of fault

    def accept(self, decode: Callable[[bytes], Sent], data: bytes) -> None:
        """Take one message. `decode` raises ValueError if it is malformed."""
        counters, now = self._counters, time.time()
        try:
            scan, unknown, is_flagged, unjudged = self._reader.check(decode(data), now)
        except ValueError as error:
            counters.damaged_scans += 1
            self._warn("was dropped: %s", error)
            return
        if scan.time > now + self._config.max_skew:
            counters.mistimed_scans += 1
            self._warn("was dropped: its time is %.0f s ahead of our clock", scan.time - now)
            return
        if not self._keep(scan, now):
            counters.late_scans += 1
            age = f"its time is {now - scan.time:.0f} s behind our clock" if scan.time else "its age is not known"
            self._warn("had expired on arrival, but for switches: %s", age)
        elif unknown and not len(scan.meters):
            self._warn("names no meter that this area takes from SCADA")
        if unjudged:
            self._warn("has the quality %r, which is not known as good or bad. Such readings are left out", unjudged)
        counters.flagged_scans += is_flagged
        counters.unknown_readings += unknown
        counters.scans += 1

    def _warn(self, fault: str, *details: object) -> None:
        if time.monotonic() > self._warned.get(fault, -math.inf) + _SECONDS_BETWEEN_WARNINGS:
            self._warned[fault] = time.monotonic()
            _log.warning("A SCADA scan %s.", fault % details)
