"""Real node processes: a large grid in 16 areas against one, long runs, and start-up times."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path

import psutil

import tieline
from problems import command_line, print_table, problem, side_by_side
from tieline.estimates import largest_gap, merge
from tieline.formats.tables.measurement_table import MeasurementOutput
from tieline_orchestrator.bundles import split_job
from tieline_orchestrator.job import make_job
from tieline_orchestrator.runtimes.choice import reports_of
from tieline_orchestrator.runtimes.kinds import Runtime
from tieline_orchestrator.simulation.scenario import Scenario

TIELINE, NODE = ([sys.executable, "-m", name] for name in ("tieline_orchestrator", "tieline_node"))


def peak_megabytes(process: psutil.Process) -> float:
    """The most that a running process has held, or 0 if it has just ended."""
    try:
        status = Path(f"/proc/{process.pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return 0
    return max([int(line.split()[1]) / 1024 for line in status.splitlines() if line.startswith("VmHWM")], default=0)


def many_areas(name: str, areas: int) -> Iterator[dict[str, object]]:
    """Each frame includes its deviations and normalized residuals."""
    case = problem(name, frames=2)
    measurements = tieline.Measurements(case.plan.meters, list(islice(cycle(case.frames), 8)))
    first, seconds = {}, {}
    for count in (1, areas):
        job, memory, seconds[count] = make_job(case.grid, measurements, count, "wls", {}), 0.0, []
        for reports in reports_of(job, Runtime.PROCESS):
            memory = max([memory, *map(peak_megabytes, psutil.Process().children(recursive=True))])
            first.setdefault(count, merge(job.plan.areas, [report.estimate for report in reports]))
            seconds[count].append(max(report.seconds for report in reports))
        yield {
            "Grid": name,
            "Processes": count,
            "First frame (s)": seconds[count][0],
            "against one area": seconds[count][0] / seconds[1][0],
            "All 8 frames (s)": sum(seconds[count]),
            "against one area ": sum(seconds[count]) / sum(seconds[1]),
            "Largest node (MB)": memory,
            "Gap (pu)": f"{largest_gap(first[count], first[1]):.0e}",
        }


def long_runs(folder: Path, counts: tuple[int, ...]) -> Iterator[dict[str, object]]:
    case = problem("case118", frames=4)
    for count in counts:
        with (folder / "history.csv").open("w", newline="") as file:
            output, scenario = MeasurementOutput(file, case.grid, case.plan.meters), Scenario(frames=count)
            for number, frame in enumerate(islice(cycle(case.frames), count)):
                output.append(replace(frame, time=scenario.time(number)))
        began, memory = time.perf_counter(), 0.0
        command = [*TIELINE, "estimate", "case118", folder / "history.csv", "--out", folder / "results"]
        with psutil.Popen(command, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None:
                memory = max(memory, peak_megabytes(process))
                time.sleep(0.05)
        solving = json.loads((folder / "results" / "summary.json").read_text())["solve_seconds"]
        yield {
            "Frames of case118": count,
            "Whole command (s)": time.perf_counter() - began,
            "Solving (s)": solving,
            "Peak (MB)": memory,
        }


def start_up(folder: Path) -> Iterator[dict[str, object]]:
    case = problem("case118", frames=4)
    [bundle] = split_job(make_job(case.grid, case.measurements, 1, "wls", {}), folder / "bundles")
    commands = {
        "`tieline --help`": [*TIELINE, "--help"],
        "`tieline-node run`, to the end of its first frame": [*NODE, "run", bundle],
        "`tieline demo`": [*TIELINE, "demo"],
    }
    for name, command in commands.items():
        took = side_by_side({name: lambda command=command: subprocess.run(command, capture_output=True, check=True)}, 0)
        yield {"Command": name, "Seconds": took[name]}


def main() -> None:
    quick = command_line(__doc__).quick
    print_table(many_areas(*(("case1354pegase", 4) if quick else ("case_ACTIVSg70k", 16))))
    with tempfile.TemporaryDirectory() as folder:
        print_table(long_runs(Path(folder), (10, 100) if quick else (200, 2000)))
        print_table(start_up(Path(folder)))


if __name__ == "__main__":
    main()
