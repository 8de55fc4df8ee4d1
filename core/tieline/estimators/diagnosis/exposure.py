"""Which readings a fault of a branch spoils, and by how much."""

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.measurements.functions import CURRENT, POWER, VOLTAGE
from tieline.measurements.ports import Ports


class Exposure:
    """It serves all solvers of one area, as their ports are alike."""

    def __init__(self, ports: Ports) -> None:
        self.ends: Ints = ports.grid.branches.ends()
        self.is_injection: Bools = (ports.end < 0) & (ports.family != VOLTAGE)
        # A port reads at a branch end or, numbered after those, at a bus. Voltages come last.
        self.place_count = self.ends.size + len(ports.grid.buses)
        self.place: Ints = np.where(self.is_injection, self.ends.size + ports.bus, ports.end)
        self.place[self.place < 0] = self.place_count
        self._ports = np.argsort(self.place, kind="stable")
        self._starts = np.searchsorted(self.place[self._ports], np.arange(self.place_count + 1))
        self._currents = np.flatnonzero(ports.family == CURRENT)
        self._of_powers = np.where(ports.family[:, None] == POWER, [1, 1j], 0) / ports.grid.base_mva

    def touched(self, end: int) -> Ints:
        """The ports that read what flows into a branch at one end."""
        places = end, self.ends.size + self.ends.flat[end]
        return np.concatenate([self._ports[self._starts[at] : self._starts[at + 1]] for at in places])

    def response(self, meters: MeterTerm, state: Floats) -> Complexes:
        """Per port and row: what it reads for each MW more (the real part) and each Mvar more that leaves there."""
        ports, currents = meters.ports, self._currents
        if not len(currents):
            return self._of_powers
        at, (vm, va) = meters.projections[currents], state[ports.bus[currents]].T
        size, angle = np.where(at[:, :1] > 0, at, ports.values(state)[currents]).T
        along = np.exp(1j * (va - angle)) / (vm * ports.grid.base_mva)
        response: Complexes = self._of_powers.copy()
        response[currents] = np.column_stack([along, -1j * along / np.maximum(np.abs(size), 1e-9)])
        return response
