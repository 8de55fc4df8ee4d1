"""A fill-reducing elimination order that keeps chosen buses for last.

This is approximate minimum degree on a quotient graph (Amestoy, Davis and Duff, 1996), with stages: no
bus is eliminated before all those of a lower stage. SciPy's and METIS's orderings cannot keep a border last.
Buses are ranked by the fill that they would add, which on large grids saves a fifth of the work of ranking by degree.
"""

import math

import numpy as np

from tieline.arrays import Indices, Ints
from tieline.compiled import kernel_part, lean_kernel

_RANKS_PER_DEGREE = 4
_POOL = 4  # room for the cliques, in entries of the graph; grids need less
_Rows = tuple[Ints, ...]


def adjacency(size: int, starts: Indices, members: Indices) -> tuple[Ints, Ints]:
    """The graph in which two buses are adjacent when they share a group, as compressed rows."""
    counts = np.diff(starts).astype(np.int64)
    rows, adjacent = np.zeros(size + 1, np.int64), np.empty(counts @ (counts - 1), np.int64)
    bounds = np.bincount(members, minlength=size + 1).cumsum()
    _join_groups(starts, members, bounds, np.empty(len(members), np.int64), np.full(size, -1), rows, adjacent)
    return rows, adjacent[: rows[-1]]


@lean_kernel
def _join_groups(
    starts: Indices, members: Indices, bounds: Ints, groups: Ints, seen: Ints, rows: Ints, adjacent: Ints
) -> None:
    """`bounds` has where each bus's `groups` end. Those are listed backwards, so it then has where they start."""
    for group in range(len(starts) - 2, -1, -1):
        for term in range(starts[group], starts[group + 1]):
            bus = members[term]
            bounds[bus] -= 1
            groups[bounds[bus]] = group
    used = 0
    for bus in range(len(seen)):
        seen[bus] = bus
        for entry in range(bounds[bus], bounds[bus + 1]):
            for term in range(starts[groups[entry]], starts[groups[entry] + 1]):
                other = members[term]
                if seen[other] != bus:
                    seen[other], adjacent[used] = bus, other
                    used += 1
        rows[bus + 1] = used


@kernel_part
def _enlist(bus: int, rank: int, head: Ints, after: Ints, before: Ints) -> None:
    after[bus], before[bus] = head[rank], -1
    if head[rank] >= 0:
        before[head[rank]] = bus
    head[rank] = bus


@kernel_part
def _delist(bus: int, rank: int, head: Ints, after: Ints, before: Ints) -> None:
    if after[bus] >= 0:
        before[after[bus]] = before[bus]
    if before[bus] >= 0:
        after[before[bus]] = after[bus]
    else:
        head[rank] = after[bus]


@kernel_part
def _same_lists(lists: Ints, first: int, second: int, length: int, stamp: Ints, tick: int) -> bool:
    for offset in range(length):
        stamp[lists[first + offset]] = tick
    matches = 0
    for offset in range(length):
        matches += stamp[lists[second + offset]] == tick
    return matches == length


def minimum_degree(rows: Ints, adjacent: Ints, stage: Ints) -> Ints:
    """The buses in elimination order."""
    size, order, room = len(stage), np.empty(len(stage), np.int64), _POOL * (len(adjacent) + len(stage))
    while True:
        counts, links = np.zeros((11, size), np.int64), np.full((8, size), -1)
        head, pool = np.full(_RANKS_PER_DEGREE * size + 1, -1), np.empty(room, np.int64)
        if _order(rows, adjacent.copy(), stage, tuple(counts), tuple(links), head, pool, order):
            return order
        room *= 4


@lean_kernel
def _order(  # noqa: C901, PLR0912, PLR0915
    rows: Ints, lists: Ints, stage: Ints, counts: _Rows, links: _Rows, head: Ints, pool: Ints, order: Ints
) -> bool:
    """An eliminated bus becomes a clique of the buses that it joined.

    Each live bus lists its cliques, then its remaining neighbours. Buses with equal lists merge, and `weight` counts
    those that one stands for. False if the `pool` is too small for the cliques.
    """
    size, ranks, pool_used = len(stage), len(head), 0
    length, cliques, degree, weight, rank, key, clique_start, clique_end, clique_weight, outside, merged_last = counts
    in_pivot, measured, stamp, after, before, bucket, next_in_bucket, merged_next = links
    for bus in range(size):
        length[bus] = degree[bus] = rows[bus + 1] - rows[bus]
        weight[bus], rank[bus], merged_last[bus] = 1, _RANKS_PER_DEGREE * degree[bus], bus
    done, tick, current, lowest = 0, 0, -1, ranks
    while done < size:
        while lowest < ranks and head[lowest] < 0:
            lowest += 1
        if lowest == ranks:
            current, lowest = current + 1, 0
            for bus in range(size):
                if stage[bus] == current and weight[bus] > 0:
                    _enlist(bus, rank[bus], head, after, before)
            continue
        pivot = head[lowest]
        _delist(pivot, lowest, head, after, before)
        weight[pivot] = 0
        bus = pivot
        while bus >= 0:
            order[done] = bus
            done, bus = done + 1, merged_next[bus]

        # The pivot's clique: its neighbours, and the members of its cliques, which it absorbs.
        if pool_used + size > len(pool):
            return False
        start, total = pool_used, 0
        for offset in range(length[pivot]):
            item = lists[rows[pivot] + offset]
            is_clique = offset < cliques[pivot]
            for entry in range(clique_start[item], clique_end[item] if is_clique else 1):
                bus = pool[entry] if is_clique else item
                if weight[bus] > 0 and in_pivot[bus] != pivot:
                    in_pivot[bus] = pivot
                    pool[pool_used] = bus
                    pool_used, total = pool_used + 1, total + weight[bus]
            clique_weight[item] = 0
        clique_start[pivot], clique_end[pivot], clique_weight[pivot] = start, pool_used, total

        for member in range(start, pool_used):
            bus = pool[member]
            if stage[bus] == current:
                _delist(bus, rank[bus], head, after, before)
            for entry in range(rows[bus], rows[bus] + cliques[bus]):
                item = lists[entry]
                if measured[item] != pivot:
                    measured[item], outside[item] = pivot, clique_weight[item]
                outside[item] -= weight[bus]

        # Prune each member's list, and bound its degree by what lies outside the new clique.
        for member in range(start, pool_used):
            bus = pool[member]
            write, beyond, checksum = rows[bus], 0, 0
            for entry in range(rows[bus], rows[bus] + cliques[bus]):
                item = lists[entry]
                if outside[item] > 0:
                    lists[write] = item
                    write, beyond, checksum = write + 1, beyond + outside[item], checksum + item
            split = write
            for entry in range(rows[bus] + cliques[bus], rows[bus] + length[bus]):
                item = lists[entry]
                if weight[item] > 0 and in_pivot[item] != pivot:
                    lists[write] = item
                    write, beyond, checksum = write + 1, beyond + weight[item], checksum + item
            lists[write] = lists[split]
            lists[split] = pivot
            cliques[bus], length[bus] = split + 1 - rows[bus], write + 1 - rows[bus]
            degree[bus], key[bus] = min(degree[bus], beyond), checksum % size
            next_in_bucket[bus], bucket[key[bus]] = bucket[key[bus]], bus

        for member in range(start, pool_used):
            bus = pool[member]
            bucket[key[bus]] = -1
            other = next_in_bucket[bus]
            while other >= 0 and weight[bus] > 0:
                if weight[other] > 0 and length[other] == length[bus] and stage[other] == stage[bus]:
                    tick += 1
                    if _same_lists(lists, rows[bus], rows[other], length[bus], stamp, tick):
                        weight[bus], weight[other] = weight[bus] + weight[other], 0
                        merged_next[merged_last[bus]], merged_last[bus] = other, merged_last[other]
                other = next_in_bucket[other]

        for member in range(start, pool_used):
            bus = pool[member]
            if weight[bus] > 0:
                degree[bus] = min(degree[bus] + total, size - done) - weight[bus]
                # The other members of the new clique are joined already.
                joined = total - weight[bus]
                fill = max(degree[bus] * degree[bus] - joined * joined, 0) / math.sqrt(weight[bus])
                rank[bus] = int(_RANKS_PER_DEGREE * math.sqrt(fill))
                if stage[bus] == current:
                    _enlist(bus, rank[bus], head, after, before)
                    lowest = min(lowest, rank[bus])
    return True
