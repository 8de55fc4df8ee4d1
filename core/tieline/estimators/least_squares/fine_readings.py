"""Normalized residuals for readings so fine that the estimate meets them, right or wrong.

Their own residuals are lost in rounding, so an error in one would be blamed on its neighbours. The test hardly depends
on the deviation once that is far below the others, so it is made with a blunter one, in one linear step.
"""

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.least_squares import readout
from tieline.estimators.least_squares.gain import NormalEquations, Staleness
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps
from tieline.linalg.assembly import times, transposed_times

_BLUNT = 0.03  # of the coarse steps' least deviations


def fine_scores(solver: Solver) -> Steps[Floats]:
    """After `assess`: one per meter, NaN unless it is that fine. The factor is spent."""
    problem, meters, ports, state = solver.problem, solver.meters, solver.ports, solver.state
    assert state is not None
    least = _BLUNT * meters.precision.coarse_stds(ports)
    is_fine = (meters.std > 0) & (meters.std < least)
    weight, residual = np.where(is_fine, least**-2, meters.weight), meters.residual.copy()
    shifted = meters.constraints.rows
    residual.flat[shifted] -= meters.constraints.shift * is_fine.flat[shifted]
    gradient = transposed_times(*ports.groups, meters.jacobian, weight * residual, len(state))
    problem.add_pulls(state, gradient)
    equations = NormalEquations(lambda matrix: problem.fill(matrix, weight), gradient, invert=True)
    residual -= times(*ports.groups, meters.jacobian, (yield from solver.gain.solve(equations)).values)
    solver.gain.age(Staleness.OUTDATED)
    variance = solver.gain.system.matrix.row_variances(meters.jacobian)
    rows = np.where(ports.by_meter(is_fine, blank=False), ports.row_of_meter, -1)
    return readout.normalized_residuals(residual, weight, variance, rows)
