"""What the dashboard remembers of one area's publications. All of it is bounded."""

from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from tieline.analysis.blame import Wording
from tieline.analysis.verdict import Verdict
from tieline.analysis.violations import Limits, Violation
from tieline.area import Area
from tieline.arrays import Array, Ints, objects
from tieline.estimates import Estimate, MeterStatus
from tieline.formats.tables.csv_output import time_text
from tieline.measurements.meters import MeterType
from tieline_node.output.publication import Publication
from tieline_orchestrator.dashboard.atlas import Atlas, Json, numbers
from tieline_orchestrator.dashboard.views import STATE_NUMBERS, ReadingColumns, meter_row
from tieline_orchestrator.dashboard.words import WRONG_MODEL, Finding, Level

_RECENT = 8
_SAMPLE_SECONDS = 0.24
_BAD_SECONDS = 10
# One clean frame in a hundred loses a reading, so a meter is only called bad if it is far off, or dropped repeatedly.
_FAR_OFF = 6
_REPEATEDLY = 3
_TYPE_WORDS = objects([kind.name.lower() for kind in MeterType])
_STATUS_WORDS = objects(MeterStatus.words(np.arange(len(MeterStatus), dtype=np.uint8)))


class Arrival(NamedTuple):
    """A publication, with when it came and when it goes stale on our monotonic clock."""

    publication: Publication
    at: float
    expires: float

    @property
    def estimate(self) -> Estimate:
        """The area's estimate."""
        return self.publication.report.estimate

    @property
    def time(self) -> datetime:
        """The frame's time."""
        return self.estimate.frame.time or datetime.fromtimestamp(self.publication.published_at, UTC)


@dataclass
class _Dropped:
    meter: Json
    at: float
    times: int
    certain: bool


class AreaLog:
    """The last few publications, a thinned history of the area's buses, and its recently dropped meters."""

    def __init__(self, area: Area, atlas: Atlas) -> None:
        self.area, self._atlas = area, atlas
        self.count = 0
        self.recent: deque[Arrival] = deque(maxlen=_RECENT)
        self.last_misfit: Arrival | None = None
        self._assessed: Arrival | None = None
        self._history: deque[tuple[datetime, Array]] = deque(maxlen=min(240, max(30, 2_400_000 // len(atlas.labels))))
        self._dropped: dict[int, _Dropped] = {}
        self._limits = Limits(area.grid, area.own)
        self._violated: dict[tuple[str, str], tuple[Violation, float]] = {}

    def add(self, publication: Publication, now: float, wall: float) -> None:
        """Take in a publication. `now` is monotonic, and `wall` is seconds since 1970."""
        publication = publication.with_error_bars(self._limits)
        taken = publication.report.estimate.frame.time
        age = max(publication.latency, wall - publication.published_at + publication.latency)
        age = max(age, wall - taken.timestamp()) if taken else age
        arrival = Arrival(publication, now, now + publication.fresh_for - age)
        self.count += 1
        self.recent.append(arrival)
        if publication.assessed:
            self._assessed = arrival
        if publication.judgement.verdict == Verdict.MISFIT:
            self.last_misfit = arrival
        self._sample(arrival)
        self._note_dropped(arrival.estimate, now)
        self._violated |= {one[:2]: (one, now) for one in self.violations(arrival.estimate)}

    def fresh(self, now: float) -> list[Arrival]:
        """The recent publications that may be shown as the present state, oldest first."""
        return [arrival for arrival in self.recent if arrival.expires >= now]

    def assessed(self, arrival: Arrival, now: float) -> Estimate:
        """Where deviations and residuals come from: a node may work them out for only some frames."""
        last = self._assessed
        usable = last and last.expires >= now and last.publication.missing == arrival.publication.missing
        return last.estimate if last and usable and not arrival.publication.assessed else arrival.estimate

    def values(self, arrival: Arrival, now: float) -> Array:
        """The area's own buses, shaped (STATE_NUMBERS, buses)."""
        state, std = arrival.estimate.state, self.assessed(arrival, now).state_std
        both = np.hstack(
            [state, np.full_like(state, np.nan) if std is None else np.where(np.isnan(state), np.nan, std)]
        )
        return np.asarray((both[: self.area.own] * [1, 180 / np.pi, 1, 180 / np.pi]).T)

    def readings(self, estimate: Estimate, rows: Ints | None = None) -> ReadingColumns:
        """Some or all of the area's readings, with buses and branches as the atlas counts them."""
        grid, meters, normalized = self.area.grid, self.area.meters, estimate.normalized_residual
        rows = np.arange(len(meters)) if rows is None else rows
        scale = meters.scale[rows]
        return ReadingColumns(
            id=(meters.ids if estimate.frame.ids is None else estimate.frame.ids)[rows],
            type=_TYPE_WORDS[meters.types[rows]],
            bus=grid.buses.rows[meters.bus[rows]],
            branch=np.append(grid.branches.numbers - 1, -1)[meters.branch[rows]],
            value=estimate.frame.values[rows] / scale,
            std=estimate.frame.stds[rows] / scale,
            unit=meters.units[rows],
            estimate=estimate.fitted[rows] / scale,
            normalized_residual=np.full(len(rows), np.nan) if normalized is None else normalized[rows],
            status=_STATUS_WORDS[estimate.meter_status[rows]],
        )

    def bad_meters(self, now: float) -> list[Json]:
        """The meters that were dropped lately. They stay a while, so that a single bad frame can be read."""
        return [
            seen.meter | {"when": f" {now - seen.at:.0f} s ago" if now - seen.at > 2 else ""}
            for _, seen in sorted(self._dropped.items())
            if now - seen.at < _BAD_SECONDS and (seen.certain or seen.times >= _REPEATEDLY)
        ]

    def violations(self, estimate: Estimate) -> list[Violation]:
        """With buses and branches as the atlas counts them."""
        grid = self.area.grid
        return [
            one._replace(
                bus=int(grid.buses.rows[one.bus]),
                branch=-1 if one.branch < 0 else int(grid.branches.numbers[one.branch]) - 1,
            )
            for one in self._limits.violations(estimate)
        ]

    def recent_violations(self, now: float) -> list[tuple[Violation, float]]:
        """Each with the seconds since it was last seen. They stay a while, so that a brief one can be read."""
        return [(one, now - at) for one, at in self._violated.values() if now - at < _BAD_SECONDS]

    def model_errors(self, estimate: Estimate) -> dict[str, Finding]:
        """What the node has found to be wrong with the model, by its sentence."""
        grid, found = self.area.grid, {}
        wording = Wording(grid, self.area.meters, estimate)
        for one in wording.of_model:
            text, bus = wording.sentence(one), int(grid.buses.rows[wording.bus(one)])
            branch = int(grid.branches.numbers[one.at]) - 1 if one.is_at_branch else None
            found[text] = Finding(Level.WARNING, WRONG_MODEL, text, bus, branch)
        return found

    def history(self, bus: int) -> Json:
        """The series of one of the area's own buses."""
        samples = np.array([values[:, bus] for _, values in self._history]).reshape(-1, len(STATE_NUMBERS))
        series = {name: numbers(samples[:, part], 7) for part, name in enumerate(STATE_NUMBERS)}
        return {"time": [time_text(time) for time, _ in self._history], **series}

    def _sample(self, arrival: Arrival) -> None:
        last = self._history[-1][0] if self._history else None
        gap = (arrival.time - last).total_seconds() if last else None
        if gap is not None and abs(gap) < _SAMPLE_SECONDS:
            return
        values = self.values(arrival, arrival.at).astype(np.float32)
        if gap is not None and gap < 0:
            self._history.clear()
        elif last and gap and gap > arrival.publication.fresh_for:
            self._history.append((last + (arrival.time - last) / 2, np.full_like(values, np.nan)))
        self._history.append((arrival.time, values))

    def _note_dropped(self, estimate: Estimate, now: float) -> None:
        if not len(rows := np.flatnonzero(estimate.meter_status == MeterStatus.BAD)):
            return
        readings = self.readings(estimate, rows)
        for place, (row, score) in enumerate(zip(rows.tolist(), readings.scores().tolist(), strict=True)):
            meter, before = meter_row(self._atlas, readings, place, score), self._dropped.get(row)
            seen = self._dropped[row] = _Dropped(meter, now, 1, not abs(score) < _FAR_OFF)
            if before and now - before.at < _BAD_SECONDS:
                seen.times, seen.certain = before.times + 1, seen.certain or before.certain
