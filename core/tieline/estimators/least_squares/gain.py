"""The group's gain matrix, and how stale its factor is."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from tieline.arrays import Floats
from tieline.exchange.messages import Steps
from tieline.exchange.tree_system import Solution, TreeSystem
from tieline.linalg.cholesky import BlockCholesky


class Staleness(IntEnum):
    """What the factor is still good for. All areas have the same value."""

    INVERTED = 0  # it is the latest estimate's, and has that one's covariance
    USABLE = 1  # near enough to take further steps with
    OUTDATED = 2  # the matrix must be assembled and factored anew


@dataclass(slots=True)
class NormalEquations:
    """One step's system, and the totals that ride on its sweep."""

    fill: Callable[[BlockCholesky], None] | None  # None if the last factor serves again
    vector: Floats
    totals: Any = None
    invert: bool = False


class Gain:
    """Solves normal equations on the tree."""

    def __init__(self, system: TreeSystem) -> None:
        self.system = system
        self.staleness = Staleness.OUTDATED

    def age(self, staleness: Staleness) -> None:
        """The factor is now at least this stale."""
        self.staleness = staleness if staleness > self.staleness else self.staleness

    def renew(self, staleness: Staleness) -> None:
        """A method has left the factor in this state."""
        self.staleness = staleness

    def sweep(self, equations: NormalEquations, piggyback: Any = None) -> Steps[Solution]:
        """Solve in exactly one sweep."""
        fill = equations.fill
        if fill is not None:
            fill(self.system.matrix)
        return self.system.solve(
            equations.vector,
            factor=fill is not None,
            totals=equations.totals,
            piggyback=piggyback,
            invert=equations.invert,
        )

    def solve(self, equations: NormalEquations, swept: Solution | None = None) -> Steps[Solution]:
        """Solve, and again in twice the precision if a pivot is lost to rounding. `swept` is a `sweep` already made."""
        if equations.fill is None and swept is None:  # without a factorization, no pivot can be lost
            return self.system.solve(equations.vector, factor=False, totals=equations.totals, invert=equations.invert)
        return self._solve_or_widen(equations, swept)

    def _solve_or_widen(self, equations: NormalEquations, swept: Solution | None) -> Steps[Solution]:
        solution = swept or (yield from self.sweep(equations))
        if solution.left_out and not self.system.is_wide:
            self.system.widen()
            solution = yield from self.sweep(equations)
        return solution
