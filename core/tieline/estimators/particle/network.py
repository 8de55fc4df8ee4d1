"""An area's part of the grid as a model for particles: a particle is the row of those states that can move.

If the inputs are estimated, the row goes on with each own bus's offsets: the P and Q that it draws beyond its model's.
"""

import math
from collections.abc import Sequence

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints
from tieline.compiled import lean_kernel
from tieline.estimators.particle.cloud import Misfit
from tieline.estimators.particle.dynamics import Dynamics, Machines
from tieline.estimators.particle.subsystem import Overlap
from tieline.grid.area_graph import BusKey
from tieline.measurements import functions
from tieline.measurements.functions import VOLTAGE
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.ports import Ports

# With nobody to say how it moves, the far end of a tie line returns to rest with this time constant.
_UNHEARD_SECONDS = 1.0
_BATCH = 256
_PROBE = 1e-3
_SWING_SECONDS = 0.1  # for which a machine accelerates in one direction
_SMALLEST = 0.1  # of an area's mean power, which any bus may come to draw


class Network:
    """The area's own buses and the voltages at the far ends of its tie lines, which a decoupled area holds at rest."""

    def __init__(self, area: Area, *, decoupled: bool, has_offsets: bool = False) -> None:
        self._area, self._decoupled = area, decoupled
        self.rest: Floats = area.attachments["rest"].copy()
        self.free: Bools = area.attachments["free"].copy()
        self.free[area.own :] &= not decoupled
        self.moving = int(self.free.sum())
        machines = Machines.unpacked(area.attachments)
        self._has_offset = np.repeat(self.free[: area.own, :1] & has_offsets, 2, axis=1)
        self.size = self.moving + int(self._has_offset.sum())
        # What each offset's changes are a share of.
        powers = np.abs(machines.load) + np.abs(machines.mechanical_power)
        self.offset_sizes: Floats = np.repeat(np.hypot(powers, _SMALLEST * powers.mean() + 1e-4)[:, None], 2, axis=1)[
            self._has_offset
        ]
        self.buses, self.parts = np.nonzero(self.free)  # of each state that moves
        self._columns_of = np.full(self.free.shape, -1)
        self._columns_of[self.free] = np.arange(self.moving)
        self._offset_columns = np.full(self._has_offset.shape, -1)
        self._offset_columns[self._has_offset] = np.arange(self.moving, self.size)
        self._rest_voltages, self._voltage_columns = self.rest[:, :2].copy(), self._columns_of[:, :2].copy()
        self._no_offsets = np.zeros(self._has_offset.shape)
        self._speeds = np.flatnonzero((self.parts == 2) & self.free[self.buses, 1])
        self._own_voltages = np.flatnonzero((self.parts < 2) & (self.buses < area.own))
        self._far_states = np.eye(self.size)[:, np.flatnonzero(self.buses >= area.own)]
        self._probes = np.zeros((len(self.offset_sizes) + 1, self.size))
        self._probes[1:, self.moving :] = np.diag(_PROBE * self.offset_sizes)
        self._ports, self._angles = Ports(area.grid, area.meters), area.meters.of_type(MeterType.VA, MeterType.IA)
        self.switch(area.grid.branches.closed)
        self.readings(self.rest[self.free][None])  # loads its kernel

    def switch(self, closed: Bools) -> None:
        """Take these branches as the closed ones."""
        area, ports = self._area, self._ports
        self.dynamics = Dynamics(area.grid, closed, Machines.unpacked(area.attachments), self.rest, self.free)
        ports.switch(closed)
        self.closed, self.connected = closed, np.isin(np.arange(len(self.rest)), area.grid.branches.ends()[closed])
        flowing = np.bincount(ports.per_term(np.arange(len(ports))), ports.admittance != 0, len(ports)) > 0
        beyond = ports.touching(~self.free[:, 0]) if len(ports) else flowing
        usable = (
            np.where(ports.family == VOLTAGE, self.free[ports.bus, 0], flowing & ~beyond) & self.connected[ports.bus]
        )
        self.usable: Bools = ports.by_meter(np.repeat(usable, 2), False)
        # A batch of particles is read as one grid of as many separate copies.
        starts, members, copies = *ports.groups, np.arange(_BATCH)[:, None]
        self._starts = np.append(starts[:-1] + len(members) * copies, len(members) * _BATCH).astype(np.uint32)
        self._members = (members + len(self.rest) * copies).astype(np.uint32).ravel()
        self._family, self._admittance = np.tile(ports.family, _BATCH), np.tile(ports.admittance, _BATCH)
        self._columns = ports.by_meter(np.arange(2 * len(ports)), False)

    def states(self, particles: Floats) -> Floats:
        """Particles as (vm, va, rotor speed) per bus."""
        return _unpacked(particles, self._columns_of, self.rest)

    def moved(self, particles: Floats, seconds: float) -> Floats:
        """The particles a little later."""
        states, later = self.states(particles), particles.copy()
        offsets = _unpacked(
            particles[: len(particles) * (self.size > self.moving)], self._offset_columns, self._no_offsets
        )
        self.dynamics.advance(states, seconds, offsets)
        _pack(states, self._columns_of, self.rest, self._area.own, seconds / _UNHEARD_SECONDS, later)
        return later

    def at_rest(self) -> Floats:
        """The particle of the grid file's power flow."""
        return np.append(self.rest[self.free], np.zeros(self.size - self.moving))

    def balanced(self, particles: Floats) -> Floats:
        """The particles with the offsets that keep each where it is."""
        offsets = self.dynamics.balancing(self.states(particles))[:, self._has_offset]
        return np.hstack([particles[:, : self.moving], offsets])

    def responses(self, mean: Floats, seconds: Sequence[float]) -> list[Floats]:
        """For each age: what a change of each offset by its size, that long ago, has done to a particle by now.

        A column for each offset, and one for each state of a far end, where the cause may lie as well.
        """
        probes, age, found = mean + self._probes, 0.0, []
        for later in seconds:
            probes, age = self.moved(probes, later - age), later
            response = (probes[1:] - probes[0]).T / _PROBE
            voltages = response[self._own_voltages]
            spread = np.sqrt(np.vdot(voltages, voltages) / len(voltages))
            found.append(np.concatenate([response, spread * self._far_states], axis=1))
        return found

    def reference_swing(self, change: Floats, seconds: float) -> Floats:
        """The covariance that the reference machine adds to the speeds, in a frame that has changed them so much.

        The model holds it still. A real one swings about as much as the others, whose speeds count from its own.
        """
        speeds, covariance = self._speeds, np.zeros((self.size, self.size))
        if len(speeds) and seconds:
            swing = change[speeds]
            covariance[speeds[:, None], speeds] = swing @ swing / len(speeds) * max(_SWING_SECONDS / seconds, 1)
        return covariance

    def readings(self, particles: Floats) -> Floats:
        """What each meter would read, for each particle. A switch's column means nothing."""
        return self._port_values(particles)[:, self._columns]

    def _port_values(self, particles: Floats) -> Floats:
        count, voltages = len(self._ports), _unpacked(particles, self._voltage_columns, self._rest_voltages)
        values = np.zeros((len(particles), 2 * count or 1))
        for first in range(0, len(particles) if count else 0, _BATCH):
            batch = voltages[first : first + _BATCH]
            ports = self._starts, self._members, self._family[: count * len(batch)], self._admittance
            values[first : first + _BATCH] = functions.values(*ports, batch.reshape(-1, 2)).reshape(len(batch), -1)
        return values

    def misfit(self, frame: Frame, used: Bools, stds: Floats) -> Misfit:
        """How far particles are from the used readings, in deviations."""
        meters = self._columns[used], frame.values[used], stds[used], self._angles[used]

        def misfit(particles: Floats) -> Floats:
            gaps = np.empty((len(particles), len(meters[0])))
            _fill_gaps(self._port_values(particles), *meters, gaps)
            return gaps

        return misfit

    def overlaps(self) -> dict[str, Overlap]:
        """What is shared with each live neighbour: the voltages at both ends of the tie lines to it."""
        area, number = self._area, self._columns_of

        def states(buses: list[BusKey]) -> Ints:
            found = number[[area.group.places.buses[bus] for bus in buses], :2].ravel()
            return found[found >= 0]

        overlaps = {}
        for name in () if self._decoupled else area.group.live_neighbours:
            both = [bus for bus, areas in area.graph.touching.items() if {name, area.name} <= areas]
            ours, theirs = ([bus for bus in both if bus.area == whose] for whose in (area.name, name))
            overlaps[name] = Overlap(states(both), states(ours), states(theirs))
        return overlaps


def _unpacked(particles: Floats, columns: Ints, rest: Floats) -> Floats:
    """For each particle a table of its values in these columns, with those of `rest` where the column is -1."""
    tables = np.empty((len(particles), *rest.shape))
    _fill_tables(np.ascontiguousarray(particles), columns.ravel(), rest.ravel(), tables.reshape(len(tables), rest.size))
    return tables


@lean_kernel
def _fill_tables(particles: Floats, columns: Ints, rest: Floats, tables: Floats) -> None:
    for index in range(len(particles)):
        for place, column in enumerate(columns):
            tables[index, place] = rest[place] if column < 0 else particles[index, column]


@lean_kernel
def _pack(states: Floats, columns: Ints, rest: Floats, own: int, share: float, particles: Floats) -> None:
    """Write states into their particles. The far ends go a share of their way back to rest."""
    for index in range(len(particles)):
        for bus in range(len(columns)):
            for part in range(3):
                column = columns[bus, part]
                if column >= 0:
                    value = states[index, bus, part]
                    particles[index, column] = value if bus < own else value + (rest[bus, part] - value) * share


@lean_kernel
def _fill_gaps(values: Floats, columns: Ints, readings: Floats, stds: Floats, is_angle: Bools, gaps: Floats) -> None:
    for index in range(len(values)):
        for meter, column in enumerate(columns):
            gap = values[index, column] - readings[meter]
            gaps[index, meter] = (gap - math.tau * np.rint(gap / math.tau) if is_angle[meter] else gap) / stds[meter]
