"""Switches and meters that change from frame to frame give what a rebuilt model gives."""

from dataclasses import replace

import numpy as np
import pytest

import tieline
from support import textbook
from support.random_grids import full_rows, make_grid, meters_at, random_grid, random_partition, random_state, readings
from tieline.estimates import merge
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Measurements
from tieline.runs import InlineRun, make_plan


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("algorithm", ["wls", "map", "dc"])
def test_each_frame_equals_a_rebuilt_model(seed, algorithm):
    random = np.random.default_rng(seed)
    grid = random_grid(random, 10)
    count, truth = len(grid.branches), random_state(random, grid)
    rows = full_rows(replace(grid, branches=replace(grid.branches, closed=np.ones(count, bool))))
    analog = meters_at(grid, rows)
    meters = meters_at(grid, rows + [(6, random.choice(ends), k) for k, ends in enumerate(grid.branches.ends())])
    closed, frames, expected = grid.branches.closed, [], []
    for _ in range(5):
        toggled = np.isin(np.arange(count), random.choice(count, 2))
        closed = closed ^ toggled
        frame = readings(random, grid, analog, truth, closed=closed).without(random.random(len(analog)) < 0.2)
        # A switch reports only when it moves.
        frames.append(
            Frame(np.append(frame.values, np.where(toggled, closed, np.nan)), np.append(frame.stds, np.zeros(count)))
        )
        rebuilt = replace(grid, branches=replace(grid.branches, closed=closed))
        expected.append(tieline.estimate(rebuilt, Measurements(analog, [frame]), 1, algorithm))

    results = tieline.estimate(grid, Measurements(meters, frames), random_partition(random, grid), algorithm).frames
    for result, rebuilt in zip(results, expected, strict=True):
        assert result.status == rebuilt.status
        assert textbook.gap(result, rebuilt) < 1e-8
        assert result.degrees_of_freedom == rebuilt.degrees_of_freedom
        np.testing.assert_allclose(result.va_std_deg, rebuilt.va_std_deg, rtol=1e-5)


@pytest.mark.parametrize("areas", [1, {1: "a", 2: "a", 3: "b", 4: "b"}])
def test_an_island_cut_from_the_reference_says_that_its_angles_are_relative(areas):
    grid, state = make_grid([(1, 2), (2, 3), (3, 4)]), np.array([[1, 0], [1, -0.02], [1.01, 0.5], [1, 0.47]])
    rows, closed = full_rows(grid), np.array([True, False, True])
    frame = readings(np.random.default_rng(0), grid, meters_at(grid, rows), state, 0, closed=closed)
    frame = Frame(np.append(frame.values, 0), np.append(frame.stds, 0))
    result = tieline.estimate(grid, Measurements(meters_at(grid, [*rows, (6, 2, 1)]), [frame]), areas)
    assert result.status == ["ok", "ok", "no-reference", "no-reference"]
    np.testing.assert_allclose(np.radians(result.va_deg), [0, -0.02, 0, -0.03], atol=1e-9)
    assert "only relative" in " ".join(result.warnings)


def test_a_run_from_scratch_forgets_the_last_runs_switches():
    grid, random = make_grid([(1, 2), (2, 3), (1, 3)]), np.random.default_rng(0)
    rows, state = full_rows(grid), random_state(random, grid)
    frames = []
    for status, closed in ((np.nan, None), (0, np.array([True, True, False]))):
        frame = readings(random, grid, meters_at(grid, rows), state, 0, closed=closed)
        frames.append(Frame(np.append(frame.values, status), np.append(frame.stds, 0)))
    estimator = tieline.Estimator(grid, Measurements(meters_at(grid, [*rows, (6, 0, 2)]), frames))
    for _ in range(2):
        assert [textbook.gap(result, state) < 1e-9 for result in estimator.estimate().frames] == [True, True]


@pytest.mark.parametrize("end", [1, 2])
def test_the_local_filter_reports_an_opened_tie_line(end):
    grid = make_grid([(1, 2), (2, 3), (3, 4)])
    plan = make_plan(grid, meters_at(grid, [(6, end, 1)]), Partition.from_names("aabb"), "local")
    [reports] = InlineRun(plan).reports([Frame(np.zeros(1), np.zeros(1))])
    assert merge(plan.areas, [report.estimate for report in reports]).closed.tolist() == [True, False, True]
