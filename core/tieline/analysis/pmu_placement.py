"""The fewest PMUs that make a grid observable, by integer programming.

A PMU reads its bus's voltage and the current in each of its branches, so it sees that bus and its neighbours.
A fort is a set of buses whose voltages can change together without any existing meter noticing. A placement works
if and only if it sees a bus of every fort. Forts are too many to list, so those that a solution misses are added
until there are none.
"""

import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space, qr
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from tieline.arrays import Bools, Floats, Ints
from tieline.grid.model import Grid
from tieline.measurements.meters import Meters, MeterType

_GRACE_SECONDS, _LAST_SOLVE_SECONDS = 10, 1
_SECONDS_PER_CUBE = 1e-9  # about what the null space of so many columns takes


class _OutOfTimeError(Exception):
    """The search for forts would not end within its grace."""


class Placement(NamedTuple):
    """The buses that need a new PMU."""

    buses: Ints
    is_minimal: bool  # false if time ran out before that was proved


def _graph(size: int, ends: Ints, weight: float | Floats = 1.0) -> sparse.csr_array:
    half = sparse.coo_array((np.broadcast_to(weight, len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))
    return sparse.csr_array(half + half.T)


def _grouped(label: Ints) -> list[Ints]:
    """The positions of each label."""
    return np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])


class _Forts:
    """The forts under one set of meters. Only whole pairs count: p with q, im with ia, vm with va."""

    def __init__(self, grid: Grid, meters: Meters | None, last_moment: float) -> None:
        self._last_moment = last_moment
        self._known: dict[tuple[int, ...], list[Ints]] = {}  # the forts within each group of parts
        size, branches = len(grid.buses), grid.branches
        ends = branches.ends()[branches.closed]
        places: list[set[tuple[int, int]]] = [set() for _ in MeterType]
        if meters is not None:
            for code, bus, branch in zip(
                meters.types.tolist(), meters.bus.tolist(), meters.branch.tolist(), strict=True
            ):
                places[code].add((bus, branch))
        pairs = (places[MeterType.P] & places[MeterType.Q]) | (places[MeterType.IM] & places[MeterType.IA])
        flows = [branch for _, branch in pairs if branch >= 0 and branches.closed[branch]]
        self.pmus = sorted(bus for bus, _ in places[MeterType.VM] & places[MeterType.VA])

        # Buses that metered flows join move as one.
        _, self._part = connected_components(_graph(size, branches.ends()[flows]))
        member = sparse.csr_array((np.ones(size), (np.arange(size), self._part)))
        weights = _graph(size, ends, np.random.default_rng(0).integers(100, 200, len(ends)).astype(float))
        laplacian = sparse.diags_array(weights.sum(axis=1)) - weights
        self._injections = sparse.csc_array(laplacian.tocsr()[[bus for bus, branch in pairs if branch < 0]] @ member)
        self._injections.eliminate_zeros()
        tied = sparse.csr_array(abs(self._injections).T @ abs(self._injections))
        self._tied = np.split(tied.indices, tied.indptr[1:-1])
        parts = np.arange(member.shape[1])
        self._open = np.isin(parts, self._part[ends]) & ~np.isin(parts, self._part[self.pmus])
        self._members = _grouped(self._part)

        # An island with a voltmeter and no angle meter may turn as a whole: its reference bus holds it.
        _, island = connected_components(weights)
        voltmeters, angles = ([bus for bus, _ in places[code]] for code in (MeterType.VM, MeterType.VA))
        self._island_size = np.bincount(island)[island]
        self._may_turn = np.isin(island, island[voltmeters]) & ~np.isin(island, island[angles])

    def missed(self, seen: Bools, lost: Ints | None = None) -> Iterator[Ints]:
        """Some smallest forts that hold no seen bus. There is at least one if the grid is not observable.

        With `lost`, those buses are no longer seen, and only the forts that this may have opened are looked for.
        """
        if lost is not None:
            seen = seen.copy()
            seen[lost] = False
        dark = self._open & (np.bincount(self._part, seen) == 0)
        for parts in self._coupled(dark, np.flatnonzero(dark) if lost is None else self._part[lost]):
            if parts not in self._known:
                self._known[parts] = list(self._forts_within(np.array(parts)))
            yield from self._known[parts]

    def obvious(self) -> Iterator[Ints]:
        """The forts that no injection meter touches, which take no algebra to find."""
        return self.missed((np.diff(self._injections.indptr) > 0)[self._part])

    def unaided(self) -> list[Ints]:
        """What would be forts with no injection meter. A placement that sees them all works."""
        return [self._members[part] for part in np.flatnonzero(self._open)]

    def _coupled(self, dark: Bools, starts: Ints) -> Iterator[tuple[int, ...]]:
        """The groups of dark parts that injection meters tie to these. `dark` is used up."""
        for start in starts.tolist():
            if dark[start]:
                group, dark[start] = [start], False
                for part in group:
                    near = self._tied[part][dark[self._tied[part]]]
                    dark[near] = False
                    group.extend(near.tolist())
                yield tuple(sorted(group))

    def _forts_within(self, parts: Ints) -> Iterator[Ints]:
        if time.monotonic() + _SECONDS_PER_CUBE * len(parts) ** 3 > self._last_moment:
            raise _OutOfTimeError
        is_lone = len(parts) == 1 and not len(self._tied[parts[0]])
        supports = [np.ones(1, bool)] if is_lone else list(self._circuits(self._injections[:, parts]))
        for support in supports:
            fort = np.concatenate([self._members[part] for part in parts[support]])
            is_island = len(supports) == 1 and len(fort) == self._island_size[fort[0]]
            if not (is_island and self._may_turn[fort[0]]):
                yield fort

    @staticmethod
    def _circuits(matrix: sparse.csc_array) -> Iterator[Bools]:
        """The supports of a null-space basis in echelon form, each of which is as small as it can be."""
        dense = matrix[np.unique(matrix.indices)].toarray()
        basis = null_space(dense, rcond=1e-10) if len(dense) else np.eye(matrix.shape[1])
        if basis.shape[1]:
            pivots = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
            yield from np.abs(np.linalg.solve(basis[pivots].T, basis.T)) > 1e-9


def _missed_forts(forts: _Forts, need: int, sees: sparse.csr_array, placed: Floats) -> Iterator[Ints]:
    """The forts that a placement does not see, or with a `need` of 2 would not see without one of its PMUs."""
    watchers = sees @ placed
    yield from forts.missed(watchers > 0)
    for bus in np.flatnonzero(placed) if need == 2 else ():
        near = sees.indices[sees.indptr[bus] : sees.indptr[bus + 1]]
        if len(lost := near[watchers[near] == 1]):
            yield from forts.missed(watchers > 0, lost)


def _greedy(cover: sparse.csr_array, needed: Floats, placed: Floats) -> Floats:
    """The placement, with PMUs added one by one where each meets the most needs."""
    placed = placed.copy()
    while (short := cover @ placed < needed).any():
        placed[np.argmax((short @ cover) * (placed == 0))] = 1
    return placed


def _cover(needs: dict[tuple[int, ...], int], kept: Floats, seconds: float) -> tuple[Floats, bool]:
    """Few PMUs, among them those `kept`, that meet the needs, and whether they are proved the fewest."""
    rows = np.repeat(np.arange(len(needs)), [len(sites) for sites in needs])
    cover = sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(list(needs)))), shape=(len(needs), len(kept)))
    needed, options = np.array(list(needs.values()), float), {"time_limit": seconds, "mip_rel_gap": 0}
    constraint = LinearConstraint(cover, needed)
    result = milp(np.ones(len(kept)), constraints=constraint, integrality=1, bounds=Bounds(kept, 1), options=options)
    if result.success:
        return np.rint(result.x), True
    found = [_greedy(cover, needed, kept), *([] if result.x is None else [np.rint(result.x)])]
    return min(found, key=np.sum), False


def place_pmus(
    grid: Grid, existing: Meters | None = None, *, survive_loss: bool = False, seconds: float = 60
) -> Placement:
    """The fewest new PMUs. With `survive_loss` the grid stays observable without any one PMU, new or existing.

    After `seconds`, PMUs are only added until the placement works. If that outlasts a short grace, every bus is
    given PMUs that see it, as if there were no injection meters.
    """
    size, deadline = len(grid.buses), time.monotonic() + seconds
    sees = (_graph(size, grid.branches.ends()[grid.branches.closed]) + sparse.eye_array(size) > 0).astype(float).tocsr()
    forts = _Forts(grid, existing, deadline + _GRACE_SECONDS)
    cases = [(forts, 1 + survive_loss)]
    if survive_loss and existing is not None:
        is_phasor = existing.of_type(MeterType.VA, MeterType.IM, MeterType.IA)
        left = (existing.take(~is_phasor | (existing.bus != bus)) for bus in forts.pmus)
        cases += [(_Forts(grid, meters, deadline + _GRACE_SECONDS), 1) for meters in left]
    needs: dict[tuple[int, ...], int] = {}
    watching = [set(sites.tolist()) for sites in np.split(sees.indices, sees.indptr[1:-1])]

    def demand(found: Iterable[Ints], need: int) -> bool:
        """Ask for so many PMUs that see each fort, and say whether any of that is new."""
        is_new = False
        for fort in found:
            sites = tuple(sorted(set().union(*(watching[bus] for bus in fort.tolist()))))
            if needs.get(sites, 0) < need:
                needs[sites], is_new = need, True
        return is_new

    placed, is_minimal = np.zeros(size), True
    try:
        is_short = demand(forts.obvious(), 1 + survive_loss)
        while is_short or sum(demand(_missed_forts(case, need, sees, placed), need) for case, need in cases):
            remaining, is_short = deadline - time.monotonic(), False
            kept = placed * (remaining <= 0)
            placed, is_proved = _cover(needs, kept, max(remaining, _LAST_SOLVE_SECONDS))
            is_minimal = is_proved and not kept.any()
    except _OutOfTimeError:
        for case, need in cases:
            demand(case.unaided(), need)
        placed, is_minimal = _cover(needs, np.zeros(size), _LAST_SOLVE_SECONDS)[0], False
    return Placement(np.flatnonzero(placed), is_minimal)
