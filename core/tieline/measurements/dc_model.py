"""The DC model: magnitudes of 1 pu, no losses, and active power that is linear in the angles.

As in MATPOWER, a branch carries (va_from - va_to - shift) / (x * tap), and a shunt draws its conductance.
"""

import numpy as np

from tieline.arrays import Bools, Floats, rows_where
from tieline.errors import InputError
from tieline.grid.model import Grid
from tieline.measurements.functions import POWER, VOLTAGE
from tieline.measurements.meters import Meters, MeterType
from tieline.measurements.ports import Ports


def dc_meters(meters: Meters) -> Bools:
    """The meters that the model knows."""
    return meters.of_type(MeterType.P, MeterType.VA)


def check_reactances(grid: Grid) -> None:
    """Refuse a grid that has no DC model."""
    branches = grid.branches
    for branch in rows_where(branches.closed & (branches.impedance.imag == 0)):
        raise InputError(f"Branch {branches.numbers[branch]} has no reactance, which the DC model needs. Use wls.")


class DcModel:
    """A port reads `offset` plus the sum over its terms of `coefficient` times the angle of the term's bus.

    That is the first row of a power port, and the second of a voltage port. The model is for the ports as
    they are switched now.
    """

    def __init__(self, ports: Ports) -> None:
        self._ports, branches = ports, ports.grid.branches
        reactance = branches.impedance.imag * np.abs(branches.ratio)
        self._susceptance = ports.closed / np.where(reactance == 0, np.inf, reactance)
        self._shift = np.angle(branches.ratio)
        ends, shunt = np.column_stack([self._susceptance] * 2), ports.grid.buses.shunt.real
        is_power, is_voltage = (ports.per_term(ports.family == family) for family in (POWER, VOLTAGE))
        self.coefficient: Floats = ports.terms_of(ends, -ends, 0 * shunt).real * is_power + is_voltage
        shifted = ports.terms_of(np.outer(self._susceptance * self._shift, [-1, 1]), 0 * ends, shunt).real
        self.offset: Floats = (shifted * is_power)[ports.groups.starts[:-1]]
        self.jacobian = np.zeros((len(self.coefficient), 2, 2))
        self.jacobian[:, 0, 1], self.jacobian[:, 1, 1] = self.coefficient * is_power, is_voltage

    def flows(self, angles: Floats) -> Floats:
        """The active power into each branch at its two ends."""
        branches = self._ports.grid.branches
        across = np.where(self._ports.closed, angles[branches.from_bus] - angles[branches.to_bus] - self._shift, 0)
        return np.outer(self._susceptance * across, [1, -1])
