"""A live node that compiled in the middle of a frame would be given up by its neighbours."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from numba.core.registry import CPUDispatcher

from support.cases import load_case
from tieline.formats.areas import resolve_areas
from tieline.runs import InlineRun, make_plan
from tieline.warm_up import warm_up


def loaded():
    kernels = (
        (f"{module.__name__}.{name}", value)
        for module in list(sys.modules.values())
        if module.__name__.startswith("tieline")
        for name, value in vars(module).items()
    )
    return {(name, form) for name, one in kernels if isinstance(one, CPUDispatcher) for form in one.signatures}


def test_real_frames_need_no_kernel_that_the_warm_up_left_out():
    """In a process of its own, as other tests load kernels too."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])}
    subprocess.run([sys.executable, "-P", __file__], check=True, env=environment, timeout=300)


if __name__ == "__main__":
    for algorithm, case in (("wls", "ieee118-tree"), ("linear", "ieee118-pmu"), ("map", "ieee118-pmu")):
        grid, measurements, areas = load_case(case)
        meters, [frame] = measurements.meters, measurements.frames
        frames = [replace(frame, values=frame.values + 0.01 * turn * meters.of_type(1, 5)) for turn in range(4)]
        plans = [make_plan(grid, meters, resolve_areas(grid, split), algorithm) for split in (areas, 1)]
        warm_up(algorithm, may_be_alone=True)
        before = loaded()
        for plan in plans:
            list(InlineRun(plan).reports(frames))
        assert loaded() == before, (algorithm, loaded() - before)
