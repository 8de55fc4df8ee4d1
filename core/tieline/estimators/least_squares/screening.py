"""A rough fit that wild readings cannot move, for frames on which least squares finds no optimum.

Each step is Gauss-Newton with the weights of Geman and McClure: a weight is divided by (1 + (residual / reach)^2)^2.
The reach begins so wide that only absurd readings are ignored, and halves until it is some deviations. Until then a
precise reading weighs no more than any other, or it could outvote them all.
"""

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import agree
from tieline.linalg.assembly import transposed_times
from tieline.measurements.functions import CURRENT, POWER, VOLTAGE
from tieline.measurements.phasor_model import noise_radius

# The first reach in pu, that of a voltage magnitude, and the last in deviations.
_WIDEST, _WIDEST_MAGNITUDE, _NARROWEST = 2.0, 0.2, 10.0
_STEPS, _LONGEST_STEP = 16, 0.5
_LARGEST_DROP = 0.3  # pu across a branch
_IGNORED = 1e30  # reaches, beyond which a weight would underflow


def robust_state(solver: Solver) -> Steps[Floats]:
    """A state that most of the used readings agree with. The problem's residuals are left at it."""
    problem, state = solver.problem, (yield from _tame_start(solver))
    ports, widest = solver.ports, np.full_like(problem.std, _WIDEST)
    widest[ports.family == VOLTAGE, 0] = _WIDEST_MAGNITUDE
    is_current = ports.family == CURRENT
    # A current's angle counts by how far it moves the phasor.
    widest[is_current, 1] /= noise_radius(problem.reading[is_current, 0], np.minimum(problem.std[is_current, 0], 1))
    problem.coarse = True  # in polar form, a small current would throw the steps about
    for step in range(_STEPS):
        problem.gradient(state)
        reach = np.maximum(widest * 0.5**step, _NARROWEST * problem.std)
        reaches = np.minimum(np.abs(problem.residual) / reach, _IGNORED)
        reaches[is_current] = reaches[is_current].max(axis=1, keepdims=True)  # either half spoils both parts
        weight = np.minimum(problem.linearize(state), (_NARROWEST / reach) ** 2) / (1 + reaches**2) ** 2
        gradient = transposed_times(*ports.groups, problem.jacobian, weight * problem.residual, len(state))
        if problem.prior is not None:
            problem.prior.pull(state, gradient)
        problem.fill(solver.system.matrix, weight)
        change = (yield from solver.system.solve(gradient, factor=True, smallest_pivot=1e-16)).values
        size = (yield from agree(solver.seat, maxima=[np.abs(change).max()])).maxima[0]
        state += change * (_LONGEST_STEP / max(size, _LONGEST_STEP))
    problem.coarse = solver.has_factor = False
    problem.gradient(state)
    return state


def _tame_start(solver: Solver) -> Steps[Floats]:
    """The usual start, with zero for each flow that no branch could carry."""
    problem, ports = solver.problem, solver.ports
    problem.read(solver.frame)
    is_flow = np.column_stack([np.isin(ports.family, (POWER, CURRENT)), ports.family == POWER])
    most = _LARGEST_DROP * np.abs(ports.admittance[ports.groups.starts[:-1], None])
    problem.reading[is_flow & (np.abs(problem.reading) > most)] = 0
    state = yield from solver.start()
    problem.read(solver.frame)
    return state
