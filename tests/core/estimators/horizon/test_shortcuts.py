"""What the window keeps from frame to frame, and the sparse estimate of a frame alone, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tieline
from tieline.estimators.horizon.checks import FrameChecks, along_and_across
from tieline.estimators.horizon.gaussians import FORGOTTEN
from tieline.estimators.horizon.rows import BlockRows, add_gain
from tieline.estimators.horizon.stages import Walk
from tieline.measurements.meters import Measurements
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate


def random_rows(random, buses):
    matrix = 1e3 * random.standard_normal((2 * buses, 2 * buses))
    return BlockRows.none().extended(matrix, np.zeros(2 * buses), np.arange(buses), np.zeros(buses))


@pytest.mark.parametrize("least", [1e-9, 1e2, 1e4, 1e9])
@pytest.mark.parametrize("frames", [1, 7])
def test_information_is_carried_to_ten_digits_however_little_there_is(least, frames):
    root = np.random.default_rng(0).standard_normal((6, 12))
    scale = np.sqrt([least, least, 1e6, 1e6, 1e7, 1e7])
    information, walk = root @ root.T / 12 * np.outer(scale, scale), Walk(3, 1e-6)
    expected = np.linalg.inv(np.linalg.inv(information) + frames * 1e-6 * np.eye(6))
    found = walk.carried(information, walk.link(information, frames), frames)
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((found - expected) / sizes).max() < 1e-10


def test_a_window_that_slides_keeps_its_stages_until_their_rows_change():
    random, walk = np.random.default_rng(0), Walk(2, 1e-6)
    frames = [random_rows(random, 2) for _ in range(5)]
    first = walk.stages(np.eye(4), frames[:3])
    second = walk.stages(first[0].later, frames[1:4])
    assert second[:2] == first[1:]
    revised = [frames[1], frames[4], frames[3]]
    third = walk.stages(first[0].later, revised)
    assert [stage in second for stage in third] == [True, False, False]
    assert np.array_equal(third[-1].information, Walk(2, 1e-6).stages(first[0].later, revised)[-1].information)


@pytest.mark.parametrize("coupling", ["relay", "frame", "paper"])
def test_the_sparse_estimate_of_a_frame_alone_is_the_dense_one(coupling, monkeypatch):
    grid, random = tieline.read_grid("case30"), np.random.default_rng(0)
    plan = meter_plan(grid, "pmu", range(30))
    frames = [one.frame for one in simulate(grid, plan, Scenario(5, 0.02))]
    frames = [frame.without(random.random(len(frame.values)) < 0.1 * number) for number, frame in enumerate(frames)]
    sparse, compared = FrameChecks.alone, []

    def both(checks, rows, near):
        gain = np.eye(len(near)) / FORGOTTEN
        add_gain(*rows, gain)
        covariance, buses = np.linalg.inv(gain), np.arange(len(near) // 2)
        pull = np.zeros((len(buses), 2))
        pairs = np.repeat(np.arange(len(rows.target)), np.diff(rows.starts))
        residual = rows.target.copy()
        np.subtract.at(residual, pairs, np.einsum("tij,tj->ti", rows.blocks, near.reshape(-1, 2)[rows.buses]))
        np.add.at(pull, rows.buses, np.einsum("tij,ti->tj", rows.blocks, residual[pairs]))
        found = sparse(checks, rows, near)
        assert_allclose(found.step.ravel(), covariance @ pull.ravel(), atol=1e-9)
        blocks = covariance.reshape(len(buses), 2, len(buses), 2)[buses, :, buses]
        # Where only the anchor holds a bus, neither way has many digits.
        is_determined = blocks[:, 0, 0] < FORGOTTEN / 100
        assert np.array_equal(found.covariances[:, 0, 0] < FORGOTTEN / 100, is_determined)
        assert np.abs((found.covariances - blocks) / blocks[:, :1, :1])[is_determined].max() < 1e-6
        compared.append(found)
        return found

    monkeypatch.setattr(FrameChecks, "alone", both)
    tieline.estimate(grid, Measurements(plan.meters, frames), 3, "pmhe", coupling=coupling)
    assert len(compared) >= 15


def test_along_and_across_turn_with_the_voltage():
    step, covariance = np.array([[1.0, 2.0]]), np.array([[[3.0, 1.0], [1.0, 5.0]]])
    axes = np.array([[0.6, 0.8], [-0.8, 0.6]])
    gaps, variances = along_and_across(step, covariance, np.array([0.3, 0.4]))
    assert_allclose(gaps[0], axes @ step[0])
    assert_allclose(variances[0], np.diag(axes @ covariance[0] @ axes.T))
