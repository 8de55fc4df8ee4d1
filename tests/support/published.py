"""A dashboard's board fed from an inline run, on a clock that the test moves."""

from dataclasses import replace
from datetime import UTC, datetime

from tieline.runs import InlineRun
from tieline_node.output.publication import Publication
from tieline_orchestrator.dashboard.board import Board


class Publisher:
    def __init__(self, job):
        self.job, self.now = job, 1.8e9
        self.board = Board(job.plan.areas, lambda: self.now, lambda: self.now)
        self.reports = self.solve(next(iter(job.frames)))

    def solve(self, frame):
        return next(InlineRun(self.job.plan).reports([frame]))

    def publish(self, reports=None, *, after=0.5, but=(), age=0, estimate=None, **changes):
        """One frame from every area `but` some, `after` so many seconds, and taken `age` seconds before that."""
        self.now += after
        for area, report in zip(self.job.plan.areas, reports or self.reports, strict=True):
            if area.name in but:
                continue
            frame = replace(report.estimate.frame, time=datetime.fromtimestamp(self.now - age, UTC))
            pairs = [(one, other) for one, others in area.tree.neighbours.items() for other in others if one < other]
            publication = Publication(
                area=area.name,
                plan_id=b"",
                report=replace(report, estimate=replace(report.estimate, frame=frame, **(estimate or {}))),
                sequence=0,
                missing=(),
                without_readings=(),
                tree=tuple(pair for pair in pairs if not set(pair) & set(changes.get("missing", ()))),
                links=(),
                round_bound=area.tree.eccentricity(area.name),
                assessed=True,
                published_at=self.now,
                latency=0.004,
                fresh_for=2.0,
                skipped=0,
            )
            self.board.add(replace(publication, **changes))
        return self.board.state()
