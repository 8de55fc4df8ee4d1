"""From the reports of operators' nodes to each one's result files."""

import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.parse import quote

import numpy as np

from tieline.errors import UnobservableError, counted, listed, printable
from tieline.formats.files import staged
from tieline.formats.results.files import state_columns
from tieline.formats.results.folder import USUAL_TABLES, result_files, write_summary
from tieline.formats.tables.csv_output import CsvOutput
from tieline_node.bundle.folder import Bundle
from tieline_node.bundle.own_view import own_job, with_partners
from tieline_node.terminal import note
from tieline_orchestrator.operators.rehearsal import Rehearsal
from tieline_orchestrator.progress import tracked
from tieline_orchestrator.results.collect import NOTHING_SEEN, check_converged, checked_gap
from tieline_orchestrator.results.summary import Summary
from tieline_orchestrator.runtimes.kinds import Runtime
from tieline_orchestrator.runtimes.process import is_lone_operator, run_processes


def rehearse(bundles: Sequence[Bundle], out: Path | None, *, verify: bool) -> None:
    """Replay, and write `out`/NAME for each operator or all their own buses to standard output; or else nothing."""
    jobs = [own_job(with_partners(bundle), bundle.plan) for bundle in bundles]
    rehearsal = None if is_lone_operator(bundles) and not verify else Rehearsal(bundles)
    if rehearsal is None:
        note(f"Starting {bundles[0].area.name}, which waits for the nodes of {listed(bundles[0].neighbours)}.")
    gap_of, gap, seen_any = rehearsal.verifier() if rehearsal and verify else None, 0.0, False
    summaries = [Summary(job, Runtime.PROCESS) for job in jobs]
    bound = 0
    with ExitStack() as outer:
        scratch = outer.enter_context(staged(out)) if out else None
        folders = [scratch / quote(one.area.name, safe="").replace(".", "%2E") for one in bundles] if scratch else []
        printed = outer.enter_context(tempfile.TemporaryFile("w+", encoding="utf-8", newline=""))
        with ExitStack() as stack:
            files, table = [], CsvOutput(printed)
            for folder, job in zip(folders, jobs, strict=False):
                folder.mkdir()
                names = USUAL_TABLES.files(job.grid, job.plan.settings)
                files.append(stack.enter_context(result_files(folder, job.subject, names)))
            for reports in tracked(stack.enter_context(closing(run_processes(bundles))), "Frames"):
                for index, (job, report) in enumerate(zip(jobs, reports, strict=True)):
                    estimate, area = report.estimate, job.plan.areas[0]
                    check_converged(job, estimate)
                    summaries[index].add([report], estimate, is_share=bool(report.tree_neighbours))
                    summaries[index].place(area.name, report.tree_neighbours, report.round_bound)
                    bound = max(bound, report.round_bound)
                    seen_any = seen_any or not np.isnan(estimate.state).all()
                    if files:
                        files[index].append(estimate)
                    else:
                        table.append(state_columns(job.grid, [area.name] * area.own, estimate), estimate.frame.time)
                if gap_of:
                    gap = max(gap, checked_gap(gap_of([report.estimate for report in reports]), reports[0].estimate))
        if not seen_any:
            raise UnobservableError(NOTHING_SEEN)
        for folder, summary in zip(folders, summaries, strict=False):
            summary.gap = gap if verify else None
            write_summary(folder, summary.fields(), names)
        printed.seek(0)
        sys.stdout.writelines(map(printable, printed))
    for bundle, summary in zip(bundles, summaries, strict=True):
        for warning in bundle.pairing.notes:
            note(f"warning: {bundle.area.name}: {warning}")
        for line in summary.series.messages(f"{bundle.area.name}: "):
            note(line)
    rounds = max(max(summary.rounds.values()) for summary in summaries)
    facts = [counted(len(bundles), "operator"), *[f"{summaries[0].frames} frames"] * (summaries[0].frames > 1)]
    facts += [f"{counted(rounds, 'round')} (bound {bound})"]
    facts += [f"verified to {gap:.1e} pu"] * verify
    note(f"{bundles[0].plan.algorithm.name}: {', '.join(facts)}." + f" Results are in {out}." * bool(out))
