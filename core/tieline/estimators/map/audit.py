"""Auditing a filter whose update is the least-squares solve."""

from tieline.estimates import Estimate
from tieline.estimators.consistency import Audit
from tieline.estimators.least_squares.gain import NormalEquations, Staleness
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps


def compare_with_frame(solver: Solver, estimate: Estimate, audit: Audit) -> Steps[None]:
    """Take one linear step from the estimate to that of the frame alone. The factor is spent.

    The solver's prior must have been loosened so far that the readings decide whatever they can.
    """
    assert solver.state is not None
    assert estimate.state_std is not None
    solver.keep_power_deviations(estimate)
    own, problem, weight = solver.area.own, solver.problem, solver.meters.linearize(solver.state)
    gradient = problem.gradient(solver.state)[1]
    equations = NormalEquations(lambda matrix: problem.fill(matrix, weight), gradient, invert=True)
    step = (yield from solver.gain.solve(equations)).values
    solver.gain.age(Staleness.OUTDATED)
    variances = solver.gain.system.matrix.bus_covariances(own).diagonal(axis1=1, axis2=2)
    audit.add(step[:own], estimate.state_std[:own] ** 2, variances)
