"""The small factors, and the update that is built on them, against NumPy's algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tieline.estimators.particle import triangular
from tieline.estimators.particle.cloud import Cloud, Linear, balanced_noise, updated


def positive(random, size):
    root = random.standard_normal((size, 2 * size))
    return root @ root.T


@pytest.mark.parametrize("size", [1, 6, 33])
def test_factors_and_solves(size):
    random = np.random.default_rng(size)
    matrix, rows = positive(random, size), random.standard_normal((size, 4))
    root = np.linalg.cholesky(matrix)
    assert_allclose(triangular.root_of(matrix), root, atol=1e-12)
    assert_allclose(triangular.whitened(matrix, rows), np.linalg.solve(root, rows), atol=1e-12)
    assert_allclose(triangular.solved(matrix, rows), np.linalg.solve(matrix, rows), atol=1e-12)
    for divisor in (root, matrix):
        assert_allclose(triangular.divided(rows.T, divisor) @ divisor, rows.T, atol=1e-12)
    sizes, pull = np.array([0.1, 3.0]), rows[:, 0].copy()
    spreads = [np.eye(size) + one**2 * matrix for one in sizes]
    gains = sizes**2 * [pull @ np.linalg.solve(one, pull) for one in spreads] - np.linalg.slogdet(spreads)[1]
    assert_allclose(triangular.likelihood_gains(matrix, pull, sizes), gains)


def test_a_covariance_that_rounding_left_indefinite_has_a_root():
    covariance = np.ones((3, 3)) - 1e-15 * np.eye(3)
    root = triangular.root_of(covariance)
    assert_allclose(root @ root.T, covariance, atol=1e-12)
    assert_allclose(root @ triangular.whitened(covariance, np.ones((3, 1))), 1)


@pytest.mark.parametrize("shape", [(9, 4), (3, 5), (0, 2)])
def test_the_triangle_keeps_the_sum_of_squares(shape):
    rows = np.random.default_rng(0).standard_normal(shape)
    rows[:, 1] = 0
    triangle = triangular.triangle_of(rows)
    assert len(triangle) == min(shape)
    assert not np.tril(triangle, -1).any()
    assert_allclose(triangle.T @ triangle, rows.T @ rows, atol=1e-12)


@pytest.mark.parametrize("share", [0.0, 0.8, 1.0])
def test_each_particle_gets_a_kalman_update_and_its_likelihood(share):
    random = np.random.default_rng(1)
    cloud, kernel = Cloud(random.standard_normal((50, 3)), 0.1 * random.standard_normal(50)), positive(random, 3)
    linear = Linear(random.standard_normal((5, 3)), random.standard_normal(5))
    found, _ = updated(cloud, kernel, linear.misfit, linear, [], share, np.random.default_rng(2))

    centres = cloud.mean + np.sqrt(1 - share) * (cloud.particles - cloud.mean)
    prior = kernel + share * cloud.covariance
    surprise = np.linalg.inv(linear.matrix @ prior @ linear.matrix.T + np.eye(5))
    gain, misfits = prior @ linear.matrix.T @ surprise, linear.misfit(centres)
    weights = (cloud.weights if share < 1 else 1) * np.exp(-np.sum(misfits @ surprise * misfits, axis=1) / 2)
    assert_allclose(found.weights, weights / weights.sum())
    noise = found.particles - (centres - misfits @ gain.T)
    assert_allclose(noise.mean(axis=0), 0, atol=1e-12)
    assert_allclose(noise.T @ noise / 50, prior - gain @ linear.matrix @ prior, atol=1e-12)
    # The noise is the generator's, and owes nothing to the centres.
    drawn = balanced_noise(np.random.default_rng(2), 50, np.eye(3))
    assert_allclose(drawn @ (drawn.T @ noise) / 50, noise, atol=1e-12)
