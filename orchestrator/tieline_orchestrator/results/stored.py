"""From live nodes' stores to the result files."""

import heapq
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np

from tieline.analysis.series import Series
from tieline.analysis.violations import limits_of
from tieline.area import Area, join
from tieline.errors import InputError, listed
from tieline.estimates import BusStatus, Estimate, MeterStatus, merge
from tieline.formats.files import staged
from tieline.formats.results.files import TABLES
from tieline.formats.results.folder import USUAL_TABLES, TableChoice, result_files, write_summary
from tieline.formats.tables.csv_output import Column, CsvOutput
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame
from tieline.runs import Report
from tieline_node.bundle.own_view import own_job
from tieline_node.feeds.slots import microseconds
from tieline_node.output.publication import Publication
from tieline_node.terminal import note
from tieline_orchestrator.job import Job
from tieline_orchestrator.progress import tracked
from tieline_orchestrator.results.store_sources import Source, open_sources
from tieline_orchestrator.results.summary import Summary, series_of


def export_stores(
    paths: Sequence[Path], out: Path | None, since: str | None, until: str | None, tables: TableChoice = USUAL_TABLES
) -> tuple[Job, Estimate]:
    """Write the files into a folder, or one table to standard output. Returns the last frame too."""
    times = _time("--since", since, -(2**62)), _time("--until", until, 2**62)
    with ExitStack() as stack:
        sources = open_sources(stack, paths, times)
        job = _job(sources)
        rows = heapq.merge(*(source.publications() for source in sources), key=itemgetter(0))
        frames = tracked(({one.area: one for _, one in same} for _, same in groupby(rows, itemgetter(0))), "Frames")
        last = (
            _write(stack.enter_context(staged(out)), job, frames, tables)
            if out
            else _print(job, frames, tables.printed)
        )
        if last is None:
            raise InputError(
                f"{listed(paths)}: no estimates are stored"
                + " for that time" * bool(since or until)
                + ". For a replay's results, use `tieline up BUNDLE --out DIR`."
            )
    return job, last


def _time(option: str, text: str | None, default: int) -> int:
    try:
        return default if text is None else microseconds(datetime.fromisoformat(text))
    except ValueError:
        raise InputError(f"{option} takes a time like 2026-01-31T12:00:00Z, not {text!r}.") from None


def _job(sources: Sequence[Source]) -> Job:
    """The whole grid, or one area with the far ends of its tie lines."""
    if own := sources[0].own:
        return own_job(own, sources[0].plan)
    plan = replace(sources[0].plan, areas=[source.plan.areas[0] for source in sources])
    if len(sources) == 1:
        area = plan.areas[0]
        return Job(area.grid, area.meters, (), Partition(area.graph.names, area.zones), plan)
    grid, meters, partition = join(plan.areas)
    return Job(grid, meters, (), partition, plan)


def _lost(area: Area, time: datetime | None) -> Estimate:
    buses, blank = len(area.grid.buses), np.full(len(area.meters), np.nan)
    return Estimate(
        frame=Frame(blank, blank, time),
        state=np.full((buses, 2), np.nan),
        bus_status=np.full(buses, BusStatus.LOST, np.uint8),
        closed=area.grid.branches.closed,
        fitted=blank,
        meter_status=np.full(len(blank), MeterStatus.UNUSED, np.uint8),
        objective=0.0,
        degrees_of_freedom=0,
    )


def _merged(job: Job, frame: Mapping[str, Publication]) -> tuple[list[Report], Estimate]:
    """Each area's report, and the estimate of all. A tie line's flow is what an area at its end estimated."""
    time, reports = next(iter(frame.values())).report.estimate.frame.time, {}
    for area in job.plan.areas:
        found = frame.get(area.name)
        if found and found.violations:
            found = found.with_error_bars(limits_of(area.grid, area.own))
        report = found.report if found else Report(_lost(area, time), 0, 0)
        if (part := report.estimate).flows is None:
            report = replace(report, estimate=part.amended(flows=area.grid.branches.flows(part.voltage, part.closed)))
        reports[area.name] = report
    areas = sorted(job.plan.areas, key=lambda area: area.name in frame)
    estimate = merge(areas, [reports[area.name].estimate for area in areas])
    padding = np.full(len(job.grid.buses), np.nan)
    columns = {name: np.append(values, padding[len(values) :]) for name, values in estimate.columns.items()}
    return list(reports.values()), estimate.amended(columns=columns)


def _health_columns(job: Job, frame: Mapping[str, Publication]) -> dict[str, Column]:
    found, is_operators = [frame.get(area.name) for area in job.plan.areas], job.plan.areas[0].model is not None
    return {
        "area": [area.name for area in job.plan.areas],
        "health": [one.health if one else "lost" for one in found],
        "missing": [";".join(one.missing) if one else "" for one in found],
        "without_readings": [";".join(one.without_readings) if one else "" for one in found],
        **({"unjoined": [";".join(border.name for border in found[0].unjoined)]} if is_operators and found[0] else {}),
        "assessed": [str(one.assessed).lower() if one else "" for one in found],
        "latency_s": np.array([one.latency if one else np.nan for one in found]),
    }


def _print(job: Job, frames: Iterator[Mapping[str, Publication]], name: str) -> Estimate | None:
    table, subject = CsvOutput(sys.stdout), job.subject
    series, counts = series_of(job), Counter[str]()
    estimate = None
    for frame in frames:
        estimate = _merged(job, frame)[1]
        table.append(TABLES[name](subject, estimate), estimate.frame.time)
        series.add(estimate, is_share=_is_share(frame))
        counts[_health(job, frame)] += 1
    _note(series, counts)
    return estimate


def _write(folder: Path, job: Job, frames: Iterator[Mapping[str, Publication]], tables: TableChoice) -> Estimate | None:
    summary, counts, names = Summary(job, "live"), Counter[str](), tables.files(job.grid, job.plan.settings)
    estimate = None
    with (
        result_files(folder, job.subject, names) as files,
        (folder / "health.csv").open("w", newline="", encoding="utf-8") as file,
    ):
        table = CsvOutput(file)
        for frame in frames:
            reports, estimate = _merged(job, frame)
            files.append(estimate)
            summary.add(reports, estimate, is_share=_is_share(frame))
            for name, one in frame.items():
                if job.plan.areas[0].model is not None:
                    summary.place(name, [a if b == name else b for a, b in one.tree if name in (a, b)], one.round_bound)
            table.append(_health_columns(job, frame), estimate.frame.time)
            counts[health := _health(job, frame)] += 1
    if counts:
        fields = summary.fields() | {"health": health, "frames_by_health": dict(counts)}
        write_summary(folder, fields | {"objective": fields["objective"] if summary.last.converged else None}, names)
    _note(summary.series, counts)
    return estimate


def _health(job: Job, frame: Mapping[str, Publication]) -> str:
    found = {one.health for one in frame.values()}
    if found == {"complete"} and len(frame) == len(job.plan.areas):
        return "complete"
    return "failed" if "failed" in found else "degraded"


def _is_share(frame: Mapping[str, Publication]) -> bool:
    return any(name not in frame for one in frame.values() for pair in one.tree for name in pair)


def _note(series: Series, counts: Counter[str]) -> None:
    for line in series.messages():
        note(line)
    if counts:
        note(f"{counts.total()} frames: {listed([f'{count} {health}' for health, count in sorted(counts.items())])}.")
