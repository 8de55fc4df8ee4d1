"""This checkout's processor time over the release's, on the same files. Above 1 is slower.

Inline, the two take short turns, and the ratio is the median over those. Live, a group of each runs at the same time.
Either way both meet the same machine, so it need not be quiet.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple
from urllib.request import ProxyHandler, build_opener

import psutil
from prometheus_client.parser import text_string_to_metric_families

from problems import CASE_FOLDER, print_table
from tieline_orchestrator.runtimes.launch import reserve_port

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.release import released_python

TURN_SECONDS = 0.03
COLD, WARM, ASSESSED, WHOLE = "from scratch", "new frames", "new frames with deviations", "with analysis"


class Trial(NamedTuple):
    algorithm: str
    grid: str
    meters: str
    areas: int
    work: str
    settings: tuple[tuple[str, object], ...] = ()


INLINE = (
    *(
        Trial("wls", grid, "scada", 1, work)
        for grid in ("case118", "case1354pegase", "case9241pegase")
        for work in (COLD, WARM, WHOLE)
    ),
    Trial("wls", "case118", "scada", 1, COLD, (("bad_data", True),)),
    *(Trial("wls", "case118", "scada", 6, work) for work in (COLD, WARM, ASSESSED, WHOLE)),
    Trial("wls", "case1354pegase", "scada", 16, ASSESSED),
    *(Trial("linear", "case118", "pmu", areas, ASSESSED) for areas in (1, 6)),
    *(Trial(name, "case118", "scada", areas, WARM) for name in ("dc", "lav", "map") for areas in (1, 6)),
    Trial("local", "case118", "mixed", 6, WARM),
    *(Trial(name, "case118", "pmu", 1, WARM) for name in ("mhe", "mmhe")),
    *(Trial(name, "case118", "pmus everywhere", 6, WARM) for name in ("pmhe", "mpmhe")),
    *(Trial(name, "case14", "flows", 3, COLD) for name in ("dc-bp", "gn-bp")),
    Trial("upf", "case14", "mixed", 3, WARM),
)
STREAMED, RECORDED = "live on streams at 60 frames/s", "live on a recording at 20 frames/s"
LIVE = (
    Trial("linear", "case118", "pmu", 6, STREAMED),
    Trial("linear", "case118", "pmu", 6, RECORDED),
    Trial("wls", "case118", "scada", 6, RECORDED),
)
LIVE_RATE, SETTLED_FRAMES = 20, 300


def tieline(python: Path | str, *arguments: object) -> list[str]:
    return [str(python), "-P", "-m", "tieline_orchestrator", *map(str, arguments)]


def inputs(trial: Trial, scratch: Path) -> list[str]:
    """The grid file and four frames of readings."""
    grid, folder = CASE_FOLDER / f"{trial.grid}.m", scratch / f"{trial.grid}-{trial.meters}"
    if not folder.exists():
        is_dense = trial.meters == "pmus everywhere"
        meters = ["pmu", "--pmus", ",".join(map(str, range(1, 119)))] if is_dense else [trial.meters]
        options = "--meters", *meters, "--frames=4", f"--period={1 / LIVE_RATE}", "--drift=0.001", "--out", folder
        subprocess.run(tieline(sys.executable, "simulate", grid, *options), check=True, capture_output=True)
    return [str(grid), str(folder / "measurements.csv")]


def row(trial: Trial, pairs: Sequence[Sequence[float]]) -> dict[str, object]:
    """`pairs` are the release's seconds and ours, turn by turn."""
    low, ratio, high = statistics.quantiles([new / old for old, new in pairs], n=4)
    return {
        "Algorithm": " ".join([trial.algorithm, *dict(trial.settings)]),
        "Grid": trial.grid,
        "Areas": trial.areas,
        "Work": trial.work,
        "The release, at best (ms)": 1e3 * min(old for old, _ in pairs),
        "Ratio of the best": f"{min(new for _, new in pairs) / min(old for old, _ in pairs):.2f}",
        "Median ratio": f"{ratio:.2f}",
        "Its quartiles": f"{low:.2f} to {high:.2f}",
    }


def inline(trials: Sequence[Trial], pythons: Sequence[Path], scratch: Path, turns: int) -> Iterator[dict[str, object]]:
    script = Path(__file__).with_name("release_worker.py")
    with ExitStack() as stack:
        workers = [
            stack.enter_context(
                subprocess.Popen([python, "-P", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            )
            for python in pythons
        ]
        if hasattr(os, "sched_setaffinity"):  # cores can differ in speed
            for worker in workers:
                os.sched_setaffinity(worker.pid, {min(os.sched_getaffinity(0))})

        def ask(request: object) -> list[float]:
            answers = []
            for worker in workers:
                print(json.dumps(request), file=worker.stdin, flush=True)
                answers.append(float(worker.stdout.readline()))
            return answers

        for trial in trials:
            options = {"areas": trial.areas, "algorithm": trial.algorithm, **dict(trial.settings)}
            ask([*inputs(trial, scratch), trial.work, options])
            yield row(trial, [ask(TURN_SECONDS) for _ in range(turns)])


def move_to_free_ports(stack: ExitStack, folder: Path) -> list[str]:
    """Rewrite the addresses of a split's nodes, and return those of their metrics."""
    ports: dict[str, str] = defaultdict(lambda: f"127.0.0.1:{reserve_port(stack)}")
    for path in (files := list(folder.glob("area-*/node.json"))):
        path.write_text(re.sub(r"127\.0\.0\.1:\d+", lambda address: ports[address[0]], path.read_text()))
    return [json.loads(path.read_text())["http"] for path in files]


def streams(stack: ExitStack, trial: Trial, folder: Path) -> list[object]:
    """Serve each area's PMUs by C37.118, and return the arguments with which `split` makes nodes for them."""
    grid, channels = CASE_FOLDER / f"{trial.grid}.m", folder / "channels.csv"
    serve = tieline(sys.executable, "simulate", grid, "--serve", f"--areas={trial.areas}", "--port=0", "--out", folder)
    server = stack.enter_context(subprocess.Popen(serve, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))
    stack.callback(server.terminate)
    server.stdout.readline()  # it has written its tables
    return [grid, folder / "measurements.csv", "--areas", folder / "areas.csv", "--channels", channels, "--rate=60"]


class LiveGroup:
    """Encrypted nodes with their stores, which read streams or play a recording over and over."""

    def __init__(self, stack: ExitStack, python: Path, trial: Trial, scratch: Path) -> None:
        folder = Path(tempfile.mkdtemp(dir=scratch))
        if trial.work == STREAMED:
            given = streams(stack, trial, Path(tempfile.mkdtemp(dir=scratch)))
        else:
            given = [*inputs(trial, scratch), f"--areas={trial.areas}", "--node=link_timeout=5", "--node=max_backlog=2"]
        split = tieline(python, "split", *given, f"--algorithm={trial.algorithm}", "--live", "--out", folder)
        subprocess.run(split, check=True, capture_output=True)
        self._addresses = move_to_free_ports(stack, folder)
        up = stack.enter_context(
            subprocess.Popen(tieline(python, "up", folder), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        )
        stack.callback(up.terminate)
        self._up = psutil.Process(up.pid)

    def usage(self) -> tuple[float, float]:
        """The nodes' processor seconds so far, and their complete estimates per area."""
        estimates = 0.0
        for address in self._addresses:
            with build_opener(ProxyHandler({})).open(f"http://{address}/metrics", timeout=30) as answer:
                families = text_string_to_metric_families(answer.read().decode())
            samples = next(family for family in families if family.name == "tieline_estimates").samples
            estimates += sum(sample.value for sample in samples if sample.labels["health"] == "complete")
        seconds = sum(sum(node.cpu_times()[:2]) for node in self._up.children(recursive=True))
        return seconds, estimates / len(self._addresses)

    def settle(self) -> None:
        """Wait until it has estimated for some seconds."""
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            time.sleep(1)
            try:
                if self.usage()[1] > SETTLED_FRAMES:
                    return
            except OSError:
                continue
        raise SystemExit("A group never came together.")


def live(trial: Trial, pythons: Sequence[Path], scratch: Path, turns: int) -> dict[str, object]:
    with ExitStack() as stack:
        groups = [LiveGroup(stack, python, trial, scratch) for python in pythons]
        for group in groups:
            group.settle()
        before, pairs = [group.usage() for group in groups], []
        for _ in range(turns):
            time.sleep(5)
            after = [group.usage() for group in groups]
            pairs.append([(now[0] - then[0]) / (now[1] - then[1]) for then, now in zip(before, after, strict=True)])
            before = after
    return row(trial, pairs)


def words_of(trial: Trial) -> list[str]:
    """Those by which `--only` chooses it."""
    return " ".join([*map(str, trial[:-1]), *dict(trial.settings)]).split()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small grids only, and fewer turns")
    parser.add_argument(
        "--only", default="", metavar="WORDS", help="the trials with all these words, such as 'wls live'"
    )
    options = parser.parse_args()

    def chosen(trials: Sequence[Trial]) -> list[Trial]:
        small = [trial for trial in trials if not (options.quick and "pegase" in trial.grid)]
        return [trial for trial in small if set(options.only.split()) <= set(words_of(trial))]

    pythons = [released_python(), Path(sys.executable)]
    with tempfile.TemporaryDirectory() as scratch:
        print_table(inline(chosen(INLINE), pythons, Path(scratch), 9 if options.quick else 25))
        print_table(live(trial, pythons, Path(scratch), 4 if options.quick else 10) for trial in chosen(LIVE))


if __name__ == "__main__":
    main()
