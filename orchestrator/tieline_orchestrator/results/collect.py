"""From the areas' reports to checked result files."""

import sys
import tempfile
from collections.abc import Callable, Iterator, Sized
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from tieline.analysis.findings import findings
from tieline.errors import NotConvergedError, TielineError, UnobservableError, counted, printable
from tieline.estimates import Estimate, largest_gap, merge
from tieline.formats.files import staged
from tieline.formats.results.folder import USUAL_TABLES, TableChoice, result_files, write_summary
from tieline.formats.tables.csv_output import time_text
from tieline.runs import InlineRun
from tieline_node.terminal import note
from tieline_orchestrator.job import Job
from tieline_orchestrator.progress import tracked
from tieline_orchestrator.results.summary import Summary
from tieline_orchestrator.runtimes.choice import Reports

LARGEST_GAP = 1e-6
NOTHING_SEEN = "The measurements determine no bus at all. `tieline check` shows what is missing."


def _when(estimate: Estimate) -> str:
    return f"Frame {time_text(estimate.frame.time)}: " if estimate.frame.time else ""


def check_converged(job: Job, estimate: Estimate) -> None:
    """Raise, with the causes, if an estimate did not converge."""
    if not estimate.converged:
        raise NotConvergedError(_when(estimate) + " ".join(findings(job.grid, job.meters, estimate)))


def checked_gap(gap: float, estimate: Estimate) -> float:
    """An estimate's distance from the reference, if `--verify` lets it pass."""
    if gap > LARGEST_GAP:
        raise TielineError(f"{_when(estimate)}--verify failed: the areas are {gap:.1e} pu from the central result.")
    return gap


def _references(job: Job) -> Iterator[Estimate]:
    """What `--verify` compares with: one area that sees everything, or for an inexact method the areas inline."""
    plan = job.plan.centralized(job.grid, job.meters, job.partition) if job.plan.algorithm.estimator.exact else job.plan
    run = InlineRun(plan)
    return (merge(plan.areas, run.step(parts)) for parts in run.paced(job.frames))


def collect(job: Job, reports: Reports, runtime: str, keep: Callable[[Estimate], object], *, verify: bool) -> Summary:
    """Merge each frame's reports and pass the estimate on. Raises unless all of them can be trusted."""
    summary, references, seen_any = Summary(job, runtime), _references(job) if verify else None, False
    with closing(reports):
        for parts in tracked(reports, "Frames", len(job.frames) if isinstance(job.frames, Sized) else None):
            estimate = merge(job.plan.areas, [part.estimate for part in parts])
            check_converged(job, estimate)
            if references is not None:
                summary.gap = max(summary.gap or 0.0, checked_gap(largest_gap(estimate, next(references)), estimate))
            summary.add(parts, estimate)
            seen_any = seen_any or not np.isnan(estimate.state).all()
            keep(estimate)
    if not seen_any:
        raise UnobservableError(NOTHING_SEEN)
    return summary


def deliver(
    job: Job, reports: Reports, runtime: str, out: Path | None, *, verify: bool, tables: TableChoice = USUAL_TABLES
) -> Summary:
    """Write the result files, or one table to standard output: all of it, or after an error nothing."""
    with ExitStack() as stack:
        folder = stack.enter_context(staged(out)) if out else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        names = (tables if out else TableChoice((tables.printed,))).files(job.grid, job.plan.settings)
        with result_files(folder, job.subject, names) as files:
            summary = collect(job, reports, runtime, files.append, verify=verify)
        if out:
            write_summary(folder, summary.fields(), names)
        else:
            with (folder / names[tables.printed]).open(encoding="utf-8") as file:
                sys.stdout.writelines(map(printable, file))
    for line in summary.series.messages():
        note(line)
    last = summary.last
    facts = [
        f"{job.plan.algorithm.name}: objective {last.objective:.6g} on {last.degrees_of_freedom} degrees of freedom"
    ]
    judge = summary.series.judge
    counts = f" ({judge.failed} beyond the 1% limit; verdict: {judge.verdict})" * (judge.tested > 0)
    facts += [f"{summary.frames} frames{counts}"] * (summary.frames > 1)
    facts += [f"{counted(max(summary.rounds.values()), 'round')} (bound {job.plan.round_bound})"] * (
        len(job.plan.areas) > 1
    )
    facts += [] if summary.gap is None else [f"verified to {summary.gap:.1e} pu"]
    note(", ".join(facts) + (f". Results are in {out}." if out else "."))
    return summary
