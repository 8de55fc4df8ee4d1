"""Where an operator's own grid ends: its borders, and which buses of its file lie on its own side of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tieline.arrays import Bools, Ints
from tieline.errors import InputError, listed
from tieline.grid.model import Grid


@dataclass(frozen=True)
class Border:
    """A tie line to another operator, in an operator's own grid."""

    name: str  # the one that both sides agreed on
    neighbour: str  # empty where the file does not say
    branch: int  # the position of the whole tie line, or of our half of it
    is_half: bool  # it ends at a boundary node, where the neighbour's half begins


@dataclass(frozen=True)
class Crossing:
    """A border in the grid as its file has it, which may go on beyond the border."""

    border: Border
    own_side: int  # 0 if the branch's from end is ours, and 1 if its to end is
    place: str  # where the user gave it, for an error


def file_ends(grid: Grid) -> Ints:
    """Each branch's two buses as the file has them, also where a switch at one end is open."""
    ends = grid.branches.ends()
    for (branch, side), bus in grid.origin.open_ends.items():
        ends[branch, side] = bus
    return ends


def crossing_ends(grid: Grid, crossings: Sequence[Crossing]) -> tuple[Ints, Ints]:
    """The own bus and the outer bus of each crossing."""
    branches = np.array([crossing.border.branch for crossing in crossings], np.int64)
    sides = np.array([crossing.own_side for crossing in crossings], np.int64)
    ends = file_ends(grid)
    return ends[branches, sides], ends[branches, 1 - sides]


def own_buses(grid: Grid, crossings: Sequence[Crossing], may_close: Bools) -> Bools:
    """All buses but the outer ones, and those that are reached only through them.

    The branches that `may_close` must not lead round a border. The others only say whose an island is.
    """
    near, far = crossing_ends(grid, crossings)
    _check_ends(grid, crossings, near, far)
    ends = grid.branches.ends()
    is_border = np.zeros(len(ends), bool)
    is_border[[crossing.border.branch for crossing in crossings]] = True
    joining = may_close & ~is_border
    is_own = _reached(grid, joining, near)
    for crossing, bus in zip(crossings, far.tolist(), strict=True):
        if is_own[bus]:
            raise _bypassed(grid, crossing, bus, joining, near)
    is_outer = _reached(grid, joining, far)
    is_own = _reached(grid, ~is_border & ~is_outer[ends].any(axis=1), near)
    is_outer = _reached(grid, ~is_border & ~is_own[ends].any(axis=1), far)
    # A border that is open at one end has a bus of its own there, which goes with the border.
    for branch, side in grid.origin.open_ends:
        is_outer[ends[branch, side]] |= is_border[branch]
    return ~is_outer


def branch_text(grid: Grid, branch: int) -> str:
    """A branch's row in the grid file, and its name if it has one."""
    number, name = grid.branches.numbers[branch], grid.branches.names[branch]
    return f"{number} ({name})" if name else str(number)


def _check_ends(grid: Grid, crossings: Sequence[Crossing], near: Ints, far: Ints) -> None:
    if len(near) and np.isin(near, far).all():
        raise InputError(
            f"{crossings[0].place}: nothing of the grid is left as our own, as our end of each border is the far end "
            "of another. Give our own end as the bus of a tie line."
        )
    ours = dict(zip(near.tolist(), crossings, strict=True))
    for crossing, bus in zip(crossings, far.tolist(), strict=True):
        if bus in ours:
            raise InputError(
                f"{crossing.place}: bus {grid.buses.labels[bus]} is the far end of border {crossing.border.name}, "
                f"but our own end of border {ours[bus].border.name}. Give our own end as the bus of a tie line."
            )


def _search(grid: Grid, branches: Bools, starts: Ints) -> Any:
    """Breadth first over these branches: each bus's predecessor, which is negative at a start, and its distance."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    ends, count = grid.branches.ends()[branches].astype(np.int32), len(grid.buses)
    if grid.equipment is not None:  # the names of one node
        _, first, point = np.unique(grid.equipment.nodes.point, return_index=True, return_inverse=True)
        ends = np.vstack([ends, np.column_stack([np.arange(count), first[point]])]).astype(np.int32)
    graph = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(count, count)).tocsr()
    distance, before, _ = dijkstra(
        graph, directed=False, indices=np.unique(starts), return_predecessors=True, unweighted=True, min_only=True
    )
    return before, distance


def _reached(grid: Grid, branches: Bools, starts: Ints) -> Bools:
    if not len(starts):
        return np.zeros(len(grid.buses), bool)
    return np.asarray(np.isfinite(_search(grid, branches, starts)[1]))


def _bypassed(grid: Grid, crossing: Crossing, far: int, joining: Bools, near: Ints) -> InputError:
    """Names the shortest way round the borders. The file does not say where on it ours ends."""
    before, ends = _search(grid, joining, near)[0], grid.branches.ends()
    bus, way = far, list[int]()
    while before[bus] >= 0:
        between = joining & np.isin(ends, [bus, before[bus]]).all(axis=1)
        way[:0] = np.flatnonzero(between)[:1].tolist()
        bus = before[bus]
    way = [branch for branch in way if grid.branches.impedance[branch] != 0] or way  # a switch cannot be a border
    names = [branch_text(grid, branch) for branch in way]
    which = "Add a border for that branch" if len(way) == 1 else "Add a border for the one that is a tie line"
    return InputError(
        f"{crossing.place}: bus {grid.buses.labels[far]}, the far end of border {crossing.border.name}, is also "
        f"reached from our bus {grid.buses.labels[bus]} over branch{'es' * (len(way) > 1)} {listed(names)}. "
        f"{which}, or check which end is ours."
    )
