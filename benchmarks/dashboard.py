"""How soon the two pages can be used, and whether stuck browsers slow the nodes. It needs Chromium.

The nodes are real processes that replay a frame. They, the collector and the browser share this machine's cores.
"""

import argparse
import os
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from tieline_node.terminal import ONE_THREAD

os.environ.update(ONE_THREAD)
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import numpy as np
from playwright.sync_api import Browser

from support.browser import Tab, chromium
from support.cases import public_grid
from tieline.measurements.meters import Measurements
from tieline_node.feeds.config import FeedsConfig, Replay
from tieline_orchestrator.bundles import read_bundles, split_job
from tieline_orchestrator.dashboard.board import Board
from tieline_orchestrator.dashboard.report import write_report
from tieline_orchestrator.dashboard.server import collecting, serving
from tieline_orchestrator.job import Job, make_job
from tieline_orchestrator.results.collect import deliver
from tieline_orchestrator.runtimes.choice import reports_of
from tieline_orchestrator.runtimes.kinds import Runtime
from tieline_orchestrator.runtimes.live import LiveNodes
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate

# Areas, and seconds between frames.
GRIDS = {"case14": (3, 0.2), "case118": (6, 0.2), "case9241pegase": (8, 2.0)}


def job_of(name: str) -> Job:
    grid = public_grid(name)
    plan = meter_plan(grid, "scada")
    frames = [sample.frame for sample in simulate(grid, plan, Scenario())]
    return make_job(grid, Measurements(plan.meters, frames), GRIDS[name][0], "wls", {})


def opened(browser: Browser, address: str, picture: Path | None) -> str:
    """Seconds until the verdict and the map are drawn, and until the charts are drawn too."""
    tab = Tab(browser)
    tab.page.wait_for_timeout(1000)  # for the browser to finish opening the tab
    tab.page.goto(address, wait_until="commit")
    tab.page.wait_for_selector("body[data-drawn=true] #verdict:not([data-level=waiting])")
    marks = tab.page.evaluate("['map', 'charts'].map((name) => performance.getEntriesByName(name)[0].startTime / 1000)")
    if picture:
        tab.page.screenshot(path=picture, full_page=True)
    tab.page.close()
    if tab.errors:
        raise SystemExit("\n".join(tab.errors))
    return f"{marks[0]:.2f} / {marks[1]:.2f}"


@contextmanager
def watched(job: Job, folder: Path, period: float) -> Iterator[tuple[LiveNodes, str]]:
    settings = {"store": None, "stale_seconds": 10, "link_timeout": 5}
    split_job(job, folder, settings=settings, feeds=FeedsConfig(period=period, replay=Replay()))
    board = Board(job.plan.areas)
    with LiveNodes(read_bundles(folder)) as nodes, serving(board, folder.name) as url:
        nodes.wait_ready()
        with collecting(board, nodes.subscriber()):
            deadline = time.monotonic() + 120
            while {area["health"] for area in board.state()["areas"]} != {"complete"}:
                if time.monotonic() > deadline:
                    raise SystemExit("The nodes gave no complete estimate.")
                time.sleep(period)
            yield nodes, url


def latency(nodes: LiveNodes, seconds: float) -> float:
    """The median over all nodes' publications."""
    found, end = [], time.monotonic() + seconds
    with nodes.subscriber() as subscriber:
        while time.monotonic() < end:
            if publication := subscriber.receive(0.5):
                found.append(publication.latency)
    return float(np.median(found))


def slowdown(nodes: LiveNodes, url: str, seconds: float) -> float:
    """The nodes' latency with eight browsers that ask and never read, over that with none."""
    alone = latency(nodes, seconds)
    with ExitStack() as stack:
        for path in ("/static/plotly.min.js", "/api/state") * 4:
            stuck = stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port)))
            stuck.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode() * 20)
        return latency(nodes, seconds) / alone


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the smallest grid")
    parser.add_argument("--grid", action="append", choices=GRIDS)
    parser.add_argument("--screenshots", type=Path, metavar="DIR", help="keep a picture of each page")
    chosen = parser.parse_args()
    print("| Buses | Layout (s) | Report (MB) | Report: map / charts (s) | Dashboard: map / charts (s) ", end="")
    print("| Node latency, stuck browsers / none |\n|---|---|---|---|---|---|")
    with chromium() as browser, tempfile.TemporaryDirectory() as scratch:
        for name in chosen.grid or list(GRIDS)[: 1 if chosen.quick else None]:
            job, folder, period = job_of(name), Path(scratch) / name, GRIDS[name][1]
            pictures = [chosen.screenshots and chosen.screenshots / f"{name}-{page}.png" for page in ("report", "live")]
            began = time.perf_counter()
            Board(job.plan.areas).atlas.drawing()
            cells = [f"{len(job.grid.buses):,}", f"{time.perf_counter() - began:.2f}"]
            deliver(job, reports_of(job, Runtime.INLINE), Runtime.INLINE, folder, verify=True)
            write_report(folder, report := folder / "report.html")
            cells += [f"{report.stat().st_size / 1e6:.1f}", opened(browser, report.as_uri(), pictures[0])]
            with watched(job, folder, period) as (nodes, url):
                cells += [opened(browser, url, pictures[1]), f"{slowdown(nodes, url, 3 if chosen.quick else 20):.2f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
