"""`tieline estimate`."""

from typing import Annotated

import typer

from tieline_node.terminal import loading
from tieline_orchestrator.commands import options
from tieline_orchestrator.runtimes.kinds import IMAGE, Runtime


def estimate(
    grid: options.GridFile,
    measurements: options.MeasurementFile,
    areas: options.Areas = "1",
    algorithm: options.AlgorithmName = "wls",
    settings: options.Set = None,
    runtime: Annotated[Runtime | None, typer.Option(help="By default inline for one area, else process.")] = None,
    image: options.Image = IMAGE,
    bad_data: options.BadData = False,
    zero_injections: options.ZeroInjections = False,
    read: options.Read = None,
    verify: options.Verify = False,
    out: options.ResultsFolder = None,
    file_format: options.Format = options.TableFormat.CSV,
    tables: options.Tables = None,
    solved_case: options.SolvedCase = None,
) -> None:
    """Estimate a grid's state from its measurements."""
    from tieline.estimators.registry import find_algorithm
    from tieline_orchestrator.runtimes.node_process import start_loading

    if runtime == Runtime.PROCESS or (runtime is None and areas != "1"):
        start_loading(find_algorithm(algorithm).name)  # on another core, while the files are read here
    with loading():
        from tieline.formats.results.folder import TableChoice
        from tieline_orchestrator.job import load_job
        from tieline_orchestrator.results.collect import deliver
        from tieline_orchestrator.results.solved import SolvedCase
        from tieline_orchestrator.runtimes.choice import reports_of

    chosen = TableChoice.of(tables, file_format, has_folder=out is not None)
    job = load_job(
        grid, measurements, areas, algorithm, settings, bad_data=bad_data, zero_injections=zero_injections, read=read
    )
    runtime = runtime or (Runtime.INLINE if len(job.plan.areas) == 1 else Runtime.PROCESS)
    case = solved_case and SolvedCase(solved_case, job.source)
    summary = deliver(job, reports_of(job, runtime, image), runtime, out, verify=verify, tables=chosen)
    if case:
        case.write(job, summary.last)
