"""One area's share of the grid-wide sum of squares, as a sum of terms over its table of variables."""

from typing import NamedTuple, Protocol

import numpy as np

from tieline.analysis.plausibility import has_implausible
from tieline.arrays import Bools, Floats
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.linalg.cholesky import BlockCholesky

# The cost of a state that makes no sense.
ABSURD_COST = 1e200


class Term(Protocol):
    """A sum of squares besides the meters', such as a prior."""

    @property
    def rows(self) -> int:
        """The degrees of freedom that it adds."""

    def pull(self, state: Floats, gradient: Floats) -> float:
        """Add its H^T W r at a state to the gradient, and return its cost."""

    def add_to(self, matrix: BlockCholesky) -> None:
        """Add its H^T W H at the state of the last `pull`."""


class Problem(NamedTuple):
    """The meters with their exact constraints, and any other terms. A state has a row for each pair of variables."""

    meters: MeterTerm
    fixed: Bools  # per bus: the parts of its voltage that keep their value
    freedom: int  # this area's readings less its unknowns
    has_currents: bool = False  # anywhere in the group
    terms: tuple[Term, ...] = ()

    @property
    def degrees_of_freedom(self) -> int:
        """This area's share."""
        return self.freedom + sum(term.rows for term in self.terms) if self.terms else self.freedom

    def gradient(self, state: Floats, *, coarse: bool = False) -> tuple[float, Floats]:
        """The cost and H^T W r at a state."""
        buses = len(self.fixed)
        if len(state) == buses:
            cost, gradient = self.meters.gradient(state, coarse=coarse)
        else:
            cost, gradient = self.meters.gradient(state[:buses], coarse=coarse)
            gradient = np.concatenate([gradient, np.zeros_like(state[buses:])])
        for term in self.terms:
            cost += term.pull(state, gradient)
        if not cost < ABSURD_COST:
            return ABSURD_COST, np.zeros_like(state)
        return cost, gradient

    def add_pulls(self, state: Floats, gradient: Floats) -> None:
        """Complete a gradient that has only the meters' share."""
        for term in self.terms:
            term.pull(state, gradient)

    def fill(self, matrix: BlockCholesky, weight: Floats) -> None:
        """Write the gain matrix, with these weights on the meters' present Jacobian."""
        matrix.clear()
        matrix.add_rows(self.meters.jacobian, weight)
        for term in self.terms:
            term.add_to(matrix)
        matrix.fix(self.fixed)

    def strays(self, state: Floats) -> bool:
        """Whether a voltage is implausible, so that the state may be the wrong solution of the readings."""
        return has_implausible(state, self.fixed)

    def violation(self) -> float:
        """After `gradient`: how far the exact readings are from being met."""
        return self.meters.constraints.violation(self.meters.residual)

    def objective(self, cost: float) -> float:
        """The cost that `gradient` returned, without the exact readings' share."""
        meters = self.meters
        if not meters.constraints.exist:
            return cost
        return max(cost - meters.constraints.cost(meters.residual, meters.weight), 0.0)
