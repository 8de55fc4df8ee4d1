"""The inverse of dense positive definite matrices, with two variables per bus."""

from collections.abc import Callable

import numpy as np

from tieline.arrays import Floats
from tieline.linalg.cholesky import BlockCholesky
from tieline.linalg.pattern import Groups

# While the factor fits the cache, our own is quicker than LAPACK's, and it spares a node the import of SciPy.
_MOST_BUSES_IN_CACHE = 250
_INDEFINITE = "not positive definite"

Inverse = Callable[[Floats], Floats]


def dense_inverse(buses: int) -> Inverse:
    """A function for matrices of one size, to be called by one thread. It raises LinAlgError for an indefinite one."""
    return _by_blocks(buses) if buses <= _MOST_BUSES_IN_CACHE else _by_lapack()


def _by_blocks(buses: int) -> Inverse:
    factor, no_pivot = BlockCholesky(buses, Groups.none(), [np.arange(buses)]), np.zeros((buses, 2))

    def inverse(matrix: Floats) -> Floats:
        factor.clear()
        factor.add_dense(0, matrix)
        if factor.eliminate(0, no_pivot):
            raise np.linalg.LinAlgError(_INDEFINITE)
        factor.invert()
        return factor.clique_covariance(0)

    return inverse


def _by_lapack() -> Inverse:
    from scipy.linalg import lapack

    def inverse(matrix: Floats) -> Floats:
        # The transpose is the same matrix in LAPACK's order.
        factor, failed = lapack.dpotrf(matrix.T)
        if failed:
            raise np.linalg.LinAlgError(_INDEFINITE)
        triangle = lapack.dpotri(factor, overwrite_c=True)[0].T
        whole: Floats = np.add(triangle, triangle.T, order="C")
        np.fill_diagonal(whole, triangle.diagonal())
        return whole

    return inverse
