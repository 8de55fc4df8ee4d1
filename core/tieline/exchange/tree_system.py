"""The exact solve of a grid-wide system that is a sum of one term per area."""

from collections.abc import Sequence
from copy import copy
from functools import cache
from typing import NamedTuple

import numpy as np

from tieline.arrays import Array, Floats, Ints
from tieline.exchange.messages import Message, Steps, exchange
from tieline.exchange.sweep import Seat, Sweep, Totals
from tieline.linalg.cholesky import BlockCholesky
from tieline.linalg.pattern import Groups

_INTERIOR, _BELOW, _ABOVE = range(3)
_NO_TOTALS, _TWO_ZEROS = Totals.of(), np.zeros(2)


class Solution(NamedTuple):
    """The solution on the area's buses, and what rode along."""

    values: Floats
    decrement: float  # b^T G^-1 b of the whole system
    totals: Totals
    left_out: int  # variables of the whole system whose pivots vanished, if it was factored


@cache
def _triangle(size: int) -> Array:
    return np.tri(size, dtype=bool)


def _packed(matrix: Array) -> Array:
    return matrix[_triangle(len(matrix))]


def _unpacked(message: Message, name: str, buses: int) -> Array:
    size = 2 * buses
    triangle = message.read(name, size * (size + 1) // 2)
    matrix = np.empty((size, size), triangle.dtype)
    matrix[_triangle(size)] = triangle
    matrix.T[_triangle(size)] = triangle
    return matrix


class TreeSystem:
    """One area's share of G x = b.

    Fill `matrix` with the area's own terms and call `solve`. The area eliminates its interior at once, then
    the buses that only its children share, and reports the Schur complement on what is left to its parent.
    `cliques` are further sets of buses with dense terms, which `matrix` numbers from 0.
    """

    def __init__(self, seat: Seat, groups: Groups, cliques: Sequence[Ints] = ()) -> None:
        self.seat = seat
        border = list(seat.separators.values())
        self.matrix = BlockCholesky(
            seat.size,
            groups,
            [*cliques, *border],
            later=np.concatenate(border) if border else None,
            last=None if seat.parent is None else seat.separators[seat.parent],
        )
        self._clique = {name: len(cliques) + index for index, name in enumerate(seat.separators)}
        self._at = {
            name: self.matrix.pattern.position[buses].astype(np.int64) for name, buses in seat.separators.items()
        }

    def sibling(self) -> "TreeSystem":
        """An empty system with the same structure."""
        other = copy(self)
        other.matrix = self.matrix.sibling()
        return other

    @property
    def is_wide(self) -> bool:
        """Whether `widen` was called."""
        return type(self.matrix) is not BlockCholesky

    def widen(self) -> None:
        """From now on, factor in twice the precision. All areas must do so together."""
        from tieline.linalg.wide import WideCholesky

        self.matrix = WideCholesky(self.matrix)

    def narrow(self) -> None:
        """Undo `widen`."""
        if self.is_wide:
            self.matrix = self.matrix.sibling()

    def solve(
        self,
        vector: Floats,
        *,
        factor: bool,
        totals: Totals = _NO_TOTALS,
        smallest_pivot: float | None = None,
        loose: Floats | None = None,
    ) -> Steps[Solution]:
        """Solve in one sweep. Without `factor`, the last factor serves again and only vectors travel.

        A variable whose pivot is below `smallest_pivot` of its diagonal entry is left at zero, or at its value in
        `loose`, which is in elimination order counted from the end, so that two centres choose alike.
        """
        seat, matrix, sweep = self.seat, self.matrix, Sweep(self.seat, "factor" if factor else "solve")
        work = matrix.ordered(vector)
        scale = matrix.diagonal() if factor else work
        totals = Totals(np.concatenate((totals.sums, _TWO_ZEROS)), totals.maxima)

        def advance(stage: int) -> None:
            if factor:
                totals.sums[-2] += matrix.eliminate(stage, (smallest_pivot or matrix.smallest_pivot) * scale)
            totals.sums[-1] += matrix.forward(stage, work)

        def absorb(name: str, report: Message) -> Totals:
            at = self._at[name]
            work[at] += report.read("vector", len(at), 2)
            if factor:
                matrix.add_dense(self._clique[name], _unpacked(report, "matrix", len(at)))
                scale[at] += report.read("scale", len(at), 2)
            return totals.plus(report)

        def summary(_: Ints) -> dict[str, Array]:
            above = slice(matrix.stage_ends[_BELOW], None)
            arrays = {"vector": work[above].copy(), **totals.packed()}
            if factor:
                arrays |= {
                    "matrix": _packed(matrix.dense(self._clique[seat.parent or ""])),
                    "scale": scale[above].copy(),
                }
            return arrays

        advance(_INTERIOR)
        if not seat.alone:
            for child, report in (yield from sweep.collect()).items():
                totals = absorb(child, report)
            advance(_BELOW)
        if (reply := (yield from sweep.report(summary))) and seat.parent is not None:
            if seat.is_centre:
                totals = absorb(seat.parent, reply)
                advance(_ABOVE)
            else:
                work[self._at[seat.parent]] = reply.read("solution", len(self._at[seat.parent]), 2)
                totals = totals.read(reply)
        matrix.backward(_ABOVE if seat.is_centre else _BELOW, work, *(() if loose is None else (loose[::-1].copy(),)))
        yield from sweep.distribute(lambda child, _: {"solution": work[self._at[child]], **totals.packed()})
        *sums, left_out, decrement = totals.sums.tolist()
        return Solution(
            matrix.by_bus(work, len(vector)), decrement, Totals(np.array(sums), totals.maxima), int(left_out)
        )

    def invert(self) -> Steps[None]:
        """After a solve: give `matrix` the grid-wide covariance on its pattern. Messages only travel outwards."""
        seat, known = self.seat, None
        if not seat.is_centre and seat.parent is not None:
            inbox = yield from exchange("covariance", {}, [seat.parent])
            known = self._clique[seat.parent], _unpacked(inbox[seat.parent], "matrix", len(self._at[seat.parent]))
        self.matrix.invert(known)
        send = {
            child: {"matrix": _packed(self.matrix.clique_covariance(self._clique[child]))} for child in seat.children
        }
        yield from exchange("covariance", send, ())
