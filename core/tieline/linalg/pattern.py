"""The symbolic factor: which blocks exist, and the slot of each. It is computed once per structure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.arrays import Array, Bools, Indices, Ints
from tieline.compiled import kernel
from tieline.linalg.ordering import adjacency, minimum_degree


class Groups(NamedTuple):
    """Sets of buses that are all coupled. Group g has the terms `starts[g]` to `starts[g + 1]`, a bus each."""

    starts: Indices
    members: Indices

    @classmethod
    def of(cls, sizes: Array, members: Array) -> "Groups":
        """Groups of these sizes, with their members one after another."""
        return cls(np.concatenate([[0], np.cumsum(sizes)]).astype(np.uint32), members.astype(np.uint32))

    @classmethod
    def none(cls) -> "Groups":
        """No groups at all."""
        return cls.of(np.zeros(0), np.zeros(0))

    def extended(self, cliques: Sequence[Ints]) -> "Groups":
        """These groups, and then one for each clique."""
        if not cliques:
            return self
        sizes = np.concatenate([np.diff(self.starts), [len(clique) for clique in cliques]])
        return Groups.of(sizes, np.concatenate([self.members, *cliques]))


class Pattern(NamedTuple):
    """The lower triangle by columns, diagonal first, in elimination order."""

    order: Indices  # position -> bus
    position: Indices  # bus -> position
    column_starts: Indices
    rows: Indices  # slot -> position
    row_starts: Indices  # the same blocks by rows, without the diagonal
    row_columns: Indices
    row_slots: Indices
    continues: Bools  # the next column has this column's rows: both belong to one supernode


class Slots(NamedTuple):
    """Where each group's blocks go: its terms in elimination order, and a slot for each pair of them."""

    terms: Indices
    starts: Indices
    slots: Indices


def analyse(size: int, groups: Groups, later: Ints, last: Ints) -> tuple[Pattern, Slots]:
    """Order all other buses first, then `later`, then `last` as given. `last` must be within one group."""
    stage = np.zeros(size, np.int64)
    stage[later], stage[last] = 1, 2
    rows, adjacent = adjacency(size, *groups)
    order = minimum_degree(rows, adjacent, stage)
    order = order[_postorder(_elimination_tree(rows, adjacent, order))]
    order = order[np.argsort(stage[order], kind="stable")]
    order[size - len(last) :] = last
    pattern = Pattern(*_fill(rows, adjacent, order, _elimination_tree(rows, adjacent, order)))
    return pattern, Slots(*_slots(groups.starts, groups.members, pattern.position, pattern.column_starts, pattern.rows))


@kernel
def _inverse(order: Ints) -> Ints:
    position = np.empty_like(order)
    for index, bus in enumerate(order):
        position[bus] = index
    return position


@kernel
def _elimination_tree(rows: Ints, adjacent: Ints, order: Ints) -> Ints:
    position = _inverse(order)
    parent, ancestor = np.full(len(order), -1), np.full(len(order), -1)
    for row, bus in enumerate(order):
        for entry in range(rows[bus], rows[bus + 1]):
            column = position[adjacent[entry]]
            while 0 <= column < row:
                above = ancestor[column]
                ancestor[column] = row
                if above < 0:
                    parent[column] = row
                column = above
    return parent


@kernel
def _postorder(parent: Ints) -> Ints:
    """Make each subtree contiguous, which forms supernodes and keeps related columns close in memory."""
    size = len(parent)
    descendants = np.ones(size, np.int64)
    for column in range(size):
        if parent[column] >= 0:
            descendants[parent[column]] += descendants[column]
    end, roots_end = np.empty(size, np.int64), size
    order = np.empty(size, np.int64)
    for column in range(size - 1, -1, -1):
        if parent[column] < 0:
            end[column] = roots_end - 1
            roots_end -= descendants[column]
        else:
            end[column] = end[parent[column]] - 1
            end[parent[column]] -= descendants[column]
        order[end[column]] = column
    return order


@kernel
def _fill(
    rows: Ints, adjacent: Ints, order: Ints, parent: Ints
) -> tuple[Indices, Indices, Indices, Indices, Indices, Indices, Indices, Bools]:
    """A row of the factor is the union of the tree paths from that row's entries up to the row itself."""
    size, position = len(order), _inverse(order)
    column_starts, row_starts = np.zeros(size + 1, np.uint32), np.zeros(size + 1, np.uint32)
    free, factor_rows = np.ones(size, np.int64), np.empty(0, np.uint32)
    continues = np.zeros(size, np.bool_)
    for writing in (False, True):
        seen = np.full(size, -1)
        for row, bus in enumerate(order):
            seen[row], count = row, 0
            for entry in range(rows[bus], rows[bus + 1]):
                column = position[adjacent[entry]]
                while column < row and seen[column] != row:
                    if writing:
                        factor_rows[free[column]] = row
                    free[column] += 1
                    seen[column], column, count = row, parent[column], count + 1
            row_starts[row + 1] = row_starts[row] + count
        if not writing:
            factor_rows = np.empty(free.sum(), np.uint32)
            for column in range(size):
                continues[column] = parent[column] == column + 1 and free[column] == free[column + 1] + 1
                column_starts[column + 1] = column_starts[column] + free[column]
                factor_rows[column_starts[column]], free[column] = column, column_starts[column] + 1
    row_columns, row_slots = np.empty(row_starts[size], np.uint32), np.empty(row_starts[size], np.uint32)
    row_free = row_starts.copy()
    for column in range(size):
        for slot in range(column_starts[column] + 1, column_starts[column + 1]):
            entry = row_free[factor_rows[slot]]
            row_columns[entry], row_slots[entry], row_free[factor_rows[slot]] = column, slot, entry + 1
    orders = order.astype(np.uint32), position.astype(np.uint32)
    return orders[0], orders[1], column_starts, factor_rows, row_starts, row_columns, row_slots, continues


@kernel
def _slots(
    starts: Indices, members: Indices, position: Indices, column_starts: Indices, rows: Indices
) -> tuple[Indices, Indices, Indices]:
    terms, slot_starts = np.empty(len(members), np.uint32), np.zeros(len(starts), np.uint32)
    for group in range(len(starts) - 1):
        first, end = np.int64(starts[group]), np.int64(starts[group + 1])
        slot_starts[group + 1] = slot_starts[group] + (end - first) * (end - first + 1) // 2
        for term in range(first, end):
            place = term
            while place > first and position[members[terms[place - 1]]] > position[members[term]]:
                terms[place] = terms[place - 1]
                place -= 1
            terms[place] = term
    slots, used = np.empty(slot_starts[-1], np.uint32), 0
    for group in range(len(starts) - 1):
        for left in range(starts[group], starts[group + 1]):
            slot = np.int64(column_starts[position[members[terms[left]]]])
            for right in range(left, starts[group + 1]):
                while rows[slot] != position[members[terms[right]]]:
                    slot += 1
                slots[used] = slot
                used += 1
    return terms, slot_starts, slots
