"""A live node that compiled in the middle of a frame would be given up by its neighbours."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numba.core.registry import CPUDispatcher

from support import kalman
from support.cases import load_case
from tieline.formats.tables.areas import resolve_areas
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


@pytest.mark.parametrize("family", ["least squares", "horizon"])
def test_real_frames_need_no_kernel_that_the_warm_up_left_out(family):
    """In a process of its own, as other tests load kernels too."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])}
    subprocess.run([sys.executable, "-P", __file__, family], check=True, env=environment, timeout=300)


def check(plans, frames):
    plan = plans[0]
    warm_up(plan.algorithm.name, plan.settings, may_be_alone=True)
    before = loaded()
    assert not getattr(plan.settings, "has_bounds", False) or {"piqp", "scipy.optimize"} <= sys.modules.keys()
    for one in plans:
        run = InlineRun(one)
        *_, reports = run.reports(frames)
        for estimator, report in zip(run.estimators, reports, strict=True):
            estimator.flow_deviations(report.estimate, np.arange(2))
            assert (estimator.prepared_step() is not None) == (plan.algorithm.name == "linear")
    assert loaded() == before, (plan.algorithm.name, plan.settings, loaded() - before)


def check_horizons():
    """Kernels stay loaded, so the settings that need the fewest come first."""
    grid, measurements, truth = kalman.stream(0, frames=8, turn=0.05)
    middle = np.median(np.abs(truth))
    for algorithm, settings in (
        ("pmhe", {"coupling": "frame"}),
        ("pmhe", {}),
        ("pmhe", {"vm_min": middle, "re_min": 0.5}),
        ("pmhe", {"coupling": "paper", "im_max": 0.05, "bounds_frame": "meters"}),
        ("mpmhe", {"coupling": "paper", "vm_max": middle, "horizon": 1}),
    ):
        splits = [resolve_areas(grid, count) for count in (3, 1)]
        check([make_plan(grid, measurements.meters, one, algorithm, settings) for one in splits], measurements.frames)


def check_least_squares():
    for algorithm, case in (("wls", "ieee118-tree"), ("linear", "ieee118-pmu"), ("map", "ieee118-pmu")):
        grid, measurements, areas = load_case(case)
        meters, [frame] = measurements.meters, measurements.frames
        frames = [replace(frame, values=frame.values + 0.01 * turn * meters.of_type(1, 5)) for turn in range(4)]
        check([make_plan(grid, meters, resolve_areas(grid, split), algorithm) for split in (areas, 1)], frames)


if __name__ == "__main__":
    {"least squares": check_least_squares, "horizon": check_horizons}[sys.argv[1]]()
