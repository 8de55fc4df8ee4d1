"""Whole commands on files, against the release's. Above 1 is faster.

The two take turns, and each side's best run counts. Processor time includes every process that a command started.
"""

import ctypes
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from problems import CASE_FOLDER, command_line, print_table
from release import released_python, tieline

PR_SET_CHILD_SUBREAPER = 36
Arguments = tuple[object, ...]


def seconds(command: list[str], **variables: str) -> tuple[float, float]:
    """On the clock, and of the processor."""
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(
        command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=os.environ | variables
    )
    took = time.perf_counter() - began
    with suppress(ChildProcessError):
        while True:
            os.wait()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return took, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def compared(name: str, run: Callable[[Path, int], tuple[float, float]], turns: int) -> dict[str, object]:
    """`run` takes a side's Python and its number."""
    pythons = released_python(), Path(sys.executable)
    times = [[run(python, side) for side, python in enumerate(pythons)] for _ in range(turns)]
    old, new = ([min(turn[side][kind] for turn in times) for kind in (0, 1)] for side in (0, 1))
    return {
        "Command": name,
        "The release (s)": old[0],
        "This (s)": new[0],
        "Times faster": old[0] / new[0],
        "In processor time": old[1] / new[1],
    }


def rows(scratch: Path, *, quick: bool) -> Iterator[dict[str, object]]:
    def writing(name: str, folder: str, *arguments: object, ours: Arguments = ()) -> dict[str, object]:
        def run(python: Path, side: int) -> tuple[float, float]:
            shutil.rmtree(out := scratch / f"{folder}-{side}", ignore_errors=True)
            return seconds(tieline(python, *arguments, "--out", out, *(ours if side else ())))

        return compared(name, run, 1 if quick else 2)

    def report(python: Path, side: int) -> tuple[float, float]:
        return seconds(tieline(python, "report", scratch / f"case118-results-{side}"))

    def first(python: Path, _side: int) -> tuple[float, float]:
        command = tieline(python, "estimate", "case118", scratch / "one" / "measurements.csv", "--out", scratch / "x")
        return seconds(command, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=scratch))

    seconds([sys.executable, "-m", "tieline_node", "compile"])
    for name, frames in ("case118", 200 if quick else 1000), ("case1354pegase" if quick else "case9241pegase", 10):
        grid, about = CASE_FOLDER / f"{name}.m", f"{frames:,} frames of {name}"
        yield writing(f"`simulate`, {about}", name, "simulate", grid, f"--frames={frames}", "--drift=0.001")
        estimate = "estimate", grid, scratch / f"{name}-1" / "measurements.csv"
        yield writing(f"`estimate`, {about}", f"{name}-results", *estimate)
        if name == "case118":
            yield compared("`report` of that", report, 1)
        else:
            yield writing("The same in eight processes", "eight", *estimate, "--areas=8")
            yield writing("In one area, to Parquet against CSV", "parquet", *estimate, ours=("--format=parquet",))
    seconds(tieline(sys.executable, "simulate", "case118", "--out", scratch / "one"))
    yield compared("The first `estimate`, with no kernel compiled", first, 1)


def main() -> None:
    quick = command_line(__doc__).quick
    if sys.platform == "linux":  # the process that nodes are forked from outlives the command
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1)
    with tempfile.TemporaryDirectory() as scratch:
        print_table(rows(Path(scratch), quick=quick))


if __name__ == "__main__":
    main()
