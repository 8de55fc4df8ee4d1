"""What a user should be told about a run of frames, so that the last one cannot hide the others."""

from collections import Counter
from datetime import datetime

import numpy as np

from tieline.analysis.findings import findings, frame_warnings, meter_ids
from tieline.analysis.open_branches import open_branches_with_flow
from tieline.analysis.verdict import JudgedFrame, Judgement, SeriesJudge, judge
from tieline.analysis.violations import ViolationLog
from tieline.errors import counted, listed
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.grid.model import Grid
from tieline.measurements.meters import Meters

_MOST_REPEATED = 5


class Series:
    """The frames so far, of the grid or of an area. `own` counts an area's buses without the far ends of its ties."""

    def __init__(self, grid: Grid, meters: Meters, own: int | None = None, *, can_drop: bool = False) -> None:
        self._grid, self._meters, self._own = grid, meters, own
        self._can_drop = can_drop  # as for `findings`
        self.judge = SeriesJudge()
        self.violations = ViolationLog(grid, own)
        self.open_branches: set[int] = set()  # the numbers of those on which a flow was read
        self._earlier: Counter[str] = Counter()
        self._first_seen: dict[str, str] = {}
        self._last: Estimate | None = None
        self._worst: Estimate | None = None
        self._is_share = False
        self._with_blind_spots = self._with_bad_data = 0  # earlier frames

    def add(self, estimate: Estimate, *, is_share: bool = False) -> None:
        """Take the next frame. `is_share` is as for `judge`."""
        if self._last is not None:
            for text in frame_warnings(self._grid, self._meters, self._last):
                self._earlier[text] += 1
                self._first_seen.setdefault(text, frame_name(self.judge.frames, self._last.frame.time))
            self._with_blind_spots += bool((self._last.bus_status[: self._own] == BusStatus.UNOBSERVABLE).any())
            self._with_bad_data += len(self._last.dropped) > 0
        self._last, self._is_share = estimate, is_share
        self.violations.add(estimate)
        self.judge.add(judge(estimate, is_share=is_share), estimate.frame.time)
        if self.judge.worst and self.judge.worst[0].number == self.judge.frames:
            self._worst = estimate
        found = open_branches_with_flow(self._grid, self._meters, estimate)
        self.open_branches.update(self._grid.branches.numbers[found].tolist())

    def warnings(self) -> list[str]:
        """The findings on the last frame, the verdict on all, and what earlier frames warned of."""
        if self._last is None:
            return []
        found = findings(
            self._grid, self._meters, self._last, is_share=self._is_share, own=self._own, can_drop=self._can_drop
        )
        repeated = [(text, count) for text, count in self._earlier.most_common() if text not in found]
        found += [self.misfit] if self.misfit else []
        for text, count in repeated[:_MOST_REPEATED]:
            found.append(f"In {counted(count, 'earlier frame')}, from {self._first_seen[text]} on: {text}")
        if rest := repeated[_MOST_REPEATED:]:
            found.append(f"Earlier frames had {len(rest)} more warnings, such as: {rest[-1][0]}")
        if self._with_blind_spots:
            found.append(
                f"Some buses are unobservable in {counted(self._with_blind_spots, 'earlier frame')}: see state.csv."
            )
        if self._with_bad_data:
            found.append(
                f"Bad data was dropped from {counted(self._with_bad_data, 'earlier frame')}: see residuals.csv."
            )
        return found

    def messages(self, about: str = "") -> list[str]:
        """The lines for a terminal: what is wrong with the estimate, and then with the grid."""
        lines = [f"warning: {about}{text}" for text in self.warnings()]
        return lines + [f"violation: {about}{text}" for text in self.violations.lines()]

    @property
    def judgement(self) -> Judgement:
        """Of the last frame."""
        assert self._last is not None
        return judge(self._last, is_share=self._is_share)

    @property
    def misfit(self) -> str | None:
        """Why several frames together fail the chi-square test, if they do."""
        if self.judge.frames < 2 or self._worst is None or not self.judge.verdict.fails:
            return None
        return f"{misfit_text(self.judge)} {worst_reading_text(self._meters, self._worst)}".strip()


def frame_name(number: int, time: datetime | None) -> str:
    """A frame's time as the result files have it, or else its number."""
    return time.isoformat().replace("+00:00", "Z") if time else f"frame {number}"


def misfit_text(judge: SeriesJudge) -> str:
    """Which frames make a series fail."""

    def name(frame: JudgedFrame) -> str:
        return frame_name(frame.number, frame.time)

    worst, outliers = judge.worst[0], judge.outliers
    fit = f"its objective is {worst.fit.objective:.6g} on {worst.fit.degrees_of_freedom} degrees of freedom"
    if judge.too_many_fail:
        return (
            f"{judge.failed} of {judge.tested} frames fail the chi-square test, where with clean readings 1% would. "
            f"The worst is at {name(worst)}: {fit}."
        )
    text = f"The frame at {name(worst)} fails the chi-square test"
    text += f" by more than chance explains in {judge.tested} frames" * (judge.tested > 1)
    return f"{text}: {fit}." + f" So do those at {listed(list(map(name, outliers[1:])))}." * (len(outliers) > 1)


def worst_reading_text(meters: Meters, estimate: Estimate) -> str:
    """Which of the readings that were used fits least, if any can be told."""
    scores = estimate.normalized_residual
    if scores is None:
        stds = estimate.frame.stds
        scores = (estimate.frame.values - estimate.fitted) / np.where(stds > 0, stds, np.nan)
    scores = np.where(estimate.meter_status == MeterStatus.OK, np.nan_to_num(np.abs(scores)), 0)
    return f"Meter {meter_ids(meters, estimate)[scores.argmax()]} fits worst there." if scores.any() else ""
