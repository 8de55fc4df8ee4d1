"""The double-double factorization against exact fractions, on weights that defeat doubles."""

from fractions import Fraction

import numpy as np
import pytest

from support.sparse_systems import factored, random_system, variables
from tieline.linalg.wide import WideCholesky

seeds = pytest.mark.parametrize("seed", range(6))
exactly = np.vectorize(Fraction, otypes=[object])


def stiff_system(seed):
    """Some single rows weigh 1e18 times as much as the rest."""
    system, random = random_system(seed, largest=9), np.random.default_rng(seed)
    pairs = [random.permutation(system.size)[:2] for _ in range(2)]
    return system._replace(
        members=system.members + pairs,
        jacobian=np.concatenate([system.jacobian, random.standard_normal((4, 2, 2))]),
        weight=np.concatenate([system.weight, [[1e18, 1], [1, 1e18]]]),
    )


def eliminated(system, order, count):
    """The exact gain matrix in this order of buses, after so many of them are eliminated, and their pivots."""
    rows = exactly(system.rows()[:, variables(order)])
    matrix, pivots = rows.T @ (exactly(system.weight).reshape(-1, 1) * rows), []
    for _ in range(2 * count):
        pivots.append(matrix[0, 0])
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0]
    return matrix, np.array(pivots, float)


@seeds
def test_the_pivots_keep_the_digits_that_doubles_lose(seed):
    system, errors = stiff_system(seed), []
    for matrix in (system.assembled(WideCholesky), system.assembled()):
        factored(matrix)
        _, pivots = eliminated(system, matrix.pattern.order, system.size)
        errors.append(np.abs(matrix.diagonal().ravel() ** 2 * pivots - 1).max())
    # 1e18 of the 1e32 are lost to cancellation.
    assert errors[0] < 1e-11
    assert errors[1] > 1e-3


@seeds
def test_a_remainder_travels_with_twice_the_digits(seed):
    system = random_system(seed, largest=9)
    matrix, count = system.assembled(WideCholesky), len(system.last)
    factored(matrix, [0, 1])
    expected, _ = eliminated(system, matrix.pattern.order, system.size - count)
    packed = matrix.remainder()
    columns, rows = np.triu_indices(count)
    gaps = exactly(packed.real) + exactly(packed.imag) - expected.reshape(count, 2, count, 2)[rows, :, columns]
    assert np.abs(gaps).max() < 1e-29 * np.abs(expected).max()
