"""Running a factor graph to a fixed point, with all areas stopping together."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Floats
from tieline.estimators.bp.border import Border
from tieline.estimators.bp.extrapolation import Extrapolation
from tieline.estimators.bp.gossip import Goal, Gossip
from tieline.estimators.bp.graph import FactorGraph, Motion
from tieline.estimators.bp.settings import PropagationSettings
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared, exchange
from tieline.exchange.totals import Max, Most, Sums

# A common decision takes a sweep over the areas, so it is taken only after this many iterations.
_BLOCK = 16
# Rounding moves a message by nearly this much.
FINEST = 1e-13
_FORGOTTEN = 0.03


@declared
class Beliefs(NamedTuple):
    """All that an area knows of the variables that it shares with a neighbour, but for what that one said."""

    beliefs: Floats


@declared
class BlockTotals(NamedTuple):
    """How a block of iterations went."""

    products: Sums
    distance: Max
    gossiped: Most
    means: Max
    precisions: Max
    size: Max


class End(Enum):
    """Why an iteration stopped."""

    SETTLED = auto()
    DIVERGED = auto()
    TIRED = auto()  # it used up its iterations


def within(tolerance: float) -> Goal:
    """For a graph of unknown memory: what has taken long to get here is slow to cover the rest, too."""
    return lambda motion, iterations: motion.over(max(tolerance / max(iterations, 100), FINEST))


class Scheduler:
    """Passes the messages of one area. All areas make the same calls and get the same answers."""

    def __init__(self, area: Area, parts: tuple[int, ...], settings: PropagationSettings) -> None:
        self.group = area.group
        self.border = Border(area, parts)
        self._settings = settings
        self._gossip = None
        if settings.asynchronous and self.border.neighbours:
            self._gossip = Gossip(self.border, area.tree.diameter, settings.patience, follow=True)
        self._extrapolates = settings.extrapolates and not self._gossip
        self._phase, self._lag = 0, 0.0
        self.iterations = self.rounds = 0  # in this frame, and in its longest run
        self.motion = Motion(0.0, 0.0, 0.0)  # the whole grid's, at the end of the last run

    def new_frame(self) -> None:
        """Count from zero."""
        self.iterations = self.rounds = 0

    @property
    def left(self) -> int:
        """The iterations that this frame may still take."""
        return self._settings.max_iterations - self.iterations

    def begin(self, graph: FactorGraph) -> Steps[None]:
        """Start a graph from its local factors, the neighbours' included."""
        graph.begin()
        yield from self._swap(graph)
        graph.from_variables()

    def run(self, graph: FactorGraph, goal: Goal, most: int | None = None) -> Steps[End]:
        """Iterate until every area has reached the goal, for at most this many iterations."""
        budget, done, rounds = min(most or self.left, self.left), 0, 0
        end, extrapolation, self._lag = End.TIRED, None, 0.0
        swaps = bool(self.border.neighbours) + bool(self.border.relayed)
        while end == End.TIRED and done < budget:
            count, alone = min(_BLOCK, budget - done), 0
            if self._gossip and budget - done > 2:
                # Gossip can only suggest that all is calm. Two iterations in step then decide.
                self._phase, count = self._phase + 1, 2
                alone = (yield from self._gossip.settle(graph, goal, self._phase, budget - done - count)).iterations
                yield from self._swap(graph)
                graph.from_variables()
            motion = yield from self._block(graph, count)
            distance = min(goal(motion, done + alone + count), 1e100)
            products: list[float] = extrapolation.observe(motion).tolist() if extrapolation else []
            totals = yield from all_reduce(self.group, BlockTotals(products, distance, alone, *motion))
            self.motion = Motion(totals.means, totals.precisions, totals.size)
            done += totals.gossiped + count
            rounds += alone + count * swaps + self.group.eccentricity
            self._lag = max(self._lag, self.motion.size / max(self.motion.means, FINEST))
            end = End.DIVERGED if self.motion.diverged else End.SETTLED if totals.distance < 1 else End.TIRED
            if extrapolation and end == End.TIRED and done < budget:
                extrapolation.leap(np.array(totals.products))
            elif self._extrapolates and self.motion.precisions < graph.affine_below:
                extrapolation = Extrapolation(graph)
        self.iterations, self.rounds = self.iterations + done, max(self.rounds, rounds)
        return end

    def memory(self, graph: FactorGraph) -> Steps[tuple[End, float]]:
        """How many times their motion the messages may be from their fixed point.

        It is measured on the same graph with readings of zero, where all that is not zero is error: every
        mean is set to 1, and has to die away.
        """
        arrays = [graph.factors.target, graph.variables.local, *graph.messages]
        saved, before = [array.copy() for array in arrays], self.iterations
        graph.factors.target[:] = graph.variables.local[:, 1] = 0
        graph.messages.to_variable[:, 1] = 1
        graph.from_variables()
        end = yield from self.run(graph, lambda motion, _: motion.size / _FORGOTTEN)
        for array, copy in zip(arrays, saved, strict=True):
            np.copyto(array, copy)
        return end, max(self._lag, (self.iterations - before) / -math.log(_FORGOTTEN))

    def _block(self, graph: FactorGraph, count: int) -> Steps[Motion]:
        yield from self._iterate(graph, count - 1)
        earlier = graph.messages.to_variable.copy()
        yield from self._iterate(graph, 1)
        return graph.motion(earlier)

    def _iterate(self, graph: FactorGraph, count: int) -> Steps[None]:
        if not self.border.neighbours:
            graph.iterate(count)
            return
        for _ in range(count):
            graph.from_factors()
            yield from self._swap(graph)
            graph.from_variables()

    def _swap(self, graph: FactorGraph) -> Steps[None]:
        border = self.border
        for names in filter(None, (border.neighbours, border.relayed)):
            beliefs = border.outgoing(graph.variables, graph.messages, names)
            inbox = yield from exchange(Beliefs, {name: Beliefs(beliefs[name]) for name in names}, names)
            for name, message in inbox.items():
                border.absorb(graph.messages, name, message.beliefs)
