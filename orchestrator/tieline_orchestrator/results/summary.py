"""The running summary of a job, which becomes summary.json."""

import math
from collections import Counter
from collections.abc import Sequence

from tieline.analysis.bad_data import chi_square_limit
from tieline.analysis.findings import bad_data_ids, buses_with, findings, passes_chi_square
from tieline.estimates import BusStatus, Estimate
from tieline.runs import Report
from tieline_orchestrator.job import Job


def _has_blind_spots(estimate: Estimate) -> bool:
    return bool((estimate.bus_status == BusStatus.UNOBSERVABLE).any())


class Summary:
    """Totals over the frames so far, and the last of them."""

    def __init__(self, job: Job, runtime: str) -> None:
        self._job, self._runtime = job, runtime
        self.frames = self.failed_chi_square = self.with_bad_data = self._with_blind_spots = 0
        self.seconds = 0.0
        self.gap: float | None = None
        self.rounds: Counter[str] = Counter()
        self.bytes_sent: Counter[str] = Counter()
        self._earlier_warnings: Counter[str] = Counter()
        self._last: Estimate | None = None

    @property
    def last(self) -> Estimate:
        """The whole grid's latest estimate."""
        assert self._last is not None
        return self._last

    def add(self, reports: Sequence[Report], estimate: Estimate) -> None:
        """Count one frame."""
        if self._last is not None:
            self._earlier_warnings.update(self._last.warnings)
        self._last = estimate
        self.frames += 1
        self.failed_chi_square += not passes_chi_square(estimate)
        self._with_blind_spots += _has_blind_spots(estimate)
        self.with_bad_data += len(estimate.dropped) > 0
        self.seconds += max(report.seconds for report in reports)
        for area, report in zip(self._job.plan.areas, reports, strict=True):
            self.rounds[area.name] = max(self.rounds[area.name], report.estimate.rounds)
            self.bytes_sent[area.name] += report.bytes_sent

    def warnings(self) -> list[str]:
        """The findings on the last frame, and a count of those on earlier ones."""
        last = self.last
        found = findings(self._job.grid, self._job.meters, last)
        found += [
            f"In {count} earlier frames: {text}"
            for text, count in self._earlier_warnings.most_common(5)
            if text not in found
        ]
        if count := self.failed_chi_square - (not passes_chi_square(last)):
            found.append(
                f"{count} earlier frames of {self.frames} fail the chi-square test. With clean readings 1% would."
            )
        if count := self._with_blind_spots - _has_blind_spots(last):
            found.append(f"Some buses are unobservable in {count} earlier frames: see state.csv.")
        if count := self.with_bad_data - (len(last.dropped) > 0):
            found.append(f"Bad data was dropped from {count} earlier frames: see residuals.csv.")
        return found

    def fields(self) -> dict[str, object]:
        """The content of summary.json."""
        job, last = self._job, self.last
        limit = chi_square_limit(last.degrees_of_freedom)
        key = "max_gap_to_centralized" if job.plan.algorithm.estimator.exact else "max_gap_to_inline"
        return {
            "algorithm": job.plan.algorithm.name,
            "settings": job.plan.settings.model_dump(mode="json"),
            "runtime": self._runtime,
            "areas": len(job.plan.areas),
            "frames": self.frames,
            "converged": last.converged,
            "iterations": last.iterations,
            "objective": last.objective,
            "degrees_of_freedom": last.degrees_of_freedom,
            "chi_square_limit": limit if math.isfinite(limit) and last.least_squares else None,
            "chi_square_passed": passes_chi_square(last) if last.least_squares else None,
            "rounds": max(self.rounds.values()),
            "round_bound": job.plan.round_bound,
            "bytes_sent": self.bytes_sent.total(),
            "solve_seconds": self.seconds,
            "bad_data": bad_data_ids(job.meters, last),
            "unobservable_buses": buses_with(job.grid, last, BusStatus.UNOBSERVABLE),
            "dead_buses": buses_with(job.grid, last, BusStatus.ISOLATED, BusStatus.DEAD),
            **({} if self.gap is None else {key: self.gap}),
            "warnings": self.warnings(),
            "per_area": [
                {
                    "name": area.name,
                    "buses": area.own,
                    "tree_neighbours": list(area.tree.neighbours[area.name]),
                    "rounds": self.rounds[area.name],
                    "round_bound": area.tree.eccentricity(area.name),
                    "bytes_sent": self.bytes_sent[area.name],
                }
                for area in job.plan.areas
            ],
        }
