"""The warnings of `tieline estimate`, for the one area that a replaying node sees."""

from collections.abc import Iterable, Iterator

from tieline.analysis.series import Series
from tieline.area import Area
from tieline.runs import Report
from tieline_node.terminal import note


def with_warnings(area: Area, reports: Iterable[Report], *, is_share: bool, can_drop: bool) -> Iterator[Report]:
    """Pass the reports on. The warnings go to standard error after the last, or before one that ends the run."""
    series = Series(area.grid, area.meters, area.own, can_drop=can_drop)
    failed: list[Report] = []
    try:
        for report in reports:
            if not report.estimate.converged:
                failed.append(report)
                break
            series.add(report.estimate, is_share=is_share)
            yield report
    finally:
        for line in series.messages():
            note(line)
    yield from failed
