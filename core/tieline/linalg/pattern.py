"""The symbolic factor: which blocks exist, and the slot of each. It is computed once per structure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.arrays import Array, Bools, Indices, Ints
from tieline.compiled import lean_kernel
from tieline.linalg.ordering import adjacency, minimum_degree


class Groups(NamedTuple):
    """Sets of buses that are all coupled. Group g has the terms `starts[g]` to `starts[g + 1]`, a bus each."""

    starts: Indices
    members: Indices

    @classmethod
    def of(cls, sizes: Array, members: Array) -> "Groups":
        """Groups of these sizes, with their members one after another."""
        return cls(_starts(sizes), members.astype(np.uint32))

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
    pattern = _fill(rows, adjacent, order, _elimination_tree(rows, adjacent, order))
    return pattern, _slots(groups, pattern)


def _inverse(order: Ints) -> Ints:
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


def _starts(counts: Array) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.uint32)


def _elimination_tree(rows: Ints, adjacent: Ints, order: Ints) -> Ints:
    parent, ancestor = np.full((2, len(order)), -1)
    _find_parents(rows, adjacent, order, _inverse(order), ancestor, parent)
    return np.asarray(parent)


@lean_kernel
def _find_parents(rows: Ints, adjacent: Ints, order: Ints, position: Ints, ancestor: Ints, parent: Ints) -> None:
    for row in range(len(order)):
        for entry in range(rows[order[row]], rows[order[row] + 1]):
            column = position[adjacent[entry]]
            while 0 <= column < row:
                above = ancestor[column]
                ancestor[column] = row
                if above < 0:
                    parent[column] = row
                column = above


def _postorder(parent: Ints) -> Ints:
    """Make each subtree contiguous, which forms supernodes and keeps related columns close in memory."""
    size = len(parent)
    _place_subtrees(parent, np.ones(size + 1, np.int64), np.full(size + 1, size), order := np.empty(size, np.int64))
    return order


@lean_kernel
def _place_subtrees(parent: Ints, descendants: Ints, end: Ints, order: Ints) -> None:
    """A root's parent is -1, so the last of `descendants` and `end` are those of the whole forest."""
    for column in range(len(parent)):
        descendants[parent[column]] += descendants[column]
    for column in range(len(parent) - 1, -1, -1):
        end[column] = end[parent[column]] - 1
        end[parent[column]] -= descendants[column]
        order[end[column]] = column


def _fill(rows: Ints, adjacent: Ints, order: Ints, parent: Ints) -> Pattern:
    size, position = len(order), _inverse(order)
    tree = rows, adjacent, order, position, parent
    heights, row_starts = np.zeros(size, np.int64), np.zeros(size + 1, np.uint32)
    _walk_rows(*tree, np.full(size, -1), heights, row_starts, np.zeros(0, np.uint32))
    column_starts = _starts(heights)
    factor_rows = np.empty(column_starts[-1], np.uint32)
    _walk_rows(*tree, np.full(size, -1), column_starts.astype(np.int64), row_starts, factor_rows)
    row_columns, row_slots = np.empty(row_starts[-1], np.uint32), np.empty(row_starts[-1], np.uint32)
    _list_by_rows(column_starts, factor_rows, row_starts.copy(), row_columns, row_slots)
    continues = (parent == np.arange(1, size + 1)) & (heights == heights[parent] + 1)
    orders = order.astype(np.uint32), position.astype(np.uint32)
    return Pattern(*orders, column_starts, factor_rows, row_starts, row_columns, row_slots, continues)


@lean_kernel
def _walk_rows(
    rows: Ints,
    adjacent: Ints,
    order: Ints,
    position: Ints,
    parent: Ints,
    seen: Ints,
    free: Ints,
    row_starts: Indices,
    factor_rows: Indices,
) -> None:
    """A row of the factor is the union of the tree paths from that row's entries up to the row itself.

    Each block takes the next `free` slot of its column. With no `factor_rows`, they are only counted.
    """
    is_writing, count = len(factor_rows) > 0, 0
    for row in range(len(order)):
        seen[row] = row
        if is_writing:
            factor_rows[free[row]] = row
        free[row] += 1
        for entry in range(rows[order[row]], rows[order[row] + 1]):
            column = position[adjacent[entry]]
            while column < row and seen[column] != row:
                if is_writing:
                    factor_rows[free[column]] = row
                free[column] += 1
                seen[column], column, count = row, parent[column], count + 1
        row_starts[row + 1] = count


@lean_kernel
def _list_by_rows(column_starts: Indices, rows: Indices, free: Indices, columns: Indices, slots: Indices) -> None:
    for column in range(len(column_starts) - 1):
        for slot in range(column_starts[column] + 1, column_starts[column + 1]):
            entry = free[rows[slot]]
            columns[entry], slots[entry], free[rows[slot]] = column, slot, entry + 1


def _slots(groups: Groups, pattern: Pattern) -> Slots:
    sizes = np.diff(groups.starts).astype(np.int64)
    starts = _starts(sizes * (sizes + 1) // 2)
    terms, slots = np.empty(len(groups.members), np.uint32), np.empty(starts[-1], np.uint32)
    _find_slots(groups.starts, pattern.position.take(groups.members), pattern.column_starts, pattern.rows, terms, slots)
    return Slots(terms, starts, slots)


@lean_kernel
def _find_slots(
    starts: Indices, position: Indices, column_starts: Indices, rows: Indices, terms: Indices, slots: Indices
) -> None:
    """`position` has each term's."""
    used = 0
    for group in range(len(starts) - 1):
        first, end = np.int64(starts[group]), np.int64(starts[group + 1])
        for term in range(first, end):
            place = term
            while place > first and position[terms[place - 1]] > position[term]:
                terms[place] = terms[place - 1]
                place -= 1
            terms[place] = term
        for left in range(first, end):
            slot = np.int64(column_starts[position[terms[left]]])
            for right in range(left, end):
                while rows[slot] != position[terms[right]]:
                    slot += 1
                slots[used] = slot
                used += 1
