"""An area's phasors as rows of a linear model, and which buses they determine."""

import math
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints, any_in_row
from tieline.compiled import lean_kernel
from tieline.estimators.horizon.rows import BlockRows, phasor_blocks
from tieline.exchange.components import component_of
from tieline.linalg.pattern import Groups
from tieline.measurements.functions import POWER, VOLTAGE
from tieline.measurements.meters import Frame
from tieline.measurements.phasor_model import noise_radius, phasor_coefficients
from tieline.measurements.ports import Ports

# With rows of length 1, a direction whose gain is below this is not determined.
_NULL_GAIN = 1e-10


class PhasorReadings(NamedTuple):
    """One frame's (magnitude, angle) per phasor, and their deviations along and across it, if it is `used`."""

    values: Floats
    stds: Floats
    used: Bools


@lean_kernel
def _make_usable(values: Floats, stds: Floats, radius: Floats, used: Bools) -> None:
    """Make the angles' deviations ones across the phasors, and leave only whole phasors `used`."""
    for row in range(len(used)):
        stds[row, 1] *= radius[row]
        used[row] &= math.isfinite(values[row, 1] + stds[row, 1])


class PhasorModel:
    """The phasors that have a meter for both halves. Each is its `coefficients` times its group's voltages."""

    def __init__(self, area: Area) -> None:
        self.ports = ports = Ports(area.grid, area.meters)
        self._chosen = np.flatnonzero((ports.family != POWER) & (ports.meter >= 0).all(axis=1))
        self.meters: Ints = ports.meter[self._chosen]
        self.bus: Ints = ports.bus[self._chosen]
        self.is_voltage: Bools = ports.family[self._chosen] == VOLTAGE
        self._terms = ports.per_term(np.isin(np.arange(len(ports)), self._chosen))
        sizes = np.diff(ports.groups.starts)[self._chosen]
        self.groups = Groups.of(sizes, ports.groups.members[self._terms])
        self._phasor_of_term = np.repeat(np.arange(len(sizes)), sizes)
        self.switch(area.grid.branches.closed)

    def switch(self, closed: Bools) -> None:
        """Take these branches as the closed ones."""
        ports, size = self.ports, len(self.ports.grid.buses)
        ports.switch(closed)
        self.coefficients = phasor_coefficients(ports)[self._terms]
        self.matrix = np.zeros((len(self._chosen), size), complex)
        self.matrix[self._phasor_of_term, self.groups.members] = self.coefficients
        self.touches: Bools = self.matrix != 0
        self._length = np.linalg.norm(self.matrix, axis=1)
        self._carries = self._length > 0
        ends = ports.grid.branches.ends()[closed]
        self.piece: Ints = component_of(size, ends)  # per bus, the first bus of its connected piece of the area
        self.connected: Bools = np.bincount(ends.ravel(), minlength=size) > 0
        self._reach: dict[bytes, tuple[Bools, Bools]] = {}
        self._last: tuple[Floats, bytes, BlockRows] | None = None

    def read(self, frame: Frame) -> PhasorReadings:
        """A frame's phasors. Those with a missing half, or on an open branch, are not used."""
        values, stds = frame.values.take(self.meters), frame.stds.take(self.meters)
        used = self._carries.copy()
        _make_usable(values, stds, noise_radius(values[:, 0], stds[:, 0]), used)
        return PhasorReadings(values, stds, used)

    def rows(self, readings: PhasorReadings) -> BlockRows:
        """Two rows for each phasor, in the meters' angles. A frame's rows serve its messages and then its window."""
        if self._last is None or self._last[0] is not readings.values or self._last[1] != readings.used.tobytes():
            (starts, buses), (values, stds, used) = self.groups, readings
            rows = BlockRows(starts, buses, *phasor_blocks(starts, buses, self.coefficients, values, stds, used))
            self._last = values, used.tobytes(), rows
        return self._last[2]

    def reach(self, present: Bools, known: Bools) -> tuple[Bools, Bools]:
        """The buses that are known or follow from the present phasors, and the phasors that touch no other."""
        key = present.tobytes() + known.tobytes()
        if key not in self._reach:
            if len(self._reach) > 64:
                self._reach.clear()
            while True:
                seen = self._determined(present, known)
                floating = present & any_in_row(self.touches[:, ~seen])
                if not floating.any():
                    break
                present = present & ~floating
            self._reach[key] = seen, present
        return self._reach[key]

    def _determined(self, present: Bools, known: Bools) -> Bools:
        present = present & self._carries
        touches, seen = self.touches[present], known.copy()
        # A phasor with one unknown bus gives it. That leaves little or nothing for the eigenvalues.
        while (single := np.count_nonzero(touches & ~seen, axis=1) == 1).any():
            seen |= touches[single].any(axis=0)
        rest = np.flatnonzero(~seen & touches.any(axis=0))
        rows = self.matrix[present][:, rest] / self._length[present, None]
        gains, directions = np.linalg.eigh(rows.conj().T @ rows)
        seen[rest] = np.linalg.norm(directions[:, gains < _NULL_GAIN], axis=1) < 1e-6
        return seen
