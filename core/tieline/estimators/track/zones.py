"""An area's zones, and the power-flow coordinates of their buses.

A zone's vectors are rows of one array, padded to the largest zone: two coordinates for each of its buses in turn.
"""

import math
from dataclasses import replace
from enum import IntEnum

import numpy as np

from tieline.analysis.topology import Topology
from tieline.area import Area
from tieline.arrays import Array, Bools, Codes, Floats, Ints, any_in_row
from tieline.estimators.least_squares.constraints import Constraints
from tieline.estimators.track.patches import patches_of
from tieline.grid.model import Grid
from tieline.grid.partition import balanced_areas
from tieline.linalg.assembly import transposed_times
from tieline.linalg.pattern import Groups
from tieline.measurements.functions import POWER
from tieline.measurements.meters import MeterType
from tieline.measurements.ports import Ports
from tieline.measurements.units import standard_meters

# Large zones remember a little more, and the work for each bus grows with the square of their size.
_ZONE, _LARGE_AREA, _ZONE_IN_LARGE_AREA = 60, 500, 6
# An injection counts as at least this share of its area's mean one, and a voltage as so large.
_SMALLEST, _VOLTAGE_SIZE = 0.05, 0.1


class Kind(IntEnum):
    """What a coordinate is. The numbers are stored."""

    NONE = 0  # nothing is remembered of it
    LOAD = 1  # P or Q at a bus without a generator
    GENERATION = 2  # P at a generator's bus
    VOLTAGE = 3  # the logarithm of |V| there


def _cut(grid: Grid, buses: Ints, most: int | None) -> list[Ints]:
    """An area's buses in zones. The cut depends on nothing outside the area, so a central run makes the same."""
    count = math.ceil(len(buses) / (most or (_ZONE if len(buses) <= _LARGE_AREA else _ZONE_IN_LARGE_AREA)))
    if count == 1:
        return [buses]
    position = np.full(len(grid.buses), -1)
    position[buses] = np.arange(len(buses))
    inner = grid.branches.take(~any_in_row(position[grid.branches.ends()] < 0))
    inner = replace(inner, from_bus=position[inner.from_bus], to_bus=position[inner.to_bus])
    zone = balanced_areas(Grid(grid.base_mva, grid.buses.take(buses), inner), count).of_bus
    return np.split(buses[np.argsort(zone, kind="stable")], np.cumsum(np.bincount(zone))[:-1])


class Zones:
    """Each zone has its own buses, and in its clique also the far ends of their branches."""

    def __init__(self, area: Area, most: int | None) -> None:
        grid, own = area.grid, area.own
        owners = area.zones[:own]
        cuts = [_cut(grid, np.flatnonzero(owners == owner), most) for owner in np.unique(owners)]
        members = [zone for cut in cuts for zone in cut]
        self.area = np.repeat(np.arange(len(cuts)), [len(cut) for cut in cuts])  # several only in a central run
        self.lengths = 2 * np.array([len(zone) for zone in members])
        self.shape = len(members), int(self.lengths.max())
        self.of_bus, self.slots = np.empty((2, own), np.int64)  # a slot counts the buses of all padded rows
        for number, zone in enumerate(members):
            self.of_bus[zone] = number
            self.slots[zone] = number * self.shape[1] // 2 + np.arange(len(zone))
        self.patches, self.patch_scales = self._patches(grid, members)
        bus = np.repeat(np.arange(own), 2)
        injections = standard_meters(grid, np.resize([MeterType.P, MeterType.Q], 2 * own), bus, np.full(2 * own, -1))
        self.ports = Ports(grid, injections)
        self._port = self.ports.row_of_meter[::2] // 2  # of each bus
        starts, reached = self.ports.groups
        self.cliques = tuple(
            np.concatenate([zone, np.setdiff1d(reached[np.concatenate(terms)], zone)])
            for zone in members
            for terms in [[np.arange(starts[port], starts[port + 1]) for port in self._port[zone]]]
        )
        self.clique_groups = Groups.none().extended(self.cliques)
        self.injections = Groups.of(self.lengths // 2, self._port[np.concatenate(members)])  # each zone's ports
        self._generates = ~np.isnan(grid.buses.setpoint[:own])

    def _patches(self, grid: Grid, members: list[Ints]) -> tuple[Bools, Ints]:
        """Which coordinates each patch has, shaped (zones, patches, coordinates), and the scale that it is of."""
        marks = []
        for patches_by_zone in zip(*(patches_of(grid, zone) for zone in members), strict=True):
            number = np.zeros((len(self.of_bus), 2), np.int64)
            for patches in patches_by_zone:
                for index, buses in enumerate(patches, 1):
                    number[buses] = index
            marks.append(self.packed(number)[:, None] == np.arange(1, number.max() + 1)[:, None])
        return np.concatenate(marks, axis=1), np.repeat(np.arange(len(marks)), [one.shape[1] for one in marks])

    def ports_of(self, ports: Ports) -> Groups:
        """For each zone, the ports at its own buses."""
        at_own = np.flatnonzero(ports.bus < len(self.of_bus))
        zone = self.of_bus[ports.bus[at_own]]
        return Groups.of(np.bincount(zone, minlength=self.shape[0]), at_own[np.argsort(zone, kind="stable")])

    def exact_stds(self, ports: Ports, constraints: Constraints) -> Floats:
        """The deviations that stand in for the exact readings of the injections, and 0 for the others."""
        port, part = np.divmod(constraints.rows, 2)
        chosen = (ports.family[port] == POWER) & (ports.end[port] < 0) & (ports.bus[port] < len(self.of_bus))
        stds = np.zeros((len(self.of_bus), 2))
        stds[ports.bus[port[chosen]], part[chosen]] = constraints.softened.flat[constraints.rows[chosen]]
        return self.packed(stds)

    def packed(self, per_bus: Array) -> Array:
        """Two values for each own bus, as a row for each zone."""
        rows = np.zeros(self.shape, per_bus.dtype)
        rows.reshape(-1, 2)[self.slots] = per_bus
        return rows

    def by_bus(self, rows: Array) -> Array:
        """The reverse of `packed`."""
        return rows.reshape(-1, 2)[self.slots]

    def area_totals(self, per_zone: Floats) -> Floats:
        """For each zone, the sum over all zones of its area."""
        totals: Floats = np.add.reduceat(per_zone, np.flatnonzero(np.diff(self.area, prepend=-1)))
        return totals[self.area]

    def coordinates(self, topology: Topology) -> "Coordinates":
        """Those of a topology. An island's root takes up its balance, so only its voltage is a coordinate."""
        own, ports = len(self.of_bus), self.ports
        if not np.array_equal(ports.closed, topology.closed):
            ports.switch(topology.closed)
        root, seen = topology.islands.root[:own], topology.seen[:own]
        has_power = ~ports.touching(~topology.seen)[self._port] & ~root
        holds = self._generates | root
        active = np.where(has_power, np.where(holds, Kind.GENERATION, Kind.LOAD), Kind.NONE)
        other = np.where(holds & seen, Kind.VOLTAGE, active)
        return Coordinates(self, self._port, self.packed(np.column_stack([active, other]).astype(np.uint8)))


class Coordinates:
    """u(x): (P, Q) at a load's bus, and (P, log |V|) at a generator's. No choice of per unit changes how they move."""

    def __init__(self, zones: Zones, port_of_bus: Ints, kinds: Codes) -> None:
        self.zones, self.kinds, self._port = zones, kinds, port_of_bus
        self.tracked: Bools = kinds != Kind.NONE
        self.is_power: Bools = self.tracked & (kinds != Kind.VOLTAGE)
        self._holding = np.flatnonzero(zones.by_bus(kinds)[:, 1] == Kind.VOLTAGE)
        is_power = np.empty((len(port_of_bus), 2))
        is_power[port_of_bus] = zones.by_bus(self.is_power)
        self._kept = zones.ports.per_term(is_power)[:, :, None]

    def values(self, state: Floats) -> Floats:
        """The coordinates of a state, and zero for those that are not tracked."""
        values = self.zones.ports.values(state)[self._port]
        values[self._holding, 1] = np.log(np.maximum(state[self._holding, 0], 1e-9))
        return np.where(self.tracked, self.zones.packed(values), 0.0)

    def jacobian(self, state: Floats) -> Floats:
        """Their derivatives: a block for each term of the zones' ports."""
        ports = self.zones.ports
        blocks = ports.jacobian(state)
        blocks *= self._kept
        blocks[ports.groups.starts[self._port[self._holding]], 1, 0] = 1 / state[self._holding, 0]
        return blocks

    def pulled_back(self, jacobian: Floats, force: Floats, buses: int) -> Floats:
        """J^T force, for each bus."""
        by_port = np.empty((len(self._port), 2))
        by_port[self._port] = self.zones.by_bus(force)
        return transposed_times(*self.zones.ports.groups, jacobian, by_port, buses)

    def typical(self, values: Floats) -> Floats:
        """A column with the mean injection in each zone's area."""
        shares = np.column_stack([(np.abs(values) * self.is_power).sum(axis=1), self.is_power.sum(axis=1)])
        total, count = self.zones.area_totals(shares).T
        typical: Floats = np.maximum(total / np.maximum(count, 1), 1e-9)[:, None]
        return typical

    def sizes(self, values: Floats) -> tuple[Floats, Bools]:
        """What each coordinate's movement is a share of, and which are too small to be more than noise."""
        least = _SMALLEST * self.typical(values)
        sizes = np.where(self.is_power, np.hypot(values, least), _VOLTAGE_SIZE) * self.tracked
        return sizes, self.is_power & (np.abs(values) < least)
