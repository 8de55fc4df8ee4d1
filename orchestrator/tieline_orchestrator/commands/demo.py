"""`tieline demo`."""

from typing import Annotated

from typer import Option

from tieline_node.terminal import loading
from tieline_orchestrator.commands.watch import PORT, Port


def demo(
    live: Annotated[
        bool, Option("--live", help="Run simulated PMUs, six nodes and the dashboard until Ctrl-C.")
    ] = False,
    port: Port = PORT,
) -> None:
    """Estimate IEEE 118 as six processes, and check against the centralized result."""
    if live:
        from tieline_orchestrator.dashboard import require_extra

        require_extra()
        from tieline_orchestrator.demo.live import run_live_demo

        run_live_demo(port)
    else:
        from tieline_orchestrator.runtimes.node_process import start_loading

        start_loading("map")
        with loading():
            from tieline_orchestrator.demo.replayed import run_demo

        run_demo()
