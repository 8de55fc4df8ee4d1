"""The dual of a least-squares problem with inequalities: minimize y^T M y / 2 - v^T y over y >= 0.

v is how far the free optimum violates each inequality, and M is their covariance. There is one unknown for each
inequality that is in play, however many states the window has.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from tieline.arrays import Bools, Floats
from tieline.errors import NotConvergedError

# A bound holds if it is exceeded by no more than this (pu).
TOLERANCE = 1e-10


def multipliers(covariance: Floats, violation: Floats, guess: Bools) -> Floats:
    """The solution. `guess` marks the inequalities that were active last time, which they mostly still are."""
    # An inequality that no state can change has no variance.
    scale = 1 / np.sqrt(np.maximum(covariance.diagonal(), 1e-30))
    matrix, vector, slack = covariance * (scale[:, None] * scale), violation * scale, TOLERANCE * scale

    def with_active(active: Bools) -> Floats | None:
        found = np.zeros(len(vector))
        found[active] = _forces(matrix[active][:, active], vector[active])
        left = vector - matrix @ found
        return found if (found >= 0).all() and (np.where(active, np.abs(left), left) <= slack).all() else None

    if (found := with_active(guess)) is None:
        interior, active = _interior_point(matrix, vector)
        # The interior point only nears the bounds. Its active set puts the answer exactly on them.
        found = with_active(active)
        found = interior if found is None else found
    return found * scale


def _forces(matrix: Floats, vector: Floats) -> Floats:
    """Solve with a matrix of unit diagonal. It is singular where the active bounds depend on each other."""
    if not len(vector):
        return vector
    factor, solution, failed = lapack.dposv(matrix, vector)
    if failed or factor.diagonal().min() < 1e-4:
        solution = np.linalg.lstsq(matrix, vector, rcond=1e-14)[0]
    return np.asarray(solution)


def _interior_point(matrix: Floats, vector: Floats) -> tuple[Floats, Bools]:
    import piqp

    solver, size = piqp.DenseSolver(), max(np.abs(vector).max(), 1e-30)
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
    solver.setup(np.asfortranarray(matrix), -vector / size, x_l=np.zeros(len(vector)))
    if solver.solve() != piqp.PIQP_SOLVED:
        found = _least_distance(matrix, vector / size) * size
        return found, found > 0
    return solver.result.x * size, solver.result.x > solver.result.z_bl


def _least_distance(matrix: Floats, vector: Floats) -> Floats:
    """The same problem as non-negative least squares, after Lawson and Hanson.

    It copes with bounds on buses that move almost as one, where the interior point can see no solution.
    """
    from scipy.optimize import nnls

    gains, directions = np.linalg.eigh(matrix)
    rows = np.vstack([(directions * np.sqrt(np.maximum(gains, 0))).T, vector])
    with suppress(RuntimeError):  # too many iterations
        weights, residual = nnls(rows, np.append(np.zeros(len(vector)), 1.0), maxiter=30 * len(vector))
        # No residual means that the bounds contradict each other.
        if residual > 1e-6:
            return np.asarray(weights / residual**2)
    raise NotConvergedError("No state was found within the bounds")
