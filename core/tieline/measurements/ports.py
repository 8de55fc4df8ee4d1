"""Meters arranged for the kernels.

A port is one place and a pair of quantities there: a bus's voltage (vm, va), or the power (p, q) or current
(im, ia) that leaves a bus through one branch or through all. It has at most one meter for each of its two
rows. Its current is a sum of terms, an admittance times a bus voltage each, with the port's own bus first.
"""

import numpy as np

from tieline.arrays import Array, Bools, Complexes, Floats, Ints
from tieline.grid.model import Grid
from tieline.linalg.pattern import Groups
from tieline.measurements import functions
from tieline.measurements.functions import POWER, VOLTAGE
from tieline.measurements.meters import Meters


def occurrence(keys: Ints) -> Ints:
    """For each item, how many earlier ones have the same key."""
    order = keys.argsort(kind="stable")
    ordered, steps = keys[order], np.arange(len(keys))
    first = np.maximum.accumulate(np.where(ordered != ordered[steps - 1], steps, 0))
    result = np.empty(len(keys), np.int64)
    result[order] = steps - first
    return result


def _ranges(starts: Ints, counts: Ints) -> Ints:
    """The ranges from each start, one after another."""
    offsets: Ints = (starts - counts.cumsum() + counts).repeat(counts)
    return offsets + np.arange(len(offsets))


class Ports:
    """The measurement functions of a set of meters. A state is an array of (vm, va) per bus."""

    def __init__(self, grid: Grid, meters: Meters) -> None:
        self.grid = grid
        size, ends = len(grid.buses), grid.branches.ends()
        self._near, self._far = ends.ravel(), ends[:, ::-1].ravel()  # the buses of each branch end
        # Each bus with each of its neighbours, as bus * size + neighbour.
        pairs, self._pair_of_end = np.unique(self._near * size + self._far, return_inverse=True)
        pair_starts = pairs.searchsorted(np.arange(size + 1) * size)
        neighbours = pair_starts[1:] - pair_starts[:-1]
        self._arrange(meters, neighbours)
        self._connect(pairs, pair_starts, neighbours)
        self._runs = functions.runs_of(self.groups.starts, self.family)
        self._room = np.empty(2 * size, complex)
        self.admittance = np.zeros(0, complex)
        self.own_admittance: Floats = np.zeros(0)  # the size of each port's first term
        self.closed = grid.branches.closed
        self.switch(grid.branches.closed)

    def __len__(self) -> int:
        return len(self.bus)

    def _arrange(self, meters: Meters, neighbours: Ints) -> None:
        analog = np.flatnonzero(~meters.are_settings())
        family, row = np.divmod(meters.types[analog].astype(np.int64), 2)
        bus, branch = meters.bus[analog], meters.branch[analog]
        on_branch = branch >= 0
        # A branch end is numbered 2 * branch + side.
        end = np.full(len(analog), -1)
        end[on_branch] = 2 * branch[on_branch] + (self.grid.branches.from_bus[branch[on_branch]] != bus[on_branch])
        place = (family * len(self.grid.buses) + bus) * (2 * len(self.grid.branches) + 1) + end + 1
        if meters.devices.any():
            device = np.unique(meters.devices[analog].astype(str), return_inverse=True)[1]
            place = np.unique(place, return_inverse=True)[1] * (len(analog) + 1) + device
        repeat = occurrence(2 * place + row)
        _, first, port = np.unique(place * (repeat.max(initial=0) + 1) + repeat, return_index=True, return_inverse=True)
        # Ports of one family and length follow each other, so that the kernels can take them in runs.
        # Currents count parallel branches too: a moving horizon's stored window has its phasors in that order.
        branches = np.bincount(self._near, minlength=len(self.grid.buses))
        degree = np.where(family[first] == POWER, neighbours[bus[first]], branches[bus[first]])
        length = np.where((end[first] < 0) & (family[first] != VOLTAGE), np.minimum(degree, 31), 0)
        order = np.argsort((32 * family[first] + length).astype(np.uint8), kind="stable")
        first, rank = first[order], np.empty_like(order)
        rank[order] = np.arange(len(order))
        port = rank[port]
        self.family, self.bus, self.end = family[first].astype(np.uint8), bus[first], end[first]
        self.meter = np.full((len(first), 2), -1)
        self.meter[port, row] = analog
        self.row_of_meter = np.full(len(meters), -1)
        self.row_of_meter[analog] = 2 * port + row

    def _connect(self, pairs: Ints, pair_starts: Ints, neighbours: Ints) -> None:
        """List each port's buses, and where each of its admittances comes from."""
        size, far = len(self.grid.buses), self._far
        on_branch, injection = self.end >= 0, (self.end < 0) & (self.family != VOLTAGE)
        others = on_branch + injection * neighbours[self.bus]
        self._sizes = sizes = others + 1
        starts, members = sizes.cumsum() - sizes, self.bus.repeat(sizes)
        source = members.copy()
        # Sources are numbered: bus totals, bus pairs, each end's own admittance, each end's mutual one.
        terms = _ranges(starts[injection] + 1, others[injection])
        pair = _ranges(pair_starts[self.bus[injection]], others[injection])
        members[terms], source[terms] = pairs[pair] % size, size + pair
        terms, end = starts[on_branch], self.end[on_branch]
        members[terms + 1] = far[end]
        source[terms], source[terms + 1] = size + len(pairs) + end, size + len(pairs) + len(far) + end
        self.groups, self._source, self._pair_count = Groups.of(sizes, members), source, len(pairs)

    def terms_of(self, own: Complexes, mutual: Complexes, shunt: Complexes) -> Complexes:
        """Each term's coefficient in a network with these admittances per branch end and per bus."""
        totals, pairs = shunt.astype(complex), np.zeros(self._pair_count, complex)
        np.add.at(totals, self._near, own.ravel().astype(complex))
        np.add.at(pairs, self._pair_of_end, mutual.ravel().astype(complex))
        return np.concatenate([totals, pairs, own.ravel(), mutual.ravel()])[self._source]

    def switch(self, closed: Bools) -> None:
        """Take these branches as the closed ones."""
        matrix = self.grid.branches.admittances(closed).reshape(-1, 4)
        self.closed = closed
        self.admittance = self.terms_of(matrix[:, ::3], matrix[:, 1:3], self.grid.buses.shunt)
        self.own_admittance = np.abs(self.admittance[self.groups.starts[:-1]])

    def by_port(self, per_meter: Array, blank: float | bool = 0) -> Array:
        """Values per meter, laid out as (ports, 2)."""
        if per_meter.dtype == float:
            return functions.picked(np.ascontiguousarray(per_meter), self.meter.ravel(), float(blank)).reshape(-1, 2)
        return np.concatenate([per_meter, np.array([blank], per_meter.dtype)]).take(self.meter)

    def by_meter(self, per_port: Array, blank: float | bool = np.nan) -> Array:
        """The reverse of `by_port`."""
        if per_port.dtype == float:
            return functions.picked(per_port.ravel(), self.row_of_meter, float(blank))
        return np.append(per_port, np.array(blank, per_port.dtype)).take(self.row_of_meter)

    def per_term(self, per_port: Array) -> Array:
        """Each port's value, repeated for each of its terms."""
        return per_port.repeat(self._sizes, axis=0)

    def terms_at(self, ports: Ints) -> tuple[Ints, Ints]:
        """For each term of these ports: its port's position in the list, and the term."""
        starts = self.groups.starts[ports].astype(np.int64)
        counts = self.groups.starts[ports + 1] - starts
        return np.repeat(np.arange(len(ports)), counts), _ranges(starts, counts)

    def touching(self, buses: Bools) -> Bools:
        """The ports whose value depends on a marked bus."""
        marked = buses[self.groups.members] & (self.admittance != 0)
        reached: Bools = buses[self.bus] | np.logical_or.reduceat(marked, self.groups.starts[:-1].astype(np.int64))
        return reached

    def values(self, state: Floats) -> Floats:
        """What every port would read in this state."""
        return functions.values(*self.groups, self.family, self.admittance, state)

    def jacobian(self, state: Floats, linearize_at: Floats = functions.EXACT, out: Floats | None = None) -> Floats:
        """The derivatives of `values`: a 2x2 block per term."""
        out = np.empty((len(self.admittance), 2, 2)) if out is None else out
        functions.jacobian(*self.groups, self.family, self.admittance, state, linearize_at, self.room_for(state), out)
        return out

    def room_for(self, state: Floats) -> Complexes:
        """The kernels' scratch. A state may have further variables after the buses."""
        if len(self._room) < 2 * len(state):
            self._room = np.empty(2 * len(state), complex)
        return self._room

    def gradient(
        self, state: Floats, reading: Floats, weight: Floats, residual: Floats, linearize_at: Floats = functions.EXACT
    ) -> tuple[float, Floats]:
        """The weighted sum of squares and H^T W r at a state of the buses. The residuals are written to `residual`."""
        out, members = np.empty(state.shape), self.groups.members
        cost = functions.gradient(
            self._runs, members, self.admittance, state, linearize_at, reading, weight, residual, self._room, out
        )
        return cost, out
