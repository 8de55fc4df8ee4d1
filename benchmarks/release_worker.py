"""One side of `release.py`. It runs in either installation's Python, and answers lines of JSON."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import tieline


def task(grid_file: str, table: str, work: str, options: dict[str, Any]) -> Callable[[], object]:
    """A piece of work that is the same each time."""
    grid = tieline.read_grid(grid_file)
    measurements = tieline.read_measurements(table, grid)
    frames = list(measurements.frames)
    first = tieline.Measurements(measurements.meters, frames[:1])
    if work == "with analysis":
        return lambda: tieline.estimate(grid, first, **options)
    estimator = tieline.Estimator(grid, first, **options)
    if work == "from scratch":
        return estimator.estimate
    readings = [frame.values / measurements.meters.scale for frame in frames]

    def new_frames() -> None:
        for values in readings:
            result = estimator.estimate(values, warm=True)
            if work == "new frames with deviations":
                _ = result.vm_std_pu

    return new_frames


def least_seconds(work: Callable[[], object], seconds: float) -> float:
    """The least processor time that it takes, in as many tries as fit."""
    times: list[float] = []
    while sum(times) < seconds:
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def main() -> None:
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        if isinstance(request := json.loads(line), list):
            work = task(*request)
            request = 0.05  # its first run may load kernels
        print(least_seconds(work, request), flush=True)


if __name__ == "__main__":
    main()
