"""Normalized residuals, and dropping by them."""

import numpy as np
import pytest

import tieline
from support import textbook
from support.random_grids import random_problem
from tieline.analysis.bad_data import default_threshold
from tieline.measurements.meters import Measurements
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate


@pytest.mark.parametrize("seed", range(20))
def test_normalized_residuals_equal_the_dense_ones(seed):
    grid, measurements, partition, truth = random_problem(seed)
    model, [frame] = textbook.Model(grid, measurements.meters), measurements.frames
    state, covariance, _ = textbook.least_squares(model, frame, truth, () if seed % 2 else [0])
    jacobian = model.jacobian(state)
    variance = frame.stds**2 - np.diag(jacobian @ covariance @ jacobian.T)
    result = tieline.estimate(grid, measurements, partition)
    tested = (np.array(result.meter_status) == "ok") & (variance > 1e-4 * frame.stds**2)
    expected = np.abs(model.difference(frame.values, model.values(state)))[tested] / np.sqrt(variance[tested])
    np.testing.assert_allclose(result.normalized_residual[tested], expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_critical_meters_are_those_whose_loss_blinds_a_bus(seed):
    grid, measurements, partition, _ = random_problem(2 * seed, largest=9)
    estimator, [frame] = tieline.Estimator(grid, measurements, partition), measurements.frames
    statuses = estimator.estimate().meter_status
    for meter, status in enumerate(statuses):
        without = estimator.estimate(frame.without([meter]).values / measurements.meters.scale)
        assert (status == "critical") == (set(without.status) != {"ok"})


@pytest.mark.parametrize("seed", range(20))
def test_areas_drop_what_one_area_drops(seed):
    grid, measurements, partition, _ = random_problem(seed)
    [frame] = measurements.frames
    chosen = np.random.default_rng(seed).choice(len(frame.values), 2, replace=False)
    frame.values[chosen] += 25 * frame.stds[chosen]
    central, spread = (tieline.estimate(grid, measurements, areas, bad_data=True) for areas in (1, partition))
    assert spread.bad_data == central.bad_data
    assert spread.meter_status == central.meter_status
    assert textbook.gap(spread, central) < 1e-8


def test_one_error_of_twenty_deviations_is_identified_on_ieee_118():
    grid = tieline.read_grid("case118")
    plan = meter_plan(grid, "scada")
    samples = list(simulate(grid, plan, Scenario(frames=100, gross_errors=1, gross_size=20)))
    results = tieline.estimate(
        grid, Measurements(plan.meters, [sample.frame for sample in samples]), bad_data=True
    ).frames
    found = [
        result.bad_data[:1] == list(plan.meters.ids[sample.gross])
        for result, sample in zip(results, samples, strict=True)
    ]
    assert np.mean(found) >= 0.95


def test_the_default_threshold_grows_with_the_number_of_meters():
    largest = np.abs(np.random.default_rng(0).standard_normal((100, 60_000))).max(axis=1)
    assert np.count_nonzero(largest > default_threshold(60_000)) <= 4
    assert default_threshold(1) == 3 < default_threshold(700) < default_threshold(60_000) < 5.5
