"""lav where a current is about as small as its noise."""

import numpy as np
import pytest

import tieline
from support import textbook
from support.random_grids import make_grid, meters_at, random_grid
from tieline.measurements.meters import Frame, Measurements
from tieline_orchestrator.studies.chen.methods import METHODS, errors
from tieline_orchestrator.studies.chen.setups import ieee14_setup, ieee118_setup


@pytest.mark.parametrize(("setup", "frames", "first"), [(ieee14_setup, 57, 54), (ieee118_setup, 10, 8)])
def test_an_outlier_on_a_small_current_phasor_is_shrugged_off(setup, frames, first):
    """In these frames the cost in polar form has no minimum."""
    setup = setup(redundant=False)
    truth, readings = setup.series(frames, 0.03, [0, 0])
    estimates = METHODS["LAV"].estimates(setup, readings, first)
    assert all(estimate.converged for estimate in estimates)
    assert errors(np.array([estimate.voltage for estimate in estimates]), truth[first:]).max() < 0.005


@pytest.mark.parametrize("seed", range(20, 40))
def test_ammeters_on_idle_lines_leave_a_minimum(seed):
    random = np.random.default_rng(seed)
    grid = make_grid([tuple(ends + 1) for ends in random_grid(random, 8).branches.ends()])
    rows = [(kind, bus, -1) for bus in range(8) for kind in range(4)]
    meters = meters_at(grid, rows + [(4, bus, k) for k, ends in enumerate(grid.branches.ends()) for bus in ends])
    model, truth = textbook.Model(grid, meters), [1, 0] + 9e-4 * random.standard_normal((8, 2))
    frame = Frame(model.values(truth) + 0.01 * random.standard_normal(len(meters)), np.full(len(meters), 0.01))
    result = tieline.estimate(grid, Measurements(meters, [frame]), 1 + seed % 3, "lav")
    found = np.column_stack([result.vm_pu, np.radians(result.va_deg)])

    def cost(state):
        return np.abs(model.difference(frame.values, model.values(state)) / frame.stds).sum()

    moves = 1e-6 * np.concatenate([np.eye(16), -np.eye(16), random.standard_normal((30, 16))]).reshape(-1, 8, 2)
    assert cost(found) < min(cost(found + move) for move in moves) + 1e-6
    assert cost(found) < cost(truth)
