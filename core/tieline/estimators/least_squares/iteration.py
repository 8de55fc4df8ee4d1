"""The main loop of the least-squares estimators, and what it asks of a rule for stepping."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from tieline.estimates import Fit
from tieline.estimators.least_squares.gain import Gain, NormalEquations
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Max
from tieline.exchange.tree_system import Solution


@declared
class LargestStep(NamedTuple):
    """The largest change of any variable."""

    size: Max


class Minimum(NamedTuple):
    """How an iteration ended. The state is changed in place."""

    cost: float  # this area's share
    iterations: int
    failure: str | None = None
    stalled: bool = False  # it failed, but near enough for the residuals to show the worst reading
    group_fit: Fit | None = None
    strays: bool = False  # a voltage anywhere in the group is implausible


class Iteration(ABC):
    """One minimization under way."""

    @abstractmethod
    def assemble(self) -> NormalEquations:
        """The system of the next step. Asking twice changes nothing."""

    @abstractmethod
    def step(self, solution: Solution) -> Steps[Minimum | None]:
        """Move the state, and say how the iteration ends if it does."""


class HeadStart(NamedTuple):
    """An iteration whose first sweep has been made."""

    iteration: Iteration
    solution: Solution


def iterate(gain: Gain, iteration: Iteration, swept: Solution | None = None) -> Steps[Minimum]:
    """Assemble, solve and step until the iteration ends. `swept` is its first sweep, if that has been made."""
    while True:
        equations = iteration.assemble()
        solution = yield from gain.solve(equations, swept)
        if minimum := (yield from iteration.step(solution)):
            return minimum
        swept = None
