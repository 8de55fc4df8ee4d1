"""The present state of the whole grid, put together from what the areas publish."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from tieline.analysis.violations import Violation
from tieline.area import Area, join
from tieline.arrays import objects
from tieline.estimates import BusStatus
from tieline.formats.results.files import flow_columns
from tieline.formats.tables.csv_output import time_text
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline_node.output.publication import Publication
from tieline_orchestrator.dashboard import limits, words
from tieline_orchestrator.dashboard.area_log import AreaLog, Arrival
from tieline_orchestrator.dashboard.atlas import FORMAT_VERSION, Atlas, Json
from tieline_orchestrator.dashboard.health import area_rows, fit_findings, health_findings
from tieline_orchestrator.dashboard.views import (
    FLOW_NUMBERS,
    STATE_NUMBERS,
    BusValues,
    Flows,
    ReadingColumns,
    Snapshot,
    tables,
    views,
)


class Board:
    """One thread may add while others read. An area that is not fresh has no numbers."""

    def __init__(
        self, areas: Sequence[Area], clock: Callable[[], float] = time.monotonic, wall: Callable[[], float] = time.time
    ) -> None:
        grid, partition = self._drawn(areas)
        branches = grid.branches
        names = [str(name or number) for name, number in zip(branches.names, branches.numbers.tolist(), strict=True)]
        ranges = np.column_stack([grid.buses.vm_min, grid.buses.vm_max])
        self.atlas = Atlas([str(label) for label in grid.buses.labels], names, branches.ends(), partition, ranges)
        by_name = {area.name: area for area in areas}
        self._logs = {name: AreaLog(by_name[name], self.atlas) for name in partition.names if name in by_name}
        self._closed, self._clock, self._wall = branches.closed, clock, wall
        self._first_at: float | None = None
        self._lock = threading.Lock()

    def _drawn(self, areas: Sequence[Area]) -> tuple[Grid, Partition]:
        grid, _, partition = join(areas)
        return grid, partition

    def _with_others(self, areas: list[Json], shown: Mapping[str, Arrival]) -> list[Json]:
        """The rows of the areas that publish, and of any others on the map."""
        return areas

    def add(self, publication: Publication) -> None:
        """Take in a publication."""
        with self._lock:
            now = self._clock()
            self._first_at = now if self._first_at is None else self._first_at
            self._logs[publication.area].add(publication, now, self._wall())

    def history(self, bus: int) -> Json:
        """The recent series of the bus at a position in the atlas."""
        log = next(log for log in self._logs.values() if bus in log.area.grid.buses.rows[: log.area.own])
        with self._lock:
            return log.history(int(np.flatnonzero(log.area.grid.buses.rows == bus)[0]))

    def state(self) -> Json:
        """The content of /api/state."""
        with self._lock:
            now = self._clock()
            shown = self._one_frame(now)
            areas = area_rows(self._logs, shown, now, 0 if self._first_at is None else now - self._first_at)
            bad = [meter for log in self._logs.values() for meter in log.bad_meters(now)]
            misfits = [log.last_misfit for log in self._logs.values() if log.last_misfit]
            snapshot = self._snapshot(shown, now)
            errors = [self._logs[name].model_errors(arrival.estimate) for name, arrival in shown.items()]
            recent = [entry for log in self._logs.values() for entry in log.recent_violations(now)]
        seen = views(self.atlas, snapshot)
        findings = [
            *limits.violation_findings(snapshot.violations),
            *health_findings(areas, shown),
            *{text: finding for found in errors for text, finding in found.items()}.values(),
            *fit_findings(shown, seen["worst_meters"], misfits, now),
            *words.bad_meter_findings(bad),
            *words.bus_findings(self.atlas, snapshot.buses),
        ]
        all_well = "all areas report a complete estimate" if len(areas) > 1 else "the estimate is complete"
        all_well = limits.all_well(self.atlas, snapshot, all_well)
        return {
            "format_version": FORMAT_VERSION,
            "time": time_text(max(arrival.time for arrival in shown.values())) if shown else None,
            **words.verdict(findings, all_well, words.coverage(self.atlas, snapshot)),
            "areas": self._with_others(areas, shown),
            **seen,
            "violations": limits.violation_rows(self.atlas, snapshot.violations),
            "passed_violations": self._passed(recent, snapshot.violations),
            "bad_meters": bad,
            "bad_buses": sorted({meter["bus"] for meter in bad}),
        }

    def tables(self) -> Json:
        """The content of /api/tables."""
        with self._lock:
            now = self._clock()
            snapshot = self._snapshot(self._one_frame(now), now)
        return tables(snapshot)

    def _passed(self, recent: Sequence[tuple[Violation, float]], present: Sequence[Violation]) -> list[Json]:
        shown = {one[:2] for one in present}
        passed = {one[:2]: (one, age) for one, age in recent if one[:2] not in shown}
        return [limits.violation_rows(self.atlas, [one])[0] | {"age_s": round(age)} for one, age in passed.values()]

    def _one_frame(self, now: float) -> dict[str, Arrival]:
        """The newest frame that all fresh areas have, since angles turn between frames; else each one's newest."""
        fresh = {
            name: {arrival.time: arrival for arrival in arrivals}
            for name, log in self._logs.items()
            if (arrivals := log.fresh(now))
        }
        common = set.intersection(*map(set, fresh.values())) if fresh else set()
        return {name: arrivals[max(common or arrivals)] for name, arrivals in fresh.items()}

    def _snapshot(self, shown: Mapping[str, Arrival], now: float) -> Snapshot:
        count = len(self.atlas.labels)
        values, status = np.full((len(STATE_NUMBERS), count), np.nan), objects(["lost"] * count)
        power, closed = np.full((len(FLOW_NUMBERS), len(self._closed)), np.nan), self._closed.copy()
        readings, violations = [], dict[tuple[str, str], Violation]()  # both sides of a tie line find its overload
        for name, arrival in shown.items():
            if not arrival.estimate.converged:
                continue
            log, estimate = self._logs[name], arrival.estimate
            grid, own = log.area.grid, log.area.own
            values[:, grid.buses.rows[:own]] = log.values(arrival, now)
            status[grid.buses.rows[:own]] = BusStatus.words(estimate.bus_status[:own])
            columns, branches = flow_columns(grid, estimate), grid.branches.numbers - 1
            flows = np.array([columns[column] for column in FLOW_NUMBERS])
            power[:, branches] = np.where(np.isnan(flows), power[:, branches], flows)
            closed[branches] = estimate.closed
            readings.append(log.readings(log.assessed(arrival, now)))
            violations |= {one[:2]: one for one in log.violations(estimate)}
        return Snapshot(
            BusValues(**dict(zip(STATE_NUMBERS, values, strict=True)), status=status),
            Flows(**dict(zip(FLOW_NUMBERS, power, strict=True)), status=np.where(closed, "ok", "open").astype(object)),
            ReadingColumns.joined(readings) if readings else ReadingColumns.none(),
            list(violations.values()),
        )
