"""How a live node is doing, as health checks and Prometheus see it. They read it from another thread."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields

import numpy as np
from prometheus_client import Histogram, Metric
from prometheus_client.registry import Collector

from tieline.analysis.powers import flows_of, interchange
from tieline.analysis.verdict import MISFITS, Verdict
from tieline.analysis.violations import Limits, ViolationKind
from tieline.estimates import BusStatus
from tieline.formats.tables.csv_output import time_text
from tieline.model_errors import Action, FindingKind
from tieline_node.bundle.folder import Bundle
from tieline_node.feeds import Counters, DeviceState
from tieline_node.group.links import Links
from tieline_node.group.session import Session
from tieline_node.health.metric_names import METRICS, metric, sample_name
from tieline_node.output.publication import Publication
from tieline_node.output.publisher import Output
from tieline_node.sockets import Sockets

_BUCKETS = (0.001, 0.002, 0.004, 0.008, 1 / 60, 0.02, 1 / 30, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
_OBSERVED_AT_ONCE = 64  # on cold caches, the first of these costs as much as the next ten


@dataclass(frozen=True)
class Parts:
    """What a node that has finished starting is made of."""

    session: Session
    links: Links
    sockets: Sockets
    feeds: Counters
    output: Output


class NodeHealth(Collector):
    """The service writes to it, and nothing here holds the service up."""

    def __init__(self, bundle: Bundle) -> None:
        self._area, self._longest_turn = bundle.area, 2 * bundle.config.step_timeout
        self._first_neighbours = bundle.neighbours
        self._bus_areas, self._limits = bundle.bus_areas, Limits(bundle.area.grid, bundle.area.own)
        self.parts: Parts | None = None
        self.stopping = False
        self.turned_at = time.monotonic()
        self.last: Publication | None = None
        self._bad_data = 0
        self._findings = Counter({kind.value: 0 for kind in FindingKind if kind != FindingKind.METER})
        self._published = Counter({"complete": 0, "degraded": 0, "failed": 0})
        self._verdicts = Counter({verdict.value: 0 for verdict in Verdict})
        self._misfit_at = 0.0
        self._latencies = deque[float]()  # not yet in the histogram
        self._latency = Histogram(
            sample_name("latency_seconds"), METRICS["latency_seconds"].meaning, buckets=_BUCKETS, registry=None
        )

    @property
    def is_alive(self) -> bool:
        """False only if the main loop or the disk is stuck, which a restart may cure."""
        parts = self.parts
        return parts is None or max(time.monotonic() - self.turned_at, parts.output.writer.held_up) < self._longest_turn

    @property
    def is_ready(self) -> bool:
        """Whether the node takes part, whatever its neighbours and feeds do."""
        return self.parts is not None and self.is_alive and not self.stopping

    @property
    def is_estimating(self) -> bool:
        """Whether it is ready and has a fresh estimate. A degraded one counts, or one lost area would take all."""
        last = self.last
        return self.is_ready and last is not None and not last.is_stale() and last.health != "failed"

    def count(self, publication: Publication, latency: float) -> None:
        """Note a publication. Unlike its own figure, `latency` includes storing it."""
        self.last = publication
        self._published[publication.health] += 1
        self._verdicts[verdict := publication.judgement.verdict] += 1
        if verdict is MISFITS:
            self._misfit_at = publication.published_at
        self._bad_data += len(publication.report.estimate.dropped)
        for finding in publication.report.estimate.findings:
            if finding.action != Action.ALTERNATIVE:
                self._findings[finding.kind] += 1
        self._latencies.append(latency)
        if len(self._latencies) >= _OBSERVED_AT_ONCE:
            self._observe()

    def _observe(self) -> None:
        with suppress(IndexError):
            while True:
                self._latency.observe(self._latencies.popleft())

    def status(self) -> dict[str, object]:
        """The body of both health checks."""
        last = self.last
        taken = last.report.estimate.frame.time if last else None
        return {
            "area": self._area.name,
            "ready": self.is_ready,
            "estimate": "none" if last is None else "stale" if last.is_stale() else last.health,
            "verdict": last.judgement.verdict if last else None,
            "time": taken and time_text(taken),
            "missing": last.missing if last else (),
            "without_readings": last.without_readings if last else (),
            "unjoined": [border.name for border in last.unjoined] if last else (),
            "neighbours": self._neighbours(),
        }

    def collect(self) -> Iterator[Metric]:
        self._observe()
        yield from self._latency.collect()
        yield metric("ready", self.is_ready)
        yield metric("estimates", self._published)
        yield metric("verdicts", self._verdicts)
        yield metric("last_misfit_timestamp_seconds", self._misfit_at)
        yield metric("model_errors", self._findings)
        yield metric("bad_data", self._bad_data)
        store_errors = self.parts.output.store_errors if self.parts else 0
        yield metric("store_errors", store_errors)
        yield metric("neighbour_up", self._neighbours())
        yield from self._of_last_estimate()
        if self.parts:
            yield from _of_parts(self.parts)

    def _neighbours(self) -> dict[str, bool]:
        live = self.parts.session.area.group.live_neighbours if self.parts else ()
        return {name: name in live for name in (self.parts.links.contacts if self.parts else self._first_neighbours)}

    def _of_last_estimate(self) -> Iterator[Metric]:
        last = self.last
        yield metric("estimate_fresh", bool(last and not last.is_stale()))
        if last is None:
            return
        estimate, fresh = last.report.estimate, math.nan if last.is_stale() else 1
        unusable = BusStatus.UNOBSERVABLE, BusStatus.IMPLAUSIBLE, BusStatus.LOST
        unseen = np.isin(estimate.bus_status[: self._area.own], unusable).sum()
        yield metric("last_publication_timestamp_seconds", last.published_at)
        for name, value in (
            ("rounds", estimate.rounds),
            ("round_bound", last.round_bound),
            ("iterations", estimate.iterations),
            ("objective", estimate.objective),
            ("degrees_of_freedom", estimate.degrees_of_freedom),
            ("buses_without_estimate", unseen),
            ("missing_areas", len(last.missing)),
            ("unjoined_borders", len(last.unjoined)),
            ("areas_without_readings", len(last.without_readings)),
        ):
            yield metric(name, value * fresh)
        yield from self._of_grid(last, fresh)

    def _of_grid(self, last: Publication, fresh: float) -> Iterator[Metric]:
        grid, estimate = self._area.grid, last.report.estimate
        known = fresh if estimate.converged else math.nan
        counts = {kind.value: known * sum(one.kind == kind for one in last.violations) for kind in ViolationKind}
        yield metric("violations", counts)
        highest = np.fmax.reduce(self._limits.loading(estimate), initial=math.nan)
        yield metric("highest_loading_ratio", highest * known)
        totals = interchange(grid, self._bus_areas, flows_of(grid, estimate), self._area.own)
        exports = {neighbour: power.real * known for (_, neighbour), power in totals.items()}
        yield metric("interchange_megawatts", exports)


def _of_parts(parts: Parts) -> Iterator[Metric]:
    session, links, feeds = parts.session, parts.links, parts.feeds
    for name, value in (
        ("frames_skipped", session.skipped + feeds.dropped + parts.output.writer.skipped),
        ("prepared_frames", session.prepared_frames),
        ("regroupings", session.regroupings),
        ("step_errors", session.errors),
        ("sent_bytes", links.bytes_sent),
        ("received_bytes", links.bytes_received),
        ("messages_resent", session.endpoint.resent),
        ("handshakes_refused", parts.sockets.refused_handshakes),
    ):
        yield metric(name, value)
    yield metric("messages_refused", links.refused)
    events = [field.name for field in fields(feeds) if field.name != "devices"]
    events += ["late", "damaged", "mistimed", "flagged", "reconnections"]
    yield metric("feed_events", {name: getattr(feeds, name) for name in events})
    streaming = {address: device.state == DeviceState.STREAMING for address, device in feeds.devices.items()}
    yield metric("device_up", streaming)
    if bridge := parts.output.bridge:
        connection = bridge.connection
        is_up = connection.status.state == DeviceState.STREAMING
        yield metric("mqtt_up", is_up)
        outcomes = {"sent": connection.sent, "dropped": connection.dropped}
        yield metric("mqtt_estimates", outcomes)
