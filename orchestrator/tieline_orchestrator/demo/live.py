"""The live demonstration: simulated PMUs, six nodes and the dashboard, all on loopback."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from tieline_node.feeds.config import FeedsConfig
from tieline_node.terminal import note
from tieline_orchestrator.bundles import read_bundles, split_job
from tieline_orchestrator.dashboard.board import Board
from tieline_orchestrator.dashboard.server import collecting, serving
from tieline_orchestrator.job import make_job
from tieline_orchestrator.runtimes.live import LiveNodes
from tieline_orchestrator.simulation.ieee118 import ieee118
from tieline_orchestrator.simulation.live import LiveGrid
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario
from tieline_orchestrator.simulation.serving import Serving

_RATE = 10


class LiveSystem(NamedTuple):
    """A simulator and the nodes that read it, whose bundles are in `folder`."""

    simulator: LiveGrid
    nodes: LiveNodes
    folder: Path


@contextmanager
def live_system(simulator: LiveGrid, settings: Mapping[str, object] | None = None) -> Iterator[LiveSystem]:
    """Start a simulator, and for each of its areas a node that drops bad data. `settings` go into node.json."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tieline-")))
        stack.enter_context(simulator)
        job = make_job(simulator.grid, simulator.measurements, simulator.partition, "wls", {"bad_data": True})
        feeds = FeedsConfig(period=simulator.slots.period, devices=simulator.devices)
        split_job(job, folder, settings={"store": None, **(settings or {})}, feeds=feeds)
        yield LiveSystem(simulator, stack.enter_context(LiveNodes(read_bundles(folder))), folder)


def demo_simulator() -> LiveGrid:
    """IEEE 118 with drifting loads. A PMU at every bus gives the redundancy that naming a bad meter takes."""
    grid, partition, _ = ieee118()
    plan = meter_plan(grid, "pmu", range(len(grid.buses)))
    return LiveGrid(grid, plan, partition, Scenario(frames=30, period=4, drift=0.02), Serving(rate=_RATE))


def run_live_demo(port: int) -> None:
    """Run until Ctrl-C."""
    note(f"IEEE 118 in six areas, with PMUs that send {_RATE} frames a second over IEEE C37.118.")
    note("Starting one process per area. The first run compiles the kernels, which takes about a minute.")
    with suppress(KeyboardInterrupt, SystemExit), live_system(demo_simulator()) as (_, nodes, _):
        board = Board([bundle.area for bundle in nodes.bundles.values()])
        with serving(board, "IEEE 118 · wls", port=port) as url, collecting(board, nodes.subscriber()):
            nodes.wait_ready()
            print(url, flush=True)
            process = nodes.processes["4"].pid
            note("Open that address in a browser. Ctrl-C stops everything.")
            note(f"To lose area 4: kill -STOP {process}. To get it back: kill -CONT {process}.")
            nodes.wait()
