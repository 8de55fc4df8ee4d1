"""Whole commands on files, against the release's. Above 1 is faster.

The sides take turns, and the quicker of two runs counts; a first run is made once.
Processor time includes every process that a command started.
"""

import ctypes
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from problems import CASE_FOLDER, command_line, print_table
from release import released_python, tieline

PR_SET_CHILD_SUBREAPER = 36
Seconds = tuple[float, float]  # on the clock, and of the processor


def seconds(command: list[str], **variables: str) -> Seconds:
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


def compared(name: str, old: Seconds, new: Seconds) -> dict[str, object]:
    return {
        "Command": name,
        "The release (s)": old[0],
        "This (s)": new[0],
        "Times faster": old[0] / new[0],
        "In processor time": old[1] / new[1],
    }


def rows(scratch: Path, *, quick: bool) -> Iterator[dict[str, object]]:
    def both(*arguments: object, out: str, is_first: bool = False) -> list[Seconds]:
        """In an argument, {} stands for the side's own folder."""
        times: dict[str, list[Seconds]] = {"old": [], "new": []}
        for side, python in [("old", released_python()), ("new", sys.executable)] * (1 if quick or is_first else 2):
            words = [str(word).format(scratch / side) for word in (*arguments, "--out", f"{{}}/{out}")]
            cache = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=scratch)} if is_first else {}
            shutil.rmtree(scratch / side / out, ignore_errors=True)
            times[side].append(seconds(tieline(python, *words), **cache))
        return list(map(min, times.values()))

    seconds([sys.executable, "-m", "tieline_node", "compile"])
    both("simulate", "case118", out="one")
    for name, frames in ("case118", 200 if quick else 1000), ("case1354pegase" if quick else "case9241pegase", 10):
        grid, about = CASE_FOLDER / f"{name}.m", f"{frames:,} frames of {name}"
        yield compared(f"`simulate`, {about}", *both("simulate", grid, f"--frames={frames}", "--drift=0.001", out=name))
        estimate = "estimate", grid, scratch / "new" / name / "measurements.csv"
        old, new = both(*estimate, out="results")
        yield compared(f"`estimate`, {about}", old, new)
        new = seconds(tieline(sys.executable, *estimate, "--format=parquet", "--out", scratch / "parquet"))
        yield compared("The same to Parquet, against the release's CSV", old, new)
        if name == "case118":
            yield compared("`report` of the CSV files", *both("report", "{}/results", out="report.html"))
        else:
            yield compared("To CSV in eight processes", *both(*estimate, "--areas=8", out="eight"))
    first = both("estimate", "case118", "{}/one/measurements.csv", out="first", is_first=True)
    yield compared("The first `estimate`, with no kernel compiled", *first)


def main() -> None:
    quick = command_line(__doc__).quick
    if sys.platform == "linux":  # the process that nodes are forked from outlives the command
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1)
    with tempfile.TemporaryDirectory() as scratch:
        print_table(rows(Path(scratch), quick=quick))


if __name__ == "__main__":
    main()
