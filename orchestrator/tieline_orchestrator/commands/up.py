"""`tieline up`."""

from contextlib import suppress

from tieline_orchestrator.commands import options
from tieline_orchestrator.runtimes.kinds import Runtime


def up(folder: options.BundlesFolder, verify: options.Verify = False, out: options.ResultsFolder = None) -> None:
    """Start every bundle in a folder on this machine, and collect the results.

    Live bundles run on the addresses in their node.json until Ctrl-C. With --out or --verify their recorded
    frames are estimated once instead. Operators' own bundles each get a result folder, as DIR/NAME.
    One operator's bundle alone runs on its own address, with neighbours that run elsewhere.
    """
    from tieline_node.terminal import note
    from tieline_orchestrator.bundles import job_of, read_bundles
    from tieline_orchestrator.results.collect import deliver
    from tieline_orchestrator.results.rehearsed import rehearse
    from tieline_orchestrator.runtimes.live import LiveNodes
    from tieline_orchestrator.runtimes.process import run_processes

    bundles = read_bundles(folder)
    if verify or out or not bundles[0].config.live:
        if bundles[0].own:
            rehearse(bundles, out, verify=verify)
        else:
            deliver(job_of(bundles), run_processes(bundles), Runtime.PROCESS, out, verify=verify)
        return
    # Being stopped is how a service ends well.
    with suppress(KeyboardInterrupt, SystemExit), LiveNodes(bundles, as_configured=True) as nodes:
        shown = f"{bundles[0].folder}` shows the first" if bundles[0].own else f"{folder}` shows them"
        note(f"Starting {len(bundles)} live nodes. `tieline watch {shown}, and Ctrl-C stops them.")
        nodes.wait()
