"""A job's reports, from whichever runtime was chosen."""

import tempfile
from collections.abc import Generator
from pathlib import Path

from tieline.runs import InlineRun, Report
from tieline_orchestrator.job import Job
from tieline_orchestrator.runtimes.kinds import IMAGE, Runtime

# Every area's report, frame by frame. Closing the generator stops whatever it started.
Reports = Generator[list[Report], None, None]


def reports_of(job: Job, runtime: Runtime, image: str = IMAGE) -> Reports:
    """Run a job. Containers run the `image`."""
    if runtime == Runtime.INLINE:
        yield from InlineRun(job.plan).reports(job.frames)
        return
    if runtime == Runtime.DOCKER:
        from tieline_orchestrator.runtimes.docker import run_containers

        yield from run_containers(job, image)
        return
    from tieline_orchestrator.bundles import split_bundles
    from tieline_orchestrator.runtimes.process import run_processes

    with tempfile.TemporaryDirectory(prefix="tieline-") as scratch:
        yield from run_processes(split_bundles(job, Path(scratch)))
