"""The running summary of a job, which becomes summary.json."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from tieline.analysis.bad_data import chi_square_limit
from tieline.analysis.blame import model_warnings
from tieline.analysis.findings import bad_data_ids, buses_with
from tieline.analysis.series import Series
from tieline.analysis.verdict import Verdict
from tieline.estimates import BusStatus, Estimate
from tieline.formats.tables.csv_output import time_text
from tieline.runs import Report
from tieline_orchestrator.job import Job


def series_of(job: Job) -> Series:
    """A job of one area is judged on that area's own buses."""
    return Series(job.grid, job.meters, job.own, can_drop=job.plan.settings.can_drop())


def _voltage_limits(job: Job) -> list[dict[str, object]]:
    """Each range with its buses. The commonest comes first, and stands for all buses that are not listed."""
    buses, having = job.grid.buses, defaultdict(list)
    ranges = np.nan_to_num(np.column_stack([buses.vm_min, buses.vm_max]))
    ranges[job.own :] = 0
    for label, (low, high) in zip(buses.labels.tolist(), ranges.tolist(), strict=True):
        having[low or None, high or None].append(str(label))
    ordered = sorted(having.items(), key=lambda entry: -len(entry[1]))
    return [
        {"min_pu": low, "max_pu": high, "buses": labels if place else None}
        for place, ((low, high), labels) in enumerate(ordered)
    ]


class Summary:
    """Totals over the frames so far, and the last of them."""

    def __init__(self, job: Job, runtime: str) -> None:
        self._job, self._runtime = job, runtime
        self.series = series_of(job)
        self._places = {
            area.name: (list(area.tree.neighbours[area.name]), area.tree.eccentricity(area.name))
            for area in job.plan.areas
        }
        self.frames = 0
        self.seconds = 0.0
        self.gap: float | None = None
        self.rounds: Counter[str] = Counter()
        self.bytes_sent: Counter[str] = Counter()
        self._last: Estimate | None = None

    @property
    def last(self) -> Estimate:
        """The whole grid's latest estimate."""
        assert self._last is not None
        return self._last

    def add(self, reports: Sequence[Report], estimate: Estimate, *, is_share: bool = False) -> None:
        """Count one frame. With `is_share`, it lacks some of the areas that solved it."""
        self._last = estimate
        self.frames += 1
        self.series.add(estimate, is_share=is_share)
        self.seconds += max(report.seconds for report in reports)
        for area, report in zip(self._job.plan.areas, reports, strict=True):
            self.rounds[area.name] = max(self.rounds[area.name], report.estimate.rounds)
            self.bytes_sent[area.name] += report.bytes_sent

    def place(self, name: str, tree_neighbours: Sequence[str], round_bound: int) -> None:
        """Note where an operator was in its group's tree, which its bundle does not say."""
        self._places[name] = list(tree_neighbours), max(round_bound, self._places[name][1])

    def warnings(self) -> list[str]:
        """The findings on the last frame, and those on all."""
        return self.series.warnings()

    def _fit_fields(self) -> dict[str, object]:
        judge, last = self.series.judge, self.series.judgement
        limit = None if last.verdict == Verdict.UNTESTED else chi_square_limit(last.fit.degrees_of_freedom)
        worst = [
            {"number": frame.number, "time": frame.time and time_text(frame.time), **frame.fit._asdict()}
            for frame in judge.worst
        ]
        return {
            "objective": last.fit.objective,
            "degrees_of_freedom": self.last.degrees_of_freedom if last.is_bound else last.fit.degrees_of_freedom,
            "chi_square_limit": limit,
            "chi_square_passed": not last.verdict.fails if self.last.least_squares else None,
            "verdict": judge.verdict,
            "verdict_reason": self.series.misfit,
            "frames_failing_chi_square": judge.failed,
            "worst_frame": worst[0] if worst else None,
            "open_branches_with_flow": sorted(self.series.open_branches),
        }

    def fields(self) -> dict[str, object]:
        """The content of summary.json."""
        job, last = self._job, self.last
        key = "max_gap_to_centralized" if job.plan.algorithm.estimator.exact else "max_gap_to_inline"
        return {
            "algorithm": job.plan.algorithm.name,
            "settings": job.plan.settings.model_dump(mode="json"),
            "runtime": self._runtime,
            "areas": len(job.plan.areas),
            "frames": self.frames,
            "converged": last.converged,
            "iterations": last.iterations,
            **self._fit_fields(),
            "rounds": max(self.rounds.values()),
            "round_bound": max(job.plan.round_bound, *(bound for _, bound in self._places.values())),
            "bytes_sent": self.bytes_sent.total(),
            "solve_seconds": self.seconds,
            "bad_data": bad_data_ids(job.meters, last),
            "model_errors": model_warnings(job.grid, job.meters, last),
            "violations": len(self.series.violations.last),
            "frames_with_violations": self.series.violations.frames,
            "voltage_limits": _voltage_limits(job),
            "unobservable_buses": buses_with(job.grid, last, BusStatus.UNOBSERVABLE),
            "dead_buses": buses_with(job.grid, last, BusStatus.ISOLATED, BusStatus.DEAD),
            **({} if self.gap is None else {key: self.gap}),
            "warnings": self.warnings(),
            "per_area": [
                {
                    "name": area.name,
                    "buses": area.own,
                    "tree_neighbours": self._places[area.name][0],
                    "rounds": self.rounds[area.name],
                    "round_bound": self._places[area.name][1],
                    "bytes_sent": self.bytes_sent[area.name],
                }
                for area in job.plan.areas
            ],
        }
