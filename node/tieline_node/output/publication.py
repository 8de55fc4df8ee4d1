"""An area's estimate as a live node publishes and stores it."""

import math
import time
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import attrgetter
from typing import Literal

import numpy as np
from google.protobuf.message import DecodeError

from tieline.analysis.verdict import Judgement, judge
from tieline.analysis.violations import Violation
from tieline.estimates import BusStatus
from tieline.joining.chart import UnjoinedBorder
from tieline.runs import Report
from tieline_node.wire import publication_pb2
from tieline_node.wire.codec import decode_report, put_report, spliced

FORMAT_VERSION = 1
Pairs = tuple[tuple[str, str], ...]
_NUMBERS = ("sequence", "round_bound", "assessed", "published_at", "latency", "fresh_for", "skipped")
_ENDS = attrgetter("one", "other")
_VIOLATION = attrgetter(*Violation._fields)


@dataclass(frozen=True, eq=False)
class Publication:
    """A report with its health. proto/tieline_node/wire/publication.proto explains the fields."""

    area: str
    plan_id: bytes
    report: Report
    sequence: int
    missing: tuple[str, ...]
    without_readings: tuple[str, ...]
    tree: Pairs
    links: Pairs
    round_bound: int
    assessed: bool
    published_at: float
    latency: float
    fresh_for: float
    skipped: int
    unjoined: tuple[UnjoinedBorder, ...] = ()
    violations: tuple[Violation, ...] = ()

    @property
    def health(self) -> Literal["complete", "degraded", "failed"]:
        """Whether all areas' readings are in it. A failed one did not converge, and has no numbers."""
        if not self.report.estimate.converged:
            return "failed"
        return "degraded" if self.missing or self.without_readings or self.unjoined else "complete"

    @cached_property
    def judgement(self) -> Judgement:
        """How the readings fit. It follows from the estimate, so a publication that was sent without one has it too."""
        return judge(self.report.estimate, is_share=bool(self.tree))

    @property
    def has_reference(self) -> bool:
        """False if some angles are only relative to a bus of their island."""
        return BusStatus.NO_REFERENCE not in self.report.estimate.bus_status.astype(np.uint8, copy=False).tobytes()

    def is_stale(self, now: float | None = None) -> bool:
        """Whether it is too old to be shown as the present state. This trusts both clocks."""
        taken = self.report.estimate.frame.time
        born = min(self.published_at - self.latency, taken.timestamp() if taken else math.inf)
        return (time.time() if now is None else now) - born > self.fresh_for

    def encoded(self) -> bytes:
        """The bytes that are sent and stored."""
        wire = publication_pb2.Publication(**{name: getattr(self, name) for name in _NUMBERS})
        wire.verdict = self.judgement.verdict
        for border in self.unjoined:
            wire.unjoined.add(**border._asdict())
        for violation in self.violations:
            wire.violations.add(**violation._asdict())
        arrays = spliced(publication_pb2.Publication, "report.", put_report(wire.report, self.area, self.report))
        group = _group(self.plan_id, self.missing, self.without_readings, self.tree, self.links)
        return b"".join([group, wire.SerializeToString(), *arrays])

    @classmethod
    def decoded(cls, data: bytes) -> "Publication":
        """The reverse of `encoded`. Raises ValueError for anything malformed."""
        try:
            wire = publication_pb2.Publication.FromString(data)
        except DecodeError as error:
            raise ValueError(str(error)) from None
        if wire.format_version != FORMAT_VERSION:
            raise ValueError(f"it has format version {wire.format_version}, and this release reads {FORMAT_VERSION}")
        if not math.isfinite(wire.published_at + wire.latency + wire.fresh_for):
            raise ValueError("its times are not finite")
        return cls(
            area=wire.report.area,
            plan_id=wire.plan,
            report=decode_report(wire.report),
            missing=tuple(wire.missing[:]),
            without_readings=tuple(wire.without_readings[:]),
            tree=tuple(map(_ENDS, wire.tree[:])),
            links=tuple(map(_ENDS, wire.links[:])),
            unjoined=tuple(UnjoinedBorder(one.name, one.one, one.other) for one in wire.unjoined[:]),
            violations=tuple(Violation(*_VIOLATION(one)) for one in wire.violations[:]),
            **{name: getattr(wire, name) for name in _NUMBERS},
        )


@lru_cache(maxsize=1)
def _group(plan_id: bytes, missing: tuple[str, ...], without: tuple[str, ...], tree: Pairs, links: Pairs) -> bytes:
    """The part of a publication that seldom changes."""
    wire = publication_pb2.Publication(
        format_version=FORMAT_VERSION, plan=plan_id, missing=missing, without_readings=without
    )
    for pairs, field in ((tree, wire.tree), (links, wire.links)):
        for one, other in pairs:
            field.add(one=one, other=other)
    return wire.SerializeToString()
