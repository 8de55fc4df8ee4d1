"""A matrix's operations as lists of kernel calls on its arrays, for a solve that is often repeated.

Each list does what the method of `BlockCholesky` with the same name does.
"""

import numpy as np

from tieline.arrays import Bools, Floats, Ints
from tieline.calls import Call, call
from tieline.compiled import lean_kernel
from tieline.linalg import assembly, elimination
from tieline.linalg.blocks import load, store
from tieline.linalg.cholesky import FIXING_WEIGHT, NO_NULL_SEED, BlockCholesky


@lean_kernel
def _take_blocks(blocks: Floats, slots: Ints, out: Floats) -> None:
    for index in range(len(out)):
        store(out, index, load(blocks, slots[index]))


class PreparedCholesky:
    """For a matrix that has been inverted once. `work` is the vector in elimination order, and `least` its pivots'."""

    def __init__(self, matrix: BlockCholesky) -> None:
        self._matrix, self._pattern = matrix, matrix.pattern
        self._blocks, self._inverse = matrix.blocks, matrix._inverse
        self._rows = matrix.groups.starts, matrix._slots.terms, matrix._slots.slots
        self.work, self.least = np.empty((2, matrix.size, 2))
        self.remainder = [self._blocks[matrix._last_slot :]]  # a packed triangle is a list of its parts
        self.last_covariance = self._inverse[matrix._last_slot :]

    def fill(self, jacobian: Floats, weight: Floats, fixed: Bools, vector: Floats) -> list[Call]:
        """Start a new system, with H^T W H as its matrix."""
        matrix, pattern, blocks = self._matrix, self._pattern, self._blocks
        return [
            call(assembly.clear, blocks),
            call(assembly.clear, self._inverse),
            *self._add_rows(jacobian, weight),
            call(assembly.set_diagonal, matrix._diagonal, fixed, FIXING_WEIGHT, blocks),
            call(assembly.diagonal_of, pattern.column_starts, blocks, matrix.smallest_pivot, self.least),
            call(elimination.gather, vector, pattern.position, self.work),
        ]

    def add_packed(self, clique: int, packed: list[Floats]) -> list[Call]:
        return [call(assembly.move_packed, *self._matrix._cliques[clique], packed[0], self._blocks, True)]

    def eliminate(self, stage: int, decrement: Floats) -> list[Call]:
        """And substitute forwards, adding to the first of `decrement`. They count what is left out."""
        first, end = self._matrix._columns(stage)
        return [
            self._factor(first, end),
            call(elimination.forward, *self._pattern[2:4], self._blocks, self.work, first, end, total=decrement),
        ] * (first < end)

    def backward_and_invert(self, stage: int) -> list[Call]:
        """If the last stage is not ours, its solution and `last_covariance` must have been filled in."""
        end = self._matrix.stage_ends[stage]
        return [
            call(elimination.backward, *self._pattern[2:4], self._blocks, self.work, end, NO_NULL_SEED),
            call(elimination.selected_inverse, *self._pattern[2:], self._blocks, self._inverse, end),
        ]

    def by_bus(self, out: Floats) -> list[Call]:
        return [call(elimination.scatter, self.work, self._pattern.position, out)]

    def packed_covariance(self, clique: int, out: Floats) -> list[Call]:
        return [call(assembly.move_packed, *self._matrix._cliques[clique], out, self._inverse, False)]

    def bus_covariances(self, out: Floats) -> list[Call]:
        return [call(_take_blocks, self._inverse, self._matrix._diagonal, out)]

    def row_variances(self, jacobian: Floats, out: Floats) -> list[Call]:
        return [call(assembly.row_variances, *self._rows, jacobian, self._inverse, out)]

    def _add_rows(self, jacobian: Floats, weight: Floats) -> list[Call]:
        return [call(assembly.add_rows, *self._rows, jacobian, weight, self._blocks)]

    def _factor(self, first: int, end: int) -> Call:
        return call(elimination.eliminate, *self._pattern[2:], self._blocks, first, end, self.least)
