"""What a live node does with an estimate: store it, and then publish it."""

import logging
import math
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import zmq

from tieline.analysis.blame import model_warnings
from tieline.analysis.findings import MISFIT, implausible_warnings
from tieline.analysis.open_branches import open_branch_warnings
from tieline.analysis.verdict import MISFITS, judge
from tieline.area import Area
from tieline.arrays import Array
from tieline.errors import listed
from tieline.runs import Report
from tieline.values import made
from tieline_node.bundle.folder import Bundle
from tieline_node.group.session import Estimated
from tieline_node.health.logs import is_logged
from tieline_node.output.fit_log import FitLog
from tieline_node.output.limit_log import LimitLog
from tieline_node.output.mqtt_bridge import MqttBridge
from tieline_node.output.publication import Pairs, Publication, Publications
from tieline_node.output.store import Store
from tieline_node.output.writer import Writer
from tieline_node.sockets import Sockets

_QUEUE = 256  # publications per subscriber, beyond which a slow one loses them
_BURST, _MOST_WAITING = 16, 256  # estimates, for the disk
_IDLE_SECONDS = 2
_MOST_COUNTED = 1000  # warnings
_PLAIN_REPORT = {"tree_neighbours": (), "round_bound": 0}
_log = logging.getLogger(__name__)


_Waiting = tuple[Estimated, float, int, int]  # with its seconds, the bytes sent for it, and the frames skipped so far


class Output:
    """The PUB socket and the store, either of which may be turned off. Both belong to `writer` while it is entered.

    `count` is told of each publication, with its latency.
    """

    def __init__(
        self,
        bundle: Bundle,
        period: float,
        sockets: Sockets,
        store: Store | None,
        count: Callable[[Publication, float], None],
        bridge: MqttBridge | None = None,
    ) -> None:
        config = bundle.config
        self._period, self._store, self._count = period, store, count
        self._plan_id, self._stale_seconds = bundle.plan_id, config.stale_seconds
        self.store_errors, self.bridge = 0, bridge
        options: dict[int, int] = {zmq.SNDHWM: _QUEUE, zmq.LINGER: 500}
        self._socket = sockets.bound(zmq.PUB, config.publish, config.collectors, options) if config.publish else None
        self._sequence = store.last_sequence if store else 0
        self._publications = Publications()
        self._logged: tuple[object, ...] = ()
        self._pattern: object = None  # the last estimate's
        self._fit_log, self._doubt_counts = FitLog(), Counter[str]()
        self._limit_log = LimitLog(bundle.area.grid)
        self._last_doubts: Sequence[str] = ()
        # A filter's snapshot can be large, so only the newest waits.
        self._snapshot: Mapping[str, Array] | None = None
        # The other half is for the write itself, so that even a slow disk gives fresh estimates.
        longest_wait = max(config.stale_seconds / 2, config.max_backlog)
        size = min(math.ceil(longest_wait / period) + _BURST, _MOST_WAITING)
        self.writer = Writer[_Waiting](self._write, size, longest_wait, _IDLE_SECONDS)

    def emit(self, done: Estimated, snapshot: Mapping[str, Array] | None, bytes_sent: int, skipped: int) -> None:
        """Pass an estimate on, with the snapshot that follows it. Neither may change afterwards."""
        self._snapshot = snapshot
        self.writer.put((done, time.monotonic() - done.began, bytes_sent, skipped))

    def _write(self, waiting: _Waiting | None) -> None:
        """If the store fails, the estimate is published with a warning that says so."""
        if waiting is None:
            self._send(b"")  # so that subscribers can tell an idle node from a lost connection
            return
        done, publication = waiting[0], self._publication(*waiting)
        doubts = _doubts(done)
        if warnings := doubts + [MISFIT] * (publication.judgement.verdict is MISFITS):
            publication = _warning(publication, *warnings)
        data = self._publications.encoded(publication, None if warnings else done.pattern)
        try:
            if self._store:
                self._store.append(publication, data, self._snapshot)
        except sqlite3.Error as error:
            publication = self._unstored(publication, error)
            data = self._publications.encoded(publication)
        self._send(data)
        if self.bridge:
            self.bridge.put(publication)
        self._count(publication, time.monotonic() - done.arrived)
        if done.pattern is None or done.pattern is not self._pattern or doubts or self._last_doubts:
            self._log_change(publication)
            self._log_doubts([*doubts, *model_warnings(done.area.grid, done.area.meters, done.estimate)])
        self._pattern = done.pattern
        self._fit_log.add(publication)
        self._limit_log.add(publication)

    def _publication(self, done: Estimated, seconds: float, bytes_sent: int, skipped: int) -> Publication:
        name, missing, tree, links, round_bound = _described(done.area)
        self._sequence += 1
        report = _PLAIN_REPORT | {"estimate": done.estimate, "seconds": seconds, "bytes_sent": bytes_sent}
        fields = {
            "area": name,
            "plan_id": self._plan_id,
            "report": made(Report, report),
            "sequence": self._sequence,
            "missing": missing,
            "without_readings": done.without_readings,
            "tree": tree,
            "links": links,
            "round_bound": round_bound,
            "assessed": done.assessed,
            "published_at": time.time(),
            "latency": time.monotonic() - done.arrived,
            "fresh_for": self._stale_seconds + done.span * self._period,
            "skipped": skipped + self.writer.skipped,
            "unjoined": done.unjoined,
            "violations": done.violations,
            "judgement": judge(done.estimate, is_share=bool(tree)),
        }
        return made(Publication, fields)

    def _send(self, data: bytes) -> None:
        if self._socket:
            self._socket.send(data)

    def _unstored(self, publication: Publication, error: sqlite3.Error) -> Publication:
        warning = f"Area {publication.area} could not store this estimate: {error}."
        self.store_errors += 1
        if is_logged(self.store_errors):
            _log.error(warning, extra={"fields": {"store_errors": self.store_errors}})
        return _warning(publication, warning)

    def _log_doubts(self, warnings: Sequence[str]) -> None:
        for warning in warnings:
            if warning not in self._last_doubts:
                if len(self._doubt_counts) > _MOST_COUNTED:
                    self._doubt_counts.clear()
                self._doubt_counts[warning] += 1
                if is_logged(self._doubt_counts[warning], each_below=10):
                    _log.warning(warning)
        self._last_doubts = warnings

    def _log_change(self, publication: Publication) -> None:
        health, missing, without = publication.health, publication.missing, publication.without_readings
        if (
            state := (health, missing, without, publication.unjoined, publication.links, publication.has_reference)
        ) == self._logged:
            return
        self._logged = state
        sentences = ["Estimating failed." if health == "failed" else f"Estimates are {health}."]
        sentences += [f"Area {listed(missing)} cannot be reached."] * bool(missing)
        sentences += [f"There are no readings from area {listed(without)}."] * bool(without)
        sentences += [f"Border {listed(publication.unjoined)} is not joined."] * bool(publication.unjoined)
        sentences += ["Some angles have no reference."] * (not publication.has_reference)
        sentences += publication.report.estimate.warnings[:1] * (health == "failed")
        fields = {"health": health, "missing": missing, "without_readings": without, "tree": publication.tree}
        level = logging.INFO if health == "complete" else logging.WARNING
        _log.log(level, " ".join(sentences), extra={"fields": fields})


def _doubts(done: Estimated) -> list[str]:
    """What is wrong with an estimate, however well it fits."""
    grid, estimate = done.area.grid, done.estimate
    if not estimate.converged:
        return []
    return implausible_warnings(grid, estimate) + open_branch_warnings(grid, done.area.meters, estimate)


def _warning(publication: Publication, *warnings: str) -> Publication:
    estimate = publication.report.estimate
    report = replace(publication.report, estimate=estimate.amended(warnings=(*estimate.warnings, *warnings)))
    return replace(publication, report=report)


@lru_cache(maxsize=1)
def _described(area: Area) -> tuple[str, tuple[str, ...], Pairs, Pairs, int]:
    def pairs(neighbours: Mapping[str, Sequence[str]]) -> Pairs:
        names = area.graph.names
        return tuple(
            (one, other) for at, one in enumerate(names) for other in names[at:] if other in neighbours.get(one, ())
        )

    live = area.graph.live_neighbours(area.group.links)
    return area.name, area.group.missing, pairs(area.tree.neighbours), pairs(live), area.tree.eccentricity(area.name)
