"""`TreeSystem.solve` with a new factor and its inverse, prepared once for many frames.

It does the general solve's arithmetic in the same order, but its messages are only their numbers.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from tieline.arrays import Floats
from tieline.calls import Call, call
from tieline.compiled import lean_kernel
from tieline.exchange.tree_system import ABOVE, BELOW, INTERIOR, TreeSystem
from tieline.linalg.assembly import add_at
from tieline.linalg.elimination import scatter
from tieline.linalg.prepared import PreparedCholesky


class Numbers(NamedTuple):
    """Room for the numbers of one message that change from frame to frame."""

    values: Floats
    fields: dict[str, slice]  # by their dotted paths in the `Message`

    @classmethod
    def of(cls, sizes: Mapping[str, int]) -> "Numbers":
        """With fields of these sizes, one after another."""
        ends = np.cumsum(list(sizes.values())).tolist()
        fields = {path: slice(end - size, end) for (path, size), end in zip(sizes.items(), ends, strict=True)}
        return cls(np.zeros(ends[-1]), fields)

    def part(self, name: str, *shape: int) -> Floats:
        """A view of one array of the body."""
        return self.values[self.fields[f"body.{name}"]].reshape(shape or -1)


@lean_kernel
def _zero(numbers: Floats) -> None:
    for index in range(len(numbers)):
        numbers[index] = 0.0


@lean_kernel
def _copy(source: Floats, target: Floats) -> None:
    for index in range(min(len(source), len(target))):
        target[index] = source[index]


@lean_kernel
def _add(source: Floats, target: Floats) -> None:
    for index in range(len(target)):
        target[index] += source[index]


def _prepared(system: TreeSystem) -> PreparedCholesky:
    if not system.is_wide:
        return PreparedCholesky(system.matrix)
    from tieline.linalg.prepared_wide import PreparedWide

    return PreparedWide(cast("Any", system.matrix))


class PreparedSolve:
    """The calls for the three parts of a sweep, once `matrix` and `sums` are filled. They count the pivots that vanish.

    `interior` needs no other area, `inwards` goes from the children's reports to this area's, and `outwards` from the
    parent's message to the replies. `matrix` then has the solution and the covariance.

    `riding` has the paths and sizes of the totals that ride on the sweep, all of which are added up. `sums` has the
    decrement, and then those.
    """

    def __init__(self, system: TreeSystem, riding: Mapping[str, int]) -> None:
        group, self._system = system.group, system
        self.matrix = matrix = _prepared(system)
        self._triangles = ("matrix", "matrix_low")[: len(matrix.remainder)]
        self._sizes = {"body.decrement": 1, **riding}
        self.sums = np.zeros(sum(self._sizes.values()))
        self.sent: dict[str, Numbers] = {}
        self.received: dict[str, Numbers] = {}
        self.clear_sums = call(_zero, self.sums)
        self.interior = matrix.eliminate(INTERIOR, self.sums)
        self.inwards = [one for child in group.children for one in self._absorbing(child)]
        self.inwards += matrix.eliminate(BELOW, self.sums)
        self.inwards += [] if group.parent is None else self._reporting(group.parent)
        if group.is_centre or group.parent is None:
            self.outwards = [] if group.parent is None else self._absorbing(group.parent)
            self.outwards += matrix.eliminate(ABOVE, self.sums) + matrix.backward_and_invert(ABOVE)
        else:
            self.outwards = self._adopting(group.parent) + matrix.backward_and_invert(BELOW)
        self.outwards += [one for child in group.children for one in self._replying(child)]

    def _room(self, other: str, vectors: tuple[str, ...], triangles: tuple[str, ...]) -> Numbers:
        buses = len(self._system.positions[other])
        sizes = {f"body.{name}": 2 * buses for name in vectors}
        sizes |= {f"body.{name}": 4 * math.comb(buses + 1, 2) for name in triangles}
        return Numbers.of(self._sizes | sizes)

    def _absorbing(self, other: str) -> list[Call]:
        told = self.received[other] = self._room(other, ("vector", "least_pivots"), self._triangles)
        matrix, at = self.matrix, self._system.positions[other]
        return [
            call(add_at, matrix.work, at, told.part("vector", -1, 2)),
            call(add_at, matrix.least, at, told.part("least_pivots", -1, 2)),
            *matrix.add_packed(self._system.cliques[other], [told.part(name, -1, 2, 2) for name in self._triangles]),
            call(_add, told.values, self.sums),
        ]

    def _reporting(self, parent: str) -> list[Call]:
        report = self.sent[parent] = self._room(parent, ("vector", "least_pivots"), self._triangles)
        matrix, above = self.matrix, self._system.matrix.stage_ends[BELOW]
        parts = {"vector": matrix.work[above:], "least_pivots": matrix.least[above:]}
        parts |= zip(self._triangles, matrix.remainder, strict=True)
        copies = [call(_copy, part.ravel(), report.part(name)) for name, part in parts.items()]
        return [*copies, call(_copy, self.sums, report.values)]

    def _adopting(self, parent: str) -> list[Call]:
        told = self.received[parent] = self._room(parent, ("solution",), ("covariance",))
        matrix, above = self.matrix, self._system.matrix.stage_ends[BELOW]
        parts = {"solution": matrix.work[above:], "covariance": matrix.last_covariance}
        copies = [call(_copy, told.part(name), part.ravel()) for name, part in parts.items()]
        return [*copies, call(_copy, told.values, self.sums)]

    def _replying(self, child: str) -> list[Call]:
        reply = self.sent[child] = self._room(child, ("solution",), ("covariance",))
        at = self._system.positions[child].astype(np.uint32)
        return [
            call(scatter, self.matrix.work, at, reply.part("solution", -1, 2)),
            *self.matrix.packed_covariance(self._system.cliques[child], reply.part("covariance", -1, 2, 2)),
            call(_copy, self.sums, reply.values),
        ]
