"""The exact solve of a grid-wide system that is a sum of one term per area."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Array, Floats, Ints
from tieline.exchange.group import Group
from tieline.exchange.messages import Steps, declared, exchange, expected, quickly, shaped
from tieline.exchange.sweep import Collective, sweep
from tieline.exchange.totals import adopted, combined
from tieline.grid.variables import Variables
from tieline.linalg.assembly import add_at
from tieline.linalg.cholesky import NO_NULL_SEED, BlockCholesky
from tieline.linalg.pattern import Groups

INTERIOR, BELOW, ABOVE = range(3)


@declared
class Elimination(NamedTuple):
    """What is left of the system on a separator, when all behind it is eliminated."""

    vector: Floats
    decrement: float
    left_out: int
    totals: Any
    matrix: Floats | None = None
    matrix_low: Floats | None = None
    least_pivots: Floats | None = None


@declared
class Substitution(NamedTuple):
    """The solution on a separator."""

    solution: Floats
    decrement: float
    left_out: int
    totals: Any
    factored: bool
    covariance: Floats | None = None


@declared
class SeparatorCovariance(NamedTuple):
    """The grid-wide covariance on a separator."""

    covariance: Floats


class Solution(NamedTuple):
    """The solution for the area's variables, and what rode along."""

    values: Floats
    decrement: float  # b^T G^-1 b of the whole system
    left_out: int  # variables of the whole system whose pivots vanished, if it was factored
    totals: Any
    piggyback: Any = None


def _triangle(packed: Floats | None, blocks: int) -> Floats:
    return shaped(packed, blocks * (blocks + 1) // 2, 2, 2)


class TreeSystem:
    """One area's share of G x = b.

    Fill `matrix` with the area's own terms and call `solve`. The area eliminates its interior at once, then
    the buses that only its children share, and reports the Schur complement on what is left to its parent.
    `cliques` are further sets of variables with dense terms, which `matrix` numbers from 0.
    """

    def __init__(self, group: Group, variables: Variables, groups: Groups, cliques: Sequence[Ints] = ()) -> None:
        self.group = group
        self.variables = variables
        # The buses that this area only passes on come after all its own variables.
        known = group.places.known
        added = len(variables) - known
        separators = {name: buses + added * (buses >= known) for name, buses in group.separators.items()}
        border = list(separators.values())
        self.matrix = BlockCholesky(
            group.size + added,
            groups,
            [*cliques, *border],
            later=np.concatenate(border) if border else None,
            last=None if group.parent is None else separators[group.parent],
        )
        self.cliques = {name: len(cliques) + index for index, name in enumerate(separators)}
        self.positions = {name: self.matrix.pattern.position[at].astype(np.int64) for name, at in separators.items()}
        self.is_wide = False  # see `widen`
        self.rounds = 0  # that the last solve took to come back to this area

    def sibling(self) -> "TreeSystem":
        """An empty system with the same structure."""
        other = copy(self)
        other.matrix = self.matrix.sibling()
        other.is_wide = False
        return other

    def widen(self) -> None:
        """From now on, factor in twice the precision. All areas must do so together."""
        from tieline.linalg.wide import WideCholesky

        if not self.is_wide:
            self.matrix = WideCholesky(self.matrix)
            self.is_wide = True

    def narrow(self) -> None:
        """Undo `widen`."""
        if self.is_wide:
            self.matrix = self.matrix.sibling()
            self.is_wide = False

    def solve(
        self,
        vector: Floats,
        *,
        factor: bool,
        totals: Any = None,
        piggyback: Any = None,
        smallest_pivot: float | None = None,
        null_seed: Floats | None = None,
        invert: bool = False,
    ) -> Steps[Solution]:
        """Solve in one sweep. Without `factor`, the last factor serves again and only vectors travel.

        A variable whose pivot is below `smallest_pivot` of its diagonal entry is left at zero, or at its value in
        `null_seed`, which is in elimination order counted from the end, so that two centres choose alike.
        With `invert`, `matrix` also gets the grid-wide covariance on its pattern.
        """
        matrix = self.matrix
        # Each area's share of the least pivots travels with its matrix.
        least = matrix.diagonal(smallest_pivot or matrix.smallest_pivot) if factor else None
        seed = NO_NULL_SEED if null_seed is None else null_seed[::-1].copy()
        if self.group.alone:
            left_out = 0 if least is None else matrix.eliminate(INTERIOR, least)
            if invert:
                matrix.invert()
            values, decrement = matrix.solved(vector, seed)
            return quickly(Solution, (values, decrement, left_out, totals, piggyback))
        solve = _Solve(self, matrix.ordered(vector), least, totals, seed, invert=invert)
        self.rounds, piggyback = yield from sweep(self.group, solve, piggyback)
        values = matrix.by_bus(solve.work, len(vector))
        return Solution(values, solve.decrement, solve.left_out, solve.totals, piggyback)

    def invert(self) -> Steps[None]:
        """After a solve: give `matrix` the grid-wide covariance on its pattern. Messages only travel outwards."""
        group = self.group
        if group.is_centre or group.parent is None:
            self.matrix.invert()
        else:
            told = (yield from exchange(SeparatorCovariance, {}, [group.parent]))[group.parent]
            self.matrix.invert(_triangle(told.covariance, len(self.positions[group.parent])))
        send = {name: SeparatorCovariance(self.matrix.packed_covariance(self.cliques[name])) for name in group.children}
        yield from exchange(SeparatorCovariance, send, ())


class _Solve(Collective[Elimination, Substitution]):
    """`work` is the right-hand side in elimination order, and becomes the solution."""

    report_type = Elimination
    reply_type = Substitution

    def __init__(
        self, system: TreeSystem, work: Floats, least: Floats | None, totals: Any, seed: Floats, *, invert: bool
    ) -> None:
        self._system = system
        self._matrix = system.matrix
        self._least = least
        self._seed = seed
        self._invert = invert
        self.work = work
        self.totals = totals
        self.decrement = 0.0
        self.left_out = 0
        self._eliminate(INTERIOR)

    def absorb(self, sender: str, report: Elimination) -> None:
        at = self._system.positions[sender]
        add_at(self.work, at, shaped(report.vector, len(at), 2))
        if self._least is not None:
            matrix: Array = _triangle(report.matrix, len(at))
            if self._system.is_wide:
                matrix = matrix + 1j * (0 if report.matrix_low is None else _triangle(report.matrix_low, len(at)))
            self._matrix.add_packed(self._system.cliques[sender], matrix)
            add_at(self._least, at, shaped(report.least_pivots, len(at), 2))
        self.decrement += report.decrement
        self.left_out += report.left_out
        if self.totals:
            self.totals = combined(self.totals, expected(type(self.totals), report.totals, sender))

    def collected(self) -> None:
        self._eliminate(BELOW)

    def report(self, parent: str) -> Elimination:
        above = self._matrix.stage_ends[BELOW]
        always = self.work[above:].copy(), self.decrement, self.left_out, self.totals
        if self._least is None:
            return Elimination(*always)
        matrix = self._matrix.remainder()
        high, low = (matrix.real.copy(), matrix.imag.copy()) if self._system.is_wide else (matrix, None)
        return Elimination(*always, high, low, self._least[above:].copy())

    def conclude(self, reply: Substitution | None) -> None:
        matrix, parent = self._matrix, self._system.group.parent
        if reply is None or parent is None:
            self._eliminate(ABOVE)
            matrix.backward(ABOVE, self.work, self._seed)
            if self._invert:
                matrix.invert()
            return
        shared = len(self._system.positions[parent])
        self.work[matrix.stage_ends[BELOW] :] = shaped(reply.solution, shared, 2)
        self.decrement = reply.decrement
        self.left_out = reply.left_out
        if self.totals:
            self.totals = adopted(self.totals, expected(type(self.totals), reply.totals, parent))
        matrix.backward(BELOW, self.work, self._seed)
        if self._invert:
            matrix.invert(_triangle(reply.covariance, shared))

    def reply(self, child: str) -> Substitution:
        solution = self.work.take(self._system.positions[child], axis=0)
        covariance = self._matrix.packed_covariance(self._system.cliques[child]) if self._invert else None
        return Substitution(solution, self.decrement, self.left_out, self.totals, self._least is not None, covariance)

    def _eliminate(self, stage: int) -> None:
        if self._least is not None:
            self.left_out += self._matrix.eliminate(stage, self._least)
        self.decrement += self._matrix.forward(stage, self.work)
