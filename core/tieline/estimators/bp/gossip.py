"""Iterating with no barrier: each area says what it believes, and goes on with whatever it has heard.

Every message replaces all earlier ones, so a lost one costs only time. It also carries a level of calm: 0 from
an area whose messages still move, and otherwise one more than its least calm neighbour's. A level above the
tree's diameter means that every area has been still.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from tieline.arrays import Bools, Floats
from tieline.estimators.bp.border import Border
from tieline.estimators.bp.graph import FactorGraph, Motion
from tieline.exchange.messages import Exchange, Inbox, Message, Steps, declared, expected

# Given the last motion and the iterations so far: how far an area is from being done, which is below 1.
Goal = Callable[[Motion, int], float]

_LEFT = 10**9  # the level of an area that has stopped
_FAREWELLS = 6
_ALONE = 15  # iterations per step of an area that has nobody to tell


@declared
class GossipBeliefs(NamedTuple):
    """All that an area believes of the variables that it shares with a neighbour, and how calm it is."""

    beliefs: Floats
    phase: float
    calm: int
    stopped: bool
    synchronized: Bools | None = None


class Calm(NamedTuple):
    """How an area's turn of gossip ended."""

    iterations: int  # in each of which all neighbours were heard
    motion: Motion
    settled: bool


class Rumour(Protocol):
    """News that rides on the beliefs."""

    def outgoing(self, name: str) -> Bools:
        """The marks for a neighbour."""

    def absorb(self, name: str, marks: Bools | None) -> bool:
        """Take in a neighbour's, and say whether that changed anything."""


class Gossip:
    """An area's side of the talk. With `follow`, it stops as soon as a neighbour has, settled or not."""

    def __init__(
        self, border: Border, diameter: int, patience: int, *, follow: bool, rumour: Rumour | None = None
    ) -> None:
        self._rumour = rumour
        self._border, self._enough, self._most_waits, self._follow = border, diameter + 3, patience, follow
        self.silent: set[str] = set()  # not listened for until they speak again

    def settle(self, graph: FactorGraph, goal: Goal, phase: float, budget: int) -> Steps[Calm]:
        """Iterate until all are calm. `phase` names the problem, and grows from one to the next."""
        levels = {name: 0 for name in self._border.neighbours if name not in self.silent}
        unheard, earlier = set(levels), graph.messages.to_variable.copy()
        iterations, waited, level, motion = 0, 0, 0, Motion(1.0, 1.0, 0.0)
        stride = 1 if self._border.neighbours else _ALONE
        while level < self._enough and iterations < budget and not motion.diverged:
            graph.iterate(stride)
            news = self._read((yield self._say(graph, phase, level)))
            ahead = [name for name, (when, calm, _) in news.items() if (when, calm) >= (phase, _LEFT)]
            if ahead and (level > 0 or self._follow):
                break
            for name, (when, calm, message) in news.items():
                if when == phase or not self._follow:
                    self._border.absorb(graph.messages, name, message.beliefs)
                if self._rumour and self._rumour.absorb(name, message.synchronized):
                    level = 0
                if when >= phase:
                    levels[name] = _LEFT if name in ahead else calm
                    unheard.discard(name)
                    self.silent.discard(name)
            graph.from_variables()
            waited += 1
            if unheard and waited >= self._most_waits:
                if self._follow:
                    break
                self.silent |= unheard
                levels |= dict.fromkeys(unheard, _LEFT)
                unheard.clear()
            if not unheard:
                motion, iterations, waited = graph.motion(earlier), iterations + stride, 0
                level = 1 + min([level + 1, *levels.values()]) if goal(motion, iterations) < 1 else 0
                unheard = {name for name, calm in levels.items() if calm < _LEFT}
                earlier[:] = graph.messages.to_variable
        for _ in range(_FAREWELLS if self._border.neighbours else 0):
            yield Exchange(self._say(graph, phase, _LEFT).send, best_effort=True)
        return Calm(iterations, motion, level > 0)

    def _say(self, graph: FactorGraph, phase: float, level: int) -> Exchange:
        names, stopped = self._border.neighbours, level >= _LEFT
        send = {}
        for name, beliefs in self._border.outgoing(graph.variables, graph.messages, names).items():
            marks = self._rumour.outgoing(name) if self._rumour else None
            send[name] = Message(GossipBeliefs(beliefs, phase, 0 if stopped else level, stopped, marks))
        return Exchange(send, names, best_effort=True)

    @staticmethod
    def _read(inbox: Inbox) -> dict[str, tuple[float, int, GossipBeliefs]]:
        heard = {name: expected(GossipBeliefs, message.body, name) for name, message in inbox.items()}
        return {name: (told.phase, _LEFT if told.stopped else told.calm, told) for name, told in heard.items()}
