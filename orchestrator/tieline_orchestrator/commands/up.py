"""`tieline up`."""

from tieline_orchestrator.commands import options


def up(folder: options.BundlesFolder, verify: options.Verify = False, out: options.ResultsFolder = None) -> None:
    """Start every bundle in a folder on this machine, and collect the results."""
    from tieline_orchestrator.bundles import job_of, read_bundles
    from tieline_orchestrator.collect import deliver
    from tieline_orchestrator.runtimes.process import run_processes

    bundles = read_bundles(folder)
    deliver(job_of(bundles), run_processes(bundles), options.Runtime.PROCESS, out, verify=verify)
