"""The fewest PMUs that make a grid observable, by integer programming.

A PMU reads its bus's voltage and the current in each of its branches, so it sees that bus and its neighbours.
A fort is a set of buses whose voltages can change together without any existing meter noticing. A placement works
if and only if it sees a bus of every fort. Forts are too many to list, so those that a solution misses are added
until there are none.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space, qr
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from tieline.arrays import Bools, Floats, Ints
from tieline.errors import TielineError
from tieline.grid.model import Grid
from tieline.measurements.meters import Meters, MeterType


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

    def __init__(self, grid: Grid, meters: Meters | None) -> None:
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
        self.has_injections = self._injections.nnz > 0
        parts = np.arange(member.shape[1])
        self._open = np.isin(parts, self._part[ends]) & ~np.isin(parts, self._part[self.pmus])
        self._members = _grouped(self._part)

        # An island with a voltmeter and no angle meter may turn as a whole: its reference bus holds it.
        _, island = connected_components(weights)
        voltmeters, angles = ([bus for bus, _ in places[code]] for code in (MeterType.VM, MeterType.VA))
        self._island_size = np.bincount(island)[island]
        self._may_turn = np.isin(island, island[voltmeters]) & ~np.isin(island, island[angles])

    def missed(self, seen: Bools) -> Iterator[Ints]:
        """Some smallest forts that hold no seen bus. There is at least one if the grid is not observable."""
        dark = np.flatnonzero(self._open & (np.bincount(self._part, seen) == 0))
        matrix = self._injections[:, dark]
        for columns in _grouped(connected_components(abs(matrix).T @ abs(matrix))[1]) if len(dark) else ():
            supports = list(self._circuits(matrix[:, columns]))
            for support in supports:
                fort = np.concatenate([self._members[part] for part in dark[columns[support]]])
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


def place_pmus(
    grid: Grid, existing: Meters | None = None, *, survive_loss: bool = False, seconds: float = 60
) -> Placement:
    """The fewest new PMUs. With `survive_loss` the grid stays observable without any one PMU, new or existing."""
    size, deadline = len(grid.buses), time.monotonic() + seconds
    sees = (_graph(size, grid.branches.ends()[grid.branches.closed]) + sparse.eye_array(size) > 0).astype(float).tocsr()
    forts = _Forts(grid, existing)
    cases = [(forts, 1 + survive_loss)]
    if survive_loss and existing is not None:
        is_phasor = existing.of_type(MeterType.VA, MeterType.IM, MeterType.IA)
        cases += [(_Forts(grid, existing.take(~is_phasor | (existing.bus != bus))), 1) for bus in forts.pmus]
    needs: dict[tuple[int, ...], int] = {}
    placed, lower, is_minimal = np.zeros(size), np.zeros(size), True
    while True:
        before = dict(needs)
        for case, need in cases:
            watchers = sees @ placed
            views = [watchers > 0]
            if need == 2:
                views += [watchers > sees[[bus]].toarray()[0] for bus in np.flatnonzero(placed) if case.has_injections]
            for fort in (fort for seen in views for fort in case.missed(seen)):
                sites = tuple(np.unique(sees[fort].indices).tolist())
                needs[sites] = max(needs.get(sites, 0), need)
        if needs == before:
            return Placement(np.flatnonzero(placed), is_minimal)
        if time.monotonic() > deadline:
            lower, is_minimal = placed, False
        rows = np.repeat(np.arange(len(needs)), [len(sites) for sites in needs])
        cover = sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(list(needs)))), shape=(len(needs), size))
        options = {"time_limit": max(deadline - time.monotonic(), 10), "mip_rel_gap": 0}
        constraint = LinearConstraint(cover, list(needs.values()))
        result = milp(np.ones(size), constraints=constraint, integrality=1, bounds=Bounds(lower, 1), options=options)
        if result.x is None:
            raise TielineError(f"No PMU placement was found: {result.message}")
        placed, is_minimal = np.rint(result.x), is_minimal and result.success
