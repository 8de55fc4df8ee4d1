"""How a live node is doing, as health checks and Prometheus see it. They read it from another thread."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields

import numpy as np
from prometheus_client import Histogram, Metric
from prometheus_client.registry import Collector

from tieline.analysis.powers import flows_of, interchange
from tieline.analysis.verdict import Verdict
from tieline.analysis.violations import Limits, ViolationKind
from tieline.estimates import BusStatus
from tieline.formats.tables.csv_output import time_text
from tieline.model_errors import Action, FindingKind
from tieline_node.bundle.folder import Bundle
from tieline_node.feeds import Counters, DeviceState
from tieline_node.group.links import Links
from tieline_node.group.session import Session
from tieline_node.output.publication import Publication
from tieline_node.output.publisher import Output
from tieline_node.sockets import Sockets

_BUCKETS = (0.001, 0.002, 0.004, 0.008, 1 / 60, 0.02, 1 / 30, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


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
        self._latency = Histogram(
            "tieline_latency_seconds", "From a frame's last reading to publication.", buckets=_BUCKETS, registry=None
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
        if verdict == Verdict.MISFIT:
            self._misfit_at = publication.published_at
        self._bad_data += len(publication.report.estimate.dropped)
        for finding in publication.report.estimate.findings:
            if finding.action != Action.ALTERNATIVE:
                self._findings[finding.kind] += 1
        self._latency.observe(latency)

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
        yield from self._latency.collect()
        yield _metric("gauge", "ready", "Whether the node takes part.", self.is_ready)
        yield _metric("counter", "estimates", "Published estimates.", self._published, "health")
        yield _metric("counter", "verdicts", "How the readings of published estimates fit.", self._verdicts, "verdict")
        yield _metric("gauge", "last_misfit_timestamp_seconds", "When one was published, or 0.", self._misfit_at)
        yield _metric("counter", "model_errors", "Estimates with a finding, once for each.", self._findings, "kind")
        yield _metric("counter", "bad_data", "Readings dropped as gross errors.", self._bad_data)
        store_errors = self.parts.output.store_errors if self.parts else 0
        yield _metric("counter", "store_errors", "Estimates that could not be stored.", store_errors)
        yield _metric("gauge", "neighbour_up", "Whether the link works.", self._neighbours(), "neighbour")
        yield from self._of_last_estimate()
        if self.parts:
            yield from _of_parts(self.parts)

    def _neighbours(self) -> dict[str, bool]:
        live = self.parts.session.area.group.live_neighbours if self.parts else ()
        return {name: name in live for name in (self.parts.links.contacts if self.parts else self._first_neighbours)}

    def _of_last_estimate(self) -> Iterator[Metric]:
        last = self.last
        yield _metric(
            "gauge", "estimate_fresh", "Whether the last estimate is recent.", bool(last and not last.is_stale())
        )
        if last is None:
            return
        estimate, fresh = last.report.estimate, math.nan if last.is_stale() else 1
        unusable = BusStatus.UNOBSERVABLE, BusStatus.IMPLAUSIBLE, BusStatus.LOST
        unseen = np.isin(estimate.bus_status[: self._area.own], unusable).sum()
        yield _metric("gauge", "last_publication_timestamp_seconds", "When it was published.", last.published_at)
        for name, meaning, value in (
            ("rounds", "The longest chain of messages in a solve.", estimate.rounds),
            ("round_bound", "This area's eccentricity in the tree.", last.round_bound),
            ("iterations", "Of the last estimate.", estimate.iterations),
            ("objective", "This area's share of the sum of squares.", estimate.objective),
            ("degrees_of_freedom", "This area's share.", estimate.degrees_of_freedom),
            (
                "buses_without_estimate",
                "This area's that are unobservable or implausible, or all if it failed.",
                unseen,
            ),
            ("missing_areas", "Areas that are dead or out of reach.", len(last.missing)),
            ("unjoined_borders", "Borders in the group that are refused.", len(last.unjoined)),
            ("areas_without_readings", "Areas that took part without readings.", len(last.without_readings)),
        ):
            yield _metric("gauge", name, meaning, value * fresh)
        yield from self._of_grid(last, fresh)

    def _of_grid(self, last: Publication, fresh: float) -> Iterator[Metric]:
        grid, estimate = self._area.grid, last.report.estimate
        known = fresh if estimate.converged else math.nan
        counts = {kind.value: known * sum(one.kind == kind for one in last.violations) for kind in ViolationKind}
        yield _metric("gauge", "violations", "Limits that the last estimate exceeds.", counts, "kind")
        highest = np.fmax.reduce(self._limits.loading(estimate), initial=math.nan)
        yield _metric("gauge", "highest_loading_ratio", "Of a branch's flow to its rating.", highest * known)
        totals = interchange(grid, self._bus_areas, flows_of(grid, estimate), self._area.own)
        exports = {neighbour: power.real * known for (_, neighbour), power in totals.items()}
        yield _metric("gauge", "interchange_megawatts", "The net export.", exports, "neighbour")


def _of_parts(parts: Parts) -> Iterator[Metric]:
    session, links, feeds = parts.session, parts.links, parts.feeds
    for name, meaning, value in (
        (
            "frames_skipped",
            "Frames that were not published.",
            session.skipped + feeds.dropped + parts.output.writer.skipped,
        ),
        ("regroupings", "Groups that have formed.", session.regroupings),
        ("step_errors", "Steps that an error ended.", session.errors),
        ("sent_bytes", "To neighbours.", links.bytes_sent),
        ("received_bytes", "From neighbours.", links.bytes_received),
        ("messages_resent", "To neighbours that lacked them.", session.endpoint.resent),
        ("handshakes_refused", "Connections with a key that is not listed.", parts.sockets.refused_handshakes),
    ):
        yield _metric("counter", name, meaning, value)
    yield _metric("counter", "messages_refused", "Bad messages, which were dropped.", links.refused, "reason")
    events = [field.name for field in fields(feeds) if field.name != "devices"]
    events += ["late", "damaged", "mistimed", "flagged", "reconnections"]
    yield _metric("counter", "feed_events", "In all feeds.", {name: getattr(feeds, name) for name in events}, "event")
    streaming = {address: device.state == DeviceState.STREAMING for address, device in feeds.devices.items()}
    yield _metric("gauge", "device_up", "Whether a PMU stream, station or subscription delivers.", streaming, "device")
    if bridge := parts.output.bridge:
        connection = bridge.connection
        is_up = connection.status.state == DeviceState.STREAMING
        yield _metric("gauge", "mqtt_up", "Whether the broker for estimates is connected.", is_up)
        outcomes = {"sent": connection.sent, "dropped": connection.dropped}
        yield _metric("counter", "mqtt_estimates", "Estimates for the broker.", outcomes, "outcome")


def _metric(kind: str, name: str, meaning: str, value: float | Mapping[str, float], label: str = "") -> Metric:
    metric = Metric(f"tieline_{name}", meaning, kind)
    samples = [({label: key}, one) for key, one in dict(value).items()] if isinstance(value, Mapping) else [({}, value)]
    for labels, number in samples:
        metric.add_sample(metric.name + "_total" * (kind == "counter"), labels, float(number))
    return metric
