"""Triangular factors of small dense matrices, for which a call of NumPy's would take longer than the arithmetic."""

import math

import numpy as np

from tieline.arrays import Floats
from tieline.compiled import kernel_part, lean_kernel
from tieline.estimators.unscented import square_root


def root_of(covariance: Floats) -> Floats:
    """A matrix L with L L^T = covariance, even if rounding has left that slightly indefinite."""
    factor = covariance.copy()
    return factor.T if _eliminate(factor, np.empty((len(factor), 0))) else square_root(covariance)


def whitened(covariance: Floats, rows: Floats) -> Floats:
    """L^-1 rows, for that L. If the rows' noise has the covariance, it becomes standard normal."""
    solution = rows.copy()
    if _eliminate(covariance.copy(), solution):
        return solution
    return np.asarray(np.linalg.solve(square_root(covariance), rows), float)


def solved(matrix: Floats, rows: Floats) -> Floats:
    """matrix^-1 rows, for a matrix that is positive definite but for rounding."""
    factor, solution = matrix.copy(), rows.copy()
    if not _eliminate(factor, solution):
        return np.asarray(np.linalg.solve(matrix, rows), float)
    _substitute_back(factor, solution)
    return solution


def divided(matrix: Floats, root: Floats) -> Floats:
    """matrix root^-1, which is quick if the root is lower triangular."""
    upper, solution = root.T.copy(), matrix.T.copy()
    if not _is_upper(upper):
        return np.asarray(np.linalg.solve(upper, solution), float).T
    _substitute_back(upper, solution)
    return solution.T


def triangle_of(rows: Floats) -> Floats:
    """R of the rows' QR decomposition: no more rows than columns, with the same sum of squares."""
    triangle = rows.copy()
    _reflect(triangle, np.empty(rows.shape[1]))
    return triangle[: rows.shape[1]]


def likelihood_gains(gram: Floats, pull: Floats, sizes: Floats) -> Floats:
    """For each size c, with S = I + c^2 gram: c^2 pull^T S^-1 pull - log det S."""
    gains = np.empty(len(sizes))
    _fill_gains(gram, pull, sizes, np.empty(gram.shape), np.empty((len(pull), 1)), gains)
    return gains


@kernel_part
def _subtract(target: Floats, factor: float, source: Floats) -> None:
    for index in range(len(target)):
        target[index] -= factor * source[index]


@kernel_part
def _scale(target: Floats, factor: float) -> None:
    for index in range(len(target)):
        target[index] *= factor


@lean_kernel
def _eliminate(matrix: Floats, rows: Floats) -> bool:
    """Make the matrix L^T and the rows L^-1 rows, and say whether it was positive definite. NaN goes through."""
    for row in range(len(matrix)):
        for earlier in range(row):
            factor, matrix[row, earlier] = matrix[earlier, row], 0.0
            _subtract(matrix[row, row:], factor, matrix[earlier, row:])
            _subtract(rows[row], factor, rows[earlier])
        if matrix[row, row] <= 0:
            return False
        scale = 1 / math.sqrt(matrix[row, row])
        _scale(matrix[row, row:], scale)
        _scale(rows[row], scale)
    return True


@lean_kernel
def _substitute_back(upper: Floats, rows: Floats) -> None:
    for row in range(len(upper) - 1, -1, -1):
        for later in range(row + 1, len(upper)):
            _subtract(rows[row], upper[row, later], rows[later])
        _scale(rows[row], 1 / upper[row, row])


@lean_kernel
def _is_upper(matrix: Floats) -> bool:
    for row in range(len(matrix)):
        for column in range(row):
            if matrix[row, column] != 0:
                return False
    return True


@lean_kernel
def _reflect(rows: Floats, room: Floats) -> None:
    """Clear each column below the diagonal by Householder's reflection."""
    for column in range(min(rows.shape[0], rows.shape[1])):
        square = 0.0
        for row in range(column, len(rows)):
            square += rows[row, column] ** 2
        if square == 0:
            continue
        # The mirror's normal is the column, less its image on the diagonal.
        image = -math.copysign(math.sqrt(square), rows[column, column])
        rows[column, column] -= image
        products = room[column + 1 :]
        for index in range(len(products)):
            products[index] = 0.0
        for row in range(column, len(rows)):
            _subtract(products, rows[row, column] / image, rows[row, column + 1 :])
        leading = rows[column, column]
        for row in range(column, len(rows)):
            _subtract(rows[row, column + 1 :], rows[row, column] / leading, products)
            rows[row, column] = 0.0
        rows[column, column] = image


@lean_kernel
def _fill_gains(gram: Floats, pull: Floats, sizes: Floats, matrix: Floats, column: Floats, gains: Floats) -> None:
    for index, size in enumerate(sizes):
        for row in range(len(gram)):
            for other in range(len(gram)):
                matrix[row, other] = size**2 * gram[row, other]
            matrix[row, row] += 1
            column[row, 0] = size * pull[row]
        gains[index] = 0.0
        if _eliminate(matrix, column):
            for row in range(len(gram)):
                gains[index] += column[row, 0] ** 2 - 2 * math.log(matrix[row, row])
