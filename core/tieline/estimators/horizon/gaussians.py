"""Dense algebra on voltages. As real variables, each bus has its real part and then its imaginary part."""

import numpy as np
from scipy.linalg import lapack

from tieline.arrays import Complexes, Floats, Ints
from tieline.compiled import kernel

# The variance (pu squared) of a voltage of which nothing is known, and that above which it counts as unknown.
VAGUE, FORGOTTEN = 1e9, 0.1


def reals(voltage: Complexes) -> Floats:
    """Complex numbers as pairs of real ones, along the last axis, which must be contiguous."""
    return voltage.view(np.float64)


def phasors(state: Floats) -> Complexes:
    """The reverse of `reals`."""
    return state.view(np.complex128)


def variables(buses: Ints) -> Ints:
    """The positions of these buses' real variables."""
    return (2 * buses[:, None] + np.arange(2)).ravel()


@kernel
def bus_variances(covariance: Floats) -> Floats:
    """The mean variance of each bus's two parts."""
    variances = np.empty(len(covariance) // 2)
    for bus in range(len(variances)):
        variances[bus] = (covariance[2 * bus, 2 * bus] + covariance[2 * bus + 1, 2 * bus + 1]) / 2
    return variances


def turned_covariance(covariance: Floats, turn: Complexes) -> Floats:
    """The covariance of voltages that are each multiplied by `turn`, of length 1."""
    return reals(phasors(reals(phasors(covariance) * turn).T.copy()) * turn)


def inverse_root(matrix: Floats) -> Floats:
    """L^-1 for a positive definite matrix L L^T. Of a covariance, it gives rows their unit noise."""
    if not len(matrix):
        return matrix
    # The transpose is the same matrix in LAPACK's order.
    factor, failed = lapack.dpotrf(matrix.T)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    root: Floats = lapack.dtrtri(factor, overwrite_c=True)[0].T
    return root


@kernel
def block(matrix: Floats, buses: Ints) -> Floats:
    """The part of a covariance that belongs to these buses."""
    part = np.empty((2 * len(buses), 2 * len(buses)))
    for row in range(len(part)):
        for column in range(len(part)):
            part[row, column] = matrix[2 * buses[row // 2] + row % 2, 2 * buses[column // 2] + column % 2]
    return part
