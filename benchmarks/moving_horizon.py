"""The time per frame of the four moving-horizon estimators, side by side, on one core.

The partitioned forms run inline, so their time is that of all areas together. The estimators take turns frame by
frame, so that a change in the machine's speed falls on all alike.
"""

import argparse
import os
from time import process_time

from tieline_node.terminal import ONE_THREAD

os.environ.update(ONE_THREAD)

import numpy as np

from tieline.grid.partition import Partition
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.studies.chen.setups import Setup, ieee14_setup, ieee118_setup

ALGORITHMS = ("mhe", "mmhe", "pmhe", "mpmhe")
_WARM_UP = 5


def milliseconds(setup: Setup, frames: int, settings: dict[str, object]) -> dict[str, float]:
    """Each algorithm's median processor time per frame."""
    whole = Partition.from_names([1] * len(setup.grid.buses))
    runs = {
        name: InlineRun(make_plan(setup.grid, setup.meters, setup.partition if "p" in name else whole, name, settings))
        for name in ALGORITHMS
    }
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for readings in setup.series(_WARM_UP + frames, 0, [0]).readings:
        frame = setup.frame(readings)
        for name, run in runs.items():
            parts = [frame.take(area.meters.rows) for area in run.plan.areas]
            began = process_time()
            estimates = run.step(parts)
            seconds[name].append(process_time() - began)
            if not all(estimate.converged for estimate in estimates):
                raise SystemExit(f"{name} did not converge.")
    return {name: 1e3 * float(np.median(times[_WARM_UP:])) for name, times in seconds.items()}


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer frames")
    frames = 20 if parser.parse_args().quick else 300
    small, large = ieee14_setup(redundant=True), ieee118_setup(redundant=True)
    rows = (
        ("IEEE 14, 6 PMUs, 4 areas", "the paper's", small, {**small.bounds}),
        ("IEEE 118, 54 PMUs, 6 areas", "the paper's", large, {**large.bounds}),
        ("IEEE 118, 54 PMUs, 6 areas", "vm_max=1.04, always active", large, {"vm_max": 1.04}),
    )
    print(f"| Grid | Bounds | {' | '.join(f'{name} (ms)' for name in ALGORITHMS)} | pmhe / mpmhe | mpmhe frames/s |")
    print("|---" * (len(ALGORITHMS) + 4) + "|")
    for grid, bounds, setup, settings in rows:
        times = milliseconds(setup, frames, settings)
        cells = " | ".join(f"{time:.2f}" for time in times.values())
        print(f"| {grid} | {bounds} | {cells} | {times['pmhe'] / times['mpmhe']:.2f} | {1e3 / times['mpmhe']:.0f} |")


if __name__ == "__main__":
    main()
