"""An area's estimate as a live node publishes and stores it."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Literal, NamedTuple

from google.protobuf.message import DecodeError

from tieline.analysis.verdict import Judgement, Verdict, judge
from tieline.analysis.violations import Limits, Violation
from tieline.estimates import BusStatus
from tieline.exchange.messages import quickly
from tieline.joining.chart import UnjoinedBorder
from tieline.runs import Report
from tieline_node.wire import holes, publication_pb2
from tieline_node.wire.codec import decode_report, put_report, spliced
from tieline_node.wire.layouts import Layouts

FORMAT_VERSION = 1
Pairs = tuple[tuple[str, str], ...]
_NUMBERS = ("sequence", "round_bound", "assessed", "published_at", "latency", "fresh_for", "skipped")
_NO_REFERENCE = BusStatus.NO_REFERENCE.value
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
        return not self.report.estimate.has_bus(_NO_REFERENCE)

    def is_stale(self, now: float | None = None) -> bool:
        """Whether it is too old to be shown as the present state. This trusts both clocks."""
        taken = self.report.estimate.frame.time
        born = min(self.published_at - self.latency, taken.timestamp() if taken else math.inf)
        return (time.time() if now is None else now) - born > self.fresh_for

    def with_error_bars(self, limits: Limits) -> "Publication":
        """With the deviations of its overloads in the estimate too, where the area's `limits` find them."""
        estimate = limits.with_error_bars(self.report.estimate, self.violations)
        return (
            self if estimate is self.report.estimate else replace(self, report=replace(self.report, estimate=estimate))
        )

    def encoded(self) -> bytes:
        """The bytes that are sent and stored."""
        return _encoded(_Judged(self, self.judgement.verdict)) + _encoded_violations(self.violations)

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


class _Judged(NamedTuple):
    publication: Publication
    verdict: Verdict


class Publications:
    """`Publication.encoded` for one node's, through fixed layouts for those that differ only in their numbers."""

    def __init__(self) -> None:
        counters = {f"publication.{path}": holes.COUNTER for path in ("sequence", "skipped", "report.bytes_sent")}
        self._layouts = Layouts[_Judged](_encoded, {**counters, "publication.violations": None})

    def encoded(self, publication: Publication, pattern: object = None) -> bytes:
        """The bytes that are sent and stored. Two with the same `pattern` differ only in numbers and violations."""
        verdict = publication.judgement.verdict
        data = self._layouts.written(None, quickly(_Judged, (publication, verdict)), pattern and (pattern, verdict))
        return data + _encoded_violations(publication.violations) if publication.violations else data


def _encoded(judged: _Judged) -> bytes:
    """All but the violations. Protobuf merges what follows, and so those can be added."""
    one = judged.publication
    wire = publication_pb2.Publication(
        format_version=FORMAT_VERSION,
        plan=one.plan_id,
        missing=one.missing,
        without_readings=one.without_readings,
        verdict=judged.verdict,
        **{name: getattr(one, name) for name in _NUMBERS},
    )
    for pairs, field in ((one.tree, wire.tree), (one.links, wire.links)):
        for first, second in pairs:
            field.add(one=first, other=second)
    for border in one.unjoined:
        wire.unjoined.add(**border._asdict())
    arrays = spliced(publication_pb2.Publication, "report.", put_report(wire.report, one.area, one.report))
    return b"".join([wire.SerializeToString(), *arrays])


def _encoded_violations(violations: tuple[Violation, ...]) -> bytes:
    wire = publication_pb2.Publication()
    for violation in violations:
        wire.violations.add(**violation._asdict())
    return wire.SerializeToString()
