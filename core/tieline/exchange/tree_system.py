"""The exact solve of a grid-wide system that is a sum of one term per area."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from tieline.arrays import Array, Floats, Ints
from tieline.exchange.messages import Message, Steps, exchange
from tieline.exchange.sweep import NO_TALLY, Seat, Sweep, Tally
from tieline.linalg.assembly import add_at
from tieline.linalg.cholesky import NOTHING_LOOSE, BlockCholesky
from tieline.linalg.pattern import Groups

_INTERIOR, _BELOW, _ABOVE = range(3)


class Solution(NamedTuple):
    """The solution on the area's buses, and what rode along."""

    values: Floats
    decrement: float  # b^T G^-1 b of the whole system
    tally: Tally
    left_out: int  # variables of the whole system whose pivots vanished, if it was factored


def _triangle(message: Message, buses: int, dtype: type = float) -> Array:
    return message.read("matrix", buses * (buses + 1) // 2, 2, 2).astype(dtype, copy=False)


def _floats(message: Message, name: str, *shape: int) -> Floats:
    return message.read(name, *shape).astype(float, copy=False)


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

        if not self.is_wide:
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
        tally: Tally = NO_TALLY,
        smallest_pivot: float | None = None,
        loose: Floats | None = None,
        invert: bool = False,
    ) -> Steps[Solution]:
        """Solve in one sweep. Without `factor`, the last factor serves again and only vectors travel.

        A variable whose pivot is below `smallest_pivot` of its diagonal entry is left at zero, or at its value in
        `loose`, which is in elimination order counted from the end, so that two centres choose alike.
        With `invert`, `matrix` also gets the grid-wide covariance on its pattern, which needs a revised group.
        """
        seat, matrix = self.seat, self.matrix
        # The least pivots: each area's share of them travels with its matrix.
        least = matrix.diagonal(smallest_pivot or matrix.smallest_pivot) if factor else None
        loose = NOTHING_LOOSE if loose is None else loose[::-1].copy()
        if seat.alone:
            left_out = 0 if least is None else matrix.eliminate(_INTERIOR, least)
            if invert:
                matrix.invert()
            return Solution(*matrix.solved(vector, loose), tally, left_out)

        work, sweep = matrix.ordered(vector), Sweep(seat, "factor" if factor else "solve")
        tally = self._advance(_INTERIOR, work, least, Tally([*tally.sums, 0.0, 0.0], tally.maxima))
        for child, report in (yield from sweep.collect()).items():
            tally = self._absorb(child, report, work, least, tally)
        self._advance(_BELOW, work, least, tally)
        reply = yield from sweep.report(lambda _: self._summary(work, least, tally))
        if reply and seat.parent is not None:
            if seat.is_centre:
                tally = self._advance(_ABOVE, work, least, self._absorb(seat.parent, reply, work, least, tally))
            else:
                work[matrix.stage_ends[_BELOW] :] = reply.read("solution", len(self._at[seat.parent]), 2)
                tally = tally.read(reply)
        matrix.backward(_ABOVE if seat.is_centre else _BELOW, work, loose)
        if invert:
            self._invert(reply)

        def outcome(child: str, _: Ints) -> dict[str, Array]:
            arrays: dict[str, Array] = {"solution": work.take(self._at[child], axis=0), "totals": tally.packed()}
            return arrays | self._covariance(child) if invert else arrays

        yield from sweep.distribute(outcome)
        *sums, all_left_out, decrement = tally.sums
        return Solution(matrix.by_bus(work, len(vector)), decrement, Tally(sums, tally.maxima), int(all_left_out))

    def invert(self) -> Steps[None]:
        """After a solve: give `matrix` the grid-wide covariance on its pattern. Messages only travel outwards."""
        seat, told = self.seat, None
        if not seat.is_centre and seat.parent is not None:
            told = (yield from exchange("covariance", {}, [seat.parent]))[seat.parent]
        self._invert(told)
        yield from exchange("covariance", {child: self._covariance(child) for child in seat.children}, ())

    def _invert(self, from_parent: Message | None) -> None:
        shared = self.seat.size - self.matrix.stage_ends[_BELOW]
        self.matrix.invert(_triangle(from_parent, shared) if from_parent and not self.seat.is_centre else None)

    def _covariance(self, child: str) -> dict[str, Array]:
        return {"matrix": self.matrix.packed_covariance(self._clique[child])}

    def _advance(self, stage: int, work: Floats, least: Floats | None, tally: Tally) -> Tally:
        """The tally's last two sums are the variables left out, and the decrement."""
        if least is not None:
            tally.sums[-2] += self.matrix.eliminate(stage, least)
        tally.sums[-1] += self.matrix.forward(stage, work)
        return tally

    def _absorb(self, name: str, report: Message, work: Floats, least: Floats | None, tally: Tally) -> Tally:
        at = self._at[name]
        add_at(work, at, _floats(report, "vector", len(at), 2))
        if least is not None:
            self.matrix.add_packed(self._clique[name], _triangle(report, len(at), complex if self.is_wide else float))
            add_at(least, at, _floats(report, "least_pivots", len(at), 2))
        return tally.plus(report)

    def _summary(self, work: Floats, least: Floats | None, tally: Tally) -> dict[str, Array]:
        above = self.matrix.stage_ends[_BELOW]
        arrays: dict[str, Array] = {"vector": work[above:].copy(), "totals": tally.packed()}
        if least is not None:
            arrays["matrix"], arrays["least_pivots"] = self.matrix.remainder(), least[above:].copy()
        return arrays
