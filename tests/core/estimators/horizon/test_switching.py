"""A switch makes every voltage jump, also in the areas that do not have its branch."""

from dataclasses import replace

import numpy as np
import pytest

import tieline
from support import kalman, textbook
from support.random_grids import make_grid, meters_at, readings
from tieline.estimates import merge
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements
from tieline.runs import InlineRun, make_plan

CHAIN = [(1, 2), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 8)]
RING = [*CHAIN, (8, 1)]
OPENS = 6


def opening(lines, opens=OPENS, turn=0.0):
    """Exact readings of a PMU at every bus, and of a switch that opens one of the two first lines."""
    grid, random = make_grid(lines), np.random.default_rng(0)
    phasors = kalman.pmu_meters(grid, range(8))
    meters = meters_at(grid, [*zip(phasors.types, phasors.bus, phasors.branch, strict=True), (6, 0, 1)])
    frames, truth = [], []
    for number in range(14):
        state, closed = np.column_stack([np.ones(8), turn * number - 0.03 * np.arange(8)]), np.ones(len(lines), bool)
        if number >= opens:
            state[1:], closed[1] = state[1:] - 0.03, False
        frame = readings(random, grid, phasors, state, noise=0.0, closed=closed)
        frames.append(replace(frame, values=np.append(frame.values, closed[1]), stds=np.append(frame.stds, 0)))
        truth.append(textbook.voltages(state))
    return grid, Measurements(meters, frames), np.array(truth)


@pytest.mark.parametrize("algorithm", ["pmhe", "mpmhe"])
@pytest.mark.parametrize(
    ("lines", "areas", "late", "turn"),
    [
        (CHAIN, "aabbccdd", [0, 0, 0, 0, 1, 1, 2, 2], 0.0),
        (CHAIN, "aabbccdd", [0, 0, 0, 0, 1, 1, 2, 2], 0.05),
        (CHAIN, "abbccdde", [0, 0, 0, 1, 1, 2, 2, 3], 0.0),  # a tie line, which b hears of from a
        (RING, "aabbccdd", [0, 0, 0, 0, 1, 1, 0, 0], 0.0),
    ],
)
def test_each_area_is_exact_once_the_news_has_come_and_forgets_only_once(algorithm, lines, areas, late, turn):
    grid, measurements, truth = opening(lines, turn=turn)
    result = tieline.estimate(grid, measurements, Partition.from_names(areas), algorithm, process_std=1e-4)
    errors, stds = np.abs(kalman.voltages(result) - truth), np.array([frame.vm_std_pu for frame in result.frames])
    for bus, first in enumerate(OPENS + np.array(late)):
        assert errors[first:, bus].max() < 1e-7
        # An area may see the jump in its own readings before the news comes.
        assert stds[first, bus] > stds[OPENS - 1, bus]
        assert np.all(np.diff(stds[first:, bus]) < 0)


def test_the_news_outlives_a_restart():
    grid, measurements, truth = opening(CHAIN)
    plan = make_plan(grid, measurements.meters, Partition.from_names("aabbccdd"), "pmhe")
    run = InlineRun(plan)
    for frame in measurements.frames[: OPENS + 3]:
        before, run = run, InlineRun(plan)
        for old, new in zip(before.estimators, run.estimators, strict=True):
            new.restore(old.snapshot())
        (reports,) = run.reports([frame])
    assert merge(plan.areas, [report.estimate for report in reports]).voltage == pytest.approx(truth[-1], abs=1e-7)


def test_a_switch_that_is_open_from_the_start_is_no_news():
    grid, measurements, _ = opening(CHAIN, opens=0)
    result = tieline.estimate(grid, measurements, Partition.from_names("aabbccdd"), "pmhe", process_std=1e-4)
    assert np.all(np.diff([frame.vm_std_pu for frame in result.frames], axis=0) < 0)
