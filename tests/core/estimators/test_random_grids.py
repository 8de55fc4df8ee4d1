"""Properties that must hold on any grid, with any meters and any partition."""

import numpy as np
import pytest

import tieline
from support import textbook
from support.random_grids import full_rows, meters_at, random_grid, random_problem, random_state
from tieline.measurements.ports import Ports


@pytest.mark.parametrize("seed", range(150))
def test_distributed_equals_centralized_and_the_textbook(seed):
    grid, measurements, partition, truth = random_problem(seed)
    model, [frame] = textbook.Model(grid, measurements.meters), measurements.frames
    state, covariance, objective = textbook.least_squares(model, frame, truth, held_angles=() if seed % 2 else [0])
    central, spread = tieline.estimate(grid, measurements), tieline.estimate(grid, measurements, areas=partition)

    assert textbook.gap(central, state) < 1e-8
    assert textbook.gap(spread, state) < 1e-8
    assert textbook.gap(spread, central) < 1e-8
    assert spread.iterations == central.iterations
    assert spread.objective == pytest.approx(objective, rel=1e-6, abs=1e-8)
    assert spread.degrees_of_freedom == len(frame.values) - state.size + (seed % 2 == 0)
    deviations = np.sqrt(np.diag(covariance)).reshape(-1, 2)
    np.testing.assert_allclose(spread.vm_std_pu, deviations[:, 0], rtol=1e-6)
    np.testing.assert_allclose(np.radians(spread.va_std_deg), deviations[:, 1], rtol=1e-6)
    assert spread.rounds == spread.round_bound < len(partition.names)


@pytest.mark.parametrize("seed", range(30))
def test_jacobian_and_gradient_match_finite_differences(seed):
    random = np.random.default_rng(seed)
    grid = random_grid(random, random.integers(2, 12))
    rows = full_rows(grid)
    meters = meters_at(grid, rows + [({0: 1, 2: 4, 3: 5}[kind], bus, branch) for kind, bus, branch in rows])
    state, model, ports = random_state(random, grid), textbook.Model(grid, meters), Ports(grid, meters)
    expected = model.finite_differences(state, 1e-7)

    dense = np.zeros((len(ports), len(state), 2, 2))
    dense[ports.per_term(np.arange(len(ports))), ports.groups.members] = ports.jacobian(state)
    jacobian = np.array([ports.by_meter(dense[:, bus, :, part]) for bus in range(len(state)) for part in (0, 1)]).T
    np.testing.assert_allclose(ports.by_meter(ports.values(state)), model.values(state), atol=1e-12)
    np.testing.assert_allclose(jacobian, expected, rtol=1e-5, atol=1e-5)

    error, weight = random.normal(0, 0.1, len(meters)), random.uniform(1, 2, len(meters))
    reading = ports.by_port(model.values(state) + error)
    cost, gradient = ports.gradient(state, reading, ports.by_port(weight), np.empty_like(reading))
    assert cost == pytest.approx(weight @ error**2)
    np.testing.assert_allclose(gradient.ravel(), expected.T @ (weight * error), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", range(100))
def test_one_exact_reading(seed):
    grid, measurements, partition, truth = random_problem(seed, largest=11)
    model, [frame] = textbook.Model(grid, measurements.meters), measurements.frames
    exact = np.flatnonzero(measurements.meters.types == 2)[0]
    frame.values[exact], frame.stds[exact] = model.values(truth)[exact], 0
    result = tieline.estimate(grid, measurements, partition)
    frame.stds[exact] = 1e-8
    assert textbook.gap(result, textbook.least_squares(model, frame, truth, () if seed % 2 else [0])[0]) < 1e-8
