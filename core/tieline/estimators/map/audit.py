"""Auditing a filter whose update is the least-squares solve."""

from tieline.estimates import Estimate
from tieline.estimators.consistency import Audit
from tieline.estimators.least_squares.gain import Gain, NormalEquations
from tieline.estimators.least_squares.problem import Term
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps
from tieline.exchange.tree_system import TreeSystem


class FrameAlone:
    """The solver's readings without the filter's memory. It has a factor of its own, so the filter's serves on."""

    def __init__(self, solver: Solver, *, is_by_bus: bool) -> None:
        """A prior that `is_by_bus` couples no buses, so the factor is as sparse as that of `wls`."""
        system = solver.gain.system
        self._solver = solver
        self._gain = Gain(
            TreeSystem(system.group, system.variables, solver.ports.groups) if is_by_bus else system.sibling()
        )

    def compare(self, estimate: Estimate, audit: Audit, *terms: Term) -> Steps[None]:
        """Take one linear step from the solver's estimate to that of the frame alone.

        The terms are a prior so loose that the readings decide whatever they can.
        """
        solver, gain, own = self._solver, self._gain, self._solver.area.own
        assert solver.state is not None
        assert estimate.state_std is not None
        problem, weight = solver.problem._replace(terms=terms), solver.meters.linearize(solver.state)
        gradient = problem.gradient(solver.state)[1]
        if solver.gain.system.is_wide:
            gain.system.widen()
        else:
            gain.system.narrow()
        equations = NormalEquations(lambda matrix: problem.fill(matrix, weight), gradient, invert=True)
        step = (yield from gain.solve(equations)).values
        variances = gain.system.matrix.bus_covariances(own).diagonal(axis1=1, axis2=2)
        audit.add(step[:own], estimate.state_std[:own] ** 2, variances)
