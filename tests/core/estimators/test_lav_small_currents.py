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


def stacked_ieee14():
    """The study's frames 54 to 56, each with the readings of three."""
    setup = ieee14_setup(redundant=False)
    truth, readings = setup.series(57, 0.03, [0, 0])
    rows = np.tile(np.column_stack([setup.meters.types, setup.meters.bus, setup.meters.branch]), (3, 1))
    return setup.grid, rows, [setup.frame(readings[last - 2 : last + 1]) for last in range(54, 57)], truth[54:]


@pytest.mark.parametrize("areas", [1, 3])
def test_only_the_frames_that_leave_the_polar_form_say_so(areas):
    grid, rows, frames, _ = stacked_ieee14()
    setup = ieee14_setup(redundant=False)
    frames.append(setup.frame(setup.series(3, 0, [0, 0]).readings))
    results = tieline.estimate(grid, Measurements(meters_at(grid, rows), frames), areas, "lav").frames
    warned = [any("along and across" in text for text in result.warnings) for result in results]
    assert warned == [result.iterations > 150 for result in results]
    assert any(warned)
    assert not warned[-1]


@pytest.mark.parametrize("areas", [1, 3])
def test_lone_ammeters_count_in_full_beside_phasors_that_left_the_polar_form(areas):
    grid, rows, frames, truth = stacked_ieee14()
    frame, count = frames[1], len(rows)
    # Ammeters near the wrong reading would give the polar cost its minimum back.
    far = {grid.bus_index[label] for label in (6, 12, 13, 14)}
    lone = [(4, bus, k) for k, ends in enumerate(grid.branches.ends()) for bus in ends if set(ends) <= far]
    meters = meters_at(grid, [*rows, *lone])
    model, stds = textbook.Model(grid, meters), np.append(frame.stds, np.full(len(lone), 0.01))
    values = model.values(np.column_stack([np.abs(truth[1]), np.angle(truth[1])]))
    values += stds * np.random.default_rng(0).standard_normal(len(stds))
    values[:count], values[-1] = frame.values, -0.01
    result = tieline.estimate(grid, Measurements(meters, [Frame(values, stds)]), areas, "lav")
    assert any("along and across" in text for text in result.warnings)
    angles = np.flatnonzero(meters.types == textbook.IA)

    def cost(state):
        fitted = model.values(state)
        residual = model.difference(values, fitted)
        turned = fitted[angles - 1] * np.exp(-1j * residual[angles])
        residual[angles - 1] = values[angles - 1] - turned.real
        residual[angles] = turned.imag / np.maximum(values[angles - 1], stds[angles - 1])
        return np.abs(residual / stds).sum()

    found = np.column_stack([result.vm_pu, np.radians(result.va_deg)])
    moves = 1e-6 * np.concatenate([np.eye(28), -np.eye(28)]).reshape(-1, 14, 2)
    assert cost(found) < min(cost(found + move) for move in moves) + 1e-6
    without = tieline.estimate(grid, Measurements(meters_at(grid, rows), [frame]), areas, "lav")
    assert cost(found) < cost(np.column_stack([without.vm_pu, np.radians(without.va_deg)])) - 1e-3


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
