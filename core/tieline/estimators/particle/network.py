"""An area's part of the grid as a model for particles: a particle is the row of those states that can move.

If the inputs are estimated, the row goes on with each own bus's offsets: the P and Q that it draws beyond its model's.
"""

from collections.abc import Sequence

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints, wrapped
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
        self.rest: Floats = area.attachments["rest"]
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
        self._places = np.flatnonzero(self.free)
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
        states = np.tile(self.rest.ravel(), (len(particles), 1))
        states[:, self._places] = particles[:, : self.moving]
        return states.reshape(len(particles), -1, 3)

    def moved(self, particles: Floats, seconds: float) -> Floats:
        """The particles a little later."""
        own, states = self._area.own, self.states(particles)
        offsets = np.zeros((len(particles) * (self.size > self.moving), own, 2))
        if len(offsets):
            offsets[:, self._has_offset] = particles[:, self.moving :]
        self.dynamics.advance(states, seconds, offsets)
        states[:, own:] += (self.rest[own:] - states[:, own:]) * (seconds / _UNHEARD_SECONDS)
        return np.hstack([states.reshape(len(states), -1)[:, self._places], particles[:, self.moving :]])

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
        changes = np.zeros((len(self.offset_sizes) + 1, self.size))
        changes[1:, self.moving :] = np.diag(_PROBE * self.offset_sizes)
        first_far = int(self.free[: self._area.own].sum())
        is_voltage = np.nonzero(self.free)[1][:first_far] < 2
        probes, found = mean + changes, []
        for span in np.diff(seconds, prepend=0):
            probes = self.moved(probes, span)
            response = (probes[1:] - probes[0]).T / _PROBE
            spread = np.sqrt((response[:first_far][is_voltage] ** 2).sum(axis=1).mean())
            found.append(np.hstack([response, spread * np.eye(self.size)[:, first_far : self.moving]]))
        return found

    def reference_swing(self, change: Floats, seconds: float) -> Floats:
        """The covariance that the reference machine adds to the speeds, in a frame that has changed them so much.

        The model holds it still. A real one swings about as much as the others, whose speeds count from its own.
        """
        buses, parts = np.nonzero(self.free)
        speeds = np.flatnonzero((parts == 2) & self.free[buses, 1])
        covariance = np.zeros((self.size, self.size))
        if len(speeds) and seconds:
            covariance[np.ix_(speeds, speeds)] = np.mean(change[speeds] ** 2) * max(_SWING_SECONDS / seconds, 1)
        return covariance

    def readings(self, particles: Floats) -> Floats:
        """What each meter would read, for each particle. A switch's column means nothing."""
        count, voltages = len(self._ports), self.states(particles)[:, :, :2].copy()
        values = np.zeros((len(particles), 2 * count or 1))
        for first in range(0, len(particles) if count else 0, _BATCH):
            batch = voltages[first : first + _BATCH]
            ports = self._starts, self._members, self._family[: count * len(batch)], self._admittance
            values[first : first + _BATCH] = functions.values(*ports, batch.reshape(-1, 2)).reshape(len(batch), -1)
        return values[:, self._columns]

    def misfit(self, frame: Frame, used: Bools, stds: Floats) -> Misfit:
        """How far particles are from the used readings, in deviations."""
        angles = np.flatnonzero(self._angles[used])

        def misfit(particles: Floats) -> Floats:
            gap = self.readings(particles)[:, used] - frame.values[used]
            gap[:, angles] = wrapped(gap[:, angles])
            return gap / stds[used]

        return misfit

    def overlaps(self) -> dict[str, Overlap]:
        """What is shared with each live neighbour: the voltages at both ends of the tie lines to it."""
        area, number = self._area, np.full(self.free.shape, -1)
        number[self.free] = np.arange(self.moving)

        def states(buses: list[BusKey]) -> Ints:
            found = number[[area.group.places.buses[bus] for bus in buses], :2].ravel()
            return found[found >= 0]

        overlaps = {}
        for name in () if self._decoupled else area.group.live_neighbours:
            both = [bus for bus, areas in area.graph.touching.items() if {name, area.name} <= areas]
            ours, theirs = ([bus for bus in both if bus.area == whose] for whose in (area.name, name))
            overlaps[name] = Overlap(states(both), states(ours), states(theirs))
        return overlaps
