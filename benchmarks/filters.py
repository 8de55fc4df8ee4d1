"""Every algorithm that takes a series: its error over that of least squares, and how often its intervals hold.

A cell is the root mean square phasor error over that of `wls` or `linear` on the same frames, and the share of true
values inside the 95% intervals, for magnitudes or angles, whichever is lower. A star marks a run that warns.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from time import process_time
from typing import NamedTuple

from problems import solved  # isort: skip

import numpy as np

import tieline
from tieline.analysis.findings import findings
from tieline.arrays import Floats, wrapped
from tieline.estimates import Estimate, merge
from tieline.formats.trained_model import branchless_grid
from tieline.jobs import make_job
from tieline.measurements.meters import Frame, Measurements, MeterType
from tieline.measurements.units import standard_meters
from tieline.runs import InlineRun
from tieline_orchestrator.simulation.meter_plans import MeterPlan, MeterSet, meter_plan, plan_of
from tieline_orchestrator.simulation.scenario import LoadStep, Scenario, simulate

FRAMES, PERIOD, HISTORY = 60, 0.02, 600
_SLOW = Scenario(FRAMES, PERIOD, seed=1, drift=0.002)
SCENARIOS = {
    "slow drift": _SLOW,
    "fast drift": replace(_SLOW, drift=0.01),
    "ramp": replace(_SLOW, profile=1 - 0.002 * np.arange(FRAMES)),
    "step": replace(_SLOW, load_steps=[LoadStep(FRAMES // 2, 0.9)]),
    "30% missing": _SLOW,
}
# For each kind of meters: what the errors are compared with, and the algorithms.
FAMILIES = {
    "scada": ("wls", ("track", "map", "local", "upf")),
    "pmu": ("linear", ("track", "mhe", "mmhe", "pmhe", "mpmhe")),
    "voltages": ("linear", ("mlr-kf", "mpr-ekf", "mpr-ukf")),
}
# With its default of 20 for each state, `upf` would take an hour.
SETTINGS = {"upf": {"particles": 400}}
ONE_AREA, SEVERAL = ("mhe", "mmhe"), ("pmhe", "mpmhe", "local")


class Score(NamedTuple):
    """Of one run."""

    errors: Floats  # per frame and bus, NaN where there is no estimate
    cover: float
    warns: bool


@cache
def meters_of(case: str, kind: str) -> tuple[tieline.Grid, MeterPlan]:
    """The grid and a meter plan. `voltages` is the voltage phasor at every bus, as the learned filters need."""
    grid = tieline.read_grid(case)
    if kind != "voltages":
        return grid, meter_plan(grid, kind)
    stds = {MeterType.VM: 0.001, MeterType.VA: np.radians(0.05)}
    return grid, plan_of(grid, [MeterSet(stds, np.arange(len(grid.buses)))])


@cache
def series(case: str, kind: str, scenario: str) -> tuple[list[Frame], Floats]:
    """The frames and the true states. Readings go missing in pairs, such as both halves of a phasor."""
    grid, plan = meters_of(case, kind)
    samples, meters = list(simulate(grid, plan, SCENARIOS[scenario])), plan.meters
    frames, random = [sample.frame for sample in samples], np.random.default_rng(0)
    if "missing" in scenario:
        pair = np.unique([meters.bus, meters.branch, meters.types // 2], axis=1, return_inverse=True)[1].ravel()
        frames[1:] = [frame.without((random.random(len(meters)) < 0.3)[pair]) for frame in frames[1:]]
    return frames, np.array([sample.truth for sample in samples])


@cache
def trained(case: str, areas: int) -> tieline.Grid:
    """A model from a history in which every load wanders about its value, in steps of 0.2%."""
    from scipy.signal import lfilter

    from tieline_orchestrator.training.fit import train
    from tieline_orchestrator.training.history import history_of
    from tieline_orchestrator.training.options import Options

    grid, plan = meters_of(case, "voltages")
    steps = np.random.default_rng(2).normal(0, 0.002, (HISTORY, len(grid.buses)))
    scenario = Scenario(HISTORY, PERIOD, seed=2, profile=1 + lfilter([1], [1, -0.99], steps, axis=0))
    buses = branchless_grid(grid.buses.labels.tolist())
    meters = standard_meters(buses, plan.meters.types, plan.meters.bus, plan.meters.branch)
    history = history_of(buses, Measurements(meters, [sample.frame for sample in simulate(grid, plan, scenario)]))
    return train(history, areas, Options()).model


def estimates(grid: tieline.Grid, given: Measurements, areas: int, algorithm: str) -> Iterator[Estimate]:
    """Frame by frame, with the defaults."""
    plan = make_job(grid, given, areas, algorithm, SETTINGS.get(algorithm, {})).plan
    for reports in InlineRun(plan).reports(given.frames):
        yield merge(plan.areas, [report.estimate for report in reports])


@cache
def score(case: str, kind: str, scenario: str, algorithm: str, areas: int) -> Score:
    """Run one algorithm."""
    (grid, plan), (frames, truths) = meters_of(case, kind), series(case, kind, scenario)
    if algorithm in FAMILIES["voltages"][1]:
        grid, areas = trained(case, areas), 1
    found = list(estimates(grid, Measurements(plan.meters, frames), areas, algorithm))
    blank = np.full(truths.shape[1:], np.nan)
    errors = np.array([one.state if one.converged else blank for one in found]) - truths
    errors[..., 1] = wrapped(errors[..., 1])
    stds = np.array([blank if one.state_std is None else one.state_std for one in found])
    inside, stated = np.abs(errors) < 1.96 * stds, (stds > 0) & ~np.isnan(errors)
    cover = min(inside[..., part][stated[..., part]].mean() for part in range(2))
    texts = " ".join(text for one in found for text in findings(grid, plan.meters, one))
    warns = any(sign in texts for sign in ("too small", "only relative"))
    return Score(np.hypot(errors[..., 0], errors[..., 1] * truths[..., 0]), cover, warns)


def cell(case: str, kind: str, scenario: str, algorithm: str, areas: int) -> tuple[str, float]:
    """The text, and the worst frame's error over least squares' worst. Both are on the buses that both estimate."""
    try:
        ours = score(case, kind, scenario, algorithm, areas)
    except tieline.InputError:
        return "refused", 0.0
    static = score(case, kind, scenario, FAMILIES[kind][0], 1)
    both = ~np.isnan(ours.errors + static.errors)
    filtered, plain = (np.where(both, one.errors**2, 0).sum(axis=1) for one in (ours, static))
    counts = np.maximum(both.sum(axis=1), 1)
    ratio, worst = np.sqrt(filtered.sum() / plain.sum()), np.sqrt((filtered / counts).max() / (plain / counts).max())
    return f"{ratio:.{2 if ratio < 10 else 0}f}, {ours.cover:.0%}" + r"\*" * ours.warns, worst


def print_table(cases: Sequence[str], only: Sequence[str]) -> None:
    """A row for each algorithm, grid and number of areas."""
    print(f"| Meters | Algorithm | IEEE | Areas | {' | '.join(SCENARIOS)} | Worst frame |")
    print("|---" * (len(SCENARIOS) + 5) + "|")
    for kind, (_, algorithms) in FAMILIES.items():
        for algorithm in [name for name in algorithms if not only or name in only]:
            for case in cases:
                for areas in (1,) if algorithm in ONE_AREA else (6,) if algorithm in SEVERAL else (1, 6):
                    texts, worst = zip(*(cell(case, kind, name, algorithm, areas) for name in SCENARIOS), strict=True)
                    last = f"{max(worst):.{2 if max(worst) < 10 else 0}f}" if max(worst) else ""
                    print(
                        f"| {kind} | `{algorithm}` | {case[4:]} | {areas} | {' | '.join(texts)} | {last} |", flush=True
                    )


def print_cost(case: str, frames: int) -> None:
    """The two take turns, so that a change in the machine's speed falls on both alike."""
    grid = solved(case)[0]
    plan = meter_plan(grid, "scada")
    given = Measurements(plan.meters, [one.frame for one in simulate(grid, plan, replace(_SLOW, frames=frames))])
    runs, seconds = [estimates(grid, given, 1, name) for name in ("wls", "track")], np.zeros((frames, 2))
    for frame, turn in np.ndindex(seconds.shape):
        began = process_time()
        next(runs[turn])
        seconds[frame, turn] = process_time() - began
    wls, track = 1e3 * np.median(seconds[2:], axis=0)
    print(f"{case}, a frame with its deviations: wls {wls:.1f} ms, track {track:.0f} ms, {track / wls:.1f} times")


def main() -> None:
    """Print the table and the cost."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the smallest grids")
    parser.add_argument("--only", nargs="*", default=[], help="some of the algorithms, or `cost`")
    options = parser.parse_args()
    print_table(["case57"] if options.quick else ["case57", "case118", "case300"], options.only)
    if not options.only or "cost" in options.only:
        for case in ["case1354pegase"] + ["case9241pegase"] * (not options.quick):
            print_cost(case, 20)


if __name__ == "__main__":
    main()
