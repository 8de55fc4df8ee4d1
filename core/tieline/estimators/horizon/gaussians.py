"""Dense algebra on voltages. As real variables, each bus has its real part and then its imaginary part."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tieline.arrays import Complexes, Floats, Ints

# The variance (pu squared) of a voltage of which nothing is known, and that above which it counts as unknown.
VAGUE, FORGOTTEN = 1e9, 0.1


class Rows(NamedTuple):
    """Readings with unit noise: target = matrix x + noise."""

    matrix: Floats
    target: Floats
    gain: Floats  # matrix^T matrix

    @classmethod
    def of(cls, matrix: Floats, target: Floats) -> "Rows":
        """The rows with their gain matrix."""
        return cls(matrix, target, matrix.T @ matrix)

    def pull(self, state: Floats) -> Floats:
        """Minus the gradient of their cost."""
        return (self.target - self.matrix @ state) @ self.matrix


def reals(voltage: Complexes) -> Floats:
    """Complex numbers as pairs of real ones, along the last axis."""
    return np.ascontiguousarray(voltage).view(np.float64)


def phasors(state: Floats) -> Complexes:
    """The reverse of `reals`."""
    return np.ascontiguousarray(state).view(np.complex128)


def variables(buses: Ints) -> Ints:
    """The positions of these buses' real variables."""
    return (2 * buses[:, None] + np.arange(2)).ravel()


def bus_variances(covariance: Floats) -> Floats:
    """The mean variance of each bus's two parts."""
    diagonal = covariance.diagonal()
    return (diagonal[::2] + diagonal[1::2]) / 2


def turned_covariance(covariance: Floats, turn: Complexes) -> Floats:
    """The covariance of voltages that are each multiplied by `turn`, of length 1."""
    return reals(phasors(reals(phasors(covariance) * turn).T) * turn)


def inverse_root(matrix: Floats) -> Floats:
    """L^-1 for a positive definite matrix L L^T. Of a covariance, it gives rows their unit noise."""
    if not len(matrix):
        return matrix
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    root: Floats = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root


def inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix."""
    root = inverse_root(matrix)
    return root.T @ root
