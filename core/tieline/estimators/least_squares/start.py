"""A starting state computed from the readings.

A metered flow and the voltage magnitude at its end give the complex ratio of the branch's two voltages, taps
and shifts included. The logarithms of the voltages are fitted to those ratios by linear least squares. The
matrix depends only on which meters are present, so it is factored once.
"""

import math
from typing import NamedTuple

import numpy as np

from tieline.analysis.plausibility import HIGHEST_VOLTAGE, LOWEST_VOLTAGE
from tieline.analysis.topology import Topology
from tieline.area import Area
from tieline.arrays import Bools, Codes, Complexes, Floats, Indices, Ints
from tieline.compiled import lean_kernel
from tieline.estimators.least_squares.precision import Precision
from tieline.estimators.least_squares.settings import Start
from tieline.exchange.collectives import sum_by_bus
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps
from tieline.exchange.tree_system import TreeSystem
from tieline.grid.model import Branches, BusType
from tieline.grid.variables import Variables
from tieline.linalg import assembly
from tieline.linalg.cholesky import FIXING_WEIGHT
from tieline.linalg.pattern import Groups
from tieline.measurements.functions import CURRENT, POWER, VOLTAGE
from tieline.measurements.ports import Ports

# Nominal deviations in pu, the flows' in the group's scale: they only rank the evidence.
_FLOW, _UNMETERED_FLOW, _RATIO, _VOLTMETER, _ANY_VOLTAGE = 0.01, 1.0, 1e-4, 0.004, 30.0
# The ends of a tiny impedance must start as close as they are, or it would carry a huge flow. Rounding sets a limit.
_RATIO_PER_IMPEDANCE, _CLOSEST = 0.1, {Start.MEASURED: 1e-7, Start.FLAT: 1e-6}
_LARGEST_LOGARITHM = 1.5
_DIFFERENCE = np.array([[np.eye(2), -np.eye(2)]])  # the Jacobian of one branch: its from end less its to end


@lean_kernel
def _add_ratios(
    chosen: Ints,
    weight: Floats,
    own: Complexes,
    mutual: Complexes,
    starts: Indices,
    members: Indices,
    family: Codes,
    reading: Floats,
    voltage: Floats,
    vector: Floats,
) -> None:
    """Add each port's pull, with V_far / V = (own + mutual * I / V) times the branch's ratio without load."""
    for index, port in enumerate(chosen):
        near, far = members[starts[port]], members[starts[port] + 1]
        per_vm = 1 / voltage[near, 0]
        if family[port] == POWER:
            apparent = complex(reading[port, 0], -reading[port, 1]) * (per_vm * per_vm)
        else:
            angle = reading[port, 1] - voltage[near, 1]
            apparent = complex(math.cos(angle), math.sin(angle)) * (reading[port, 0] * per_vm)
        ratio = own[index] + mutual[index] * apparent
        # For a start, the rational forms of log and atan are close enough, and far quicker.
        size = math.sqrt(ratio.real * ratio.real + ratio.imag * ratio.imag)
        half = ratio.imag / (size + max(ratio.real, 0.1))
        magnitude, angle = (
            weight[index, 0] * 2 * (size - 1) / (size + 1),
            weight[index, 1] * 6 * half / (3 + half * half),
        )
        vector[far, 0] += magnitude
        vector[far, 1] += angle
        vector[near, 0] -= magnitude
        vector[near, 1] -= angle


@lean_kernel
def _metered_voltages(
    voltmeters: Ints, angle_meters: Ints, bus: Ints, reading: Floats, is_exact: bool, voltage: Floats, vector: Floats
) -> None:
    """Write each bus's voltage as far as it is metered, and add the voltmeters' pull to the right-hand side."""
    for row in range(len(voltage)):
        voltage[row, 0], voltage[row, 1] = 1, 0
    for port in voltmeters:
        if LOWEST_VOLTAGE < reading[port, 0] < HIGHEST_VOLTAGE:
            voltage[bus[port], 0] = reading[port, 0]
            logarithm = math.log(reading[port, 0]) if is_exact else 2 * (reading[port, 0] - 1) / (reading[port, 0] + 1)
            vector[bus[port], 0] += logarithm / _VOLTMETER**2
    for port in angle_meters:
        voltage[bus[port], 1] = reading[port, 1]


@lean_kernel
def _exponentiate(state: Floats, voltage: Floats, is_exact: bool) -> None:
    """Released nodes use a rational form, which misses a tap's ratio. Areas must agree on their shared buses."""
    for bus in range(len(state)):
        if is_exact:
            state[bus, 0] = math.exp(min(max(state[bus, 0], -_LARGEST_LOGARITHM), _LARGEST_LOGARITHM))
        else:
            logarithm = min(max(state[bus, 0], -0.6), 0.4)
            state[bus, 0] = (2 + logarithm) / (2 - logarithm)
        voltage[bus, 0] = state[bus, 0]


def _unloaded_ratios(branches: Branches) -> Complexes:
    """V_from / V_to of each branch without load.

    Unequal shunts are a ratio too. A line between two base voltages may come with a large one that its shunts undo.
    """
    near, far = 1 + branches.impedance * branches.from_shunt, 1 + branches.impedance * branches.to_shunt
    squared = np.divide(far, near, out=np.ones_like(far), where=(near * far.conj()).real > 0)
    ratios: Complexes = branches.ratio * np.sqrt(squared)
    return ratios


class _Evidence(NamedTuple):
    """The readings of one topology that the fit goes by."""

    topology: Topology
    how: Start
    precision: Precision
    voltmeters: Ints
    angle_meters: Ints
    ratios: tuple[Ints, Floats, Complexes, Complexes]  # the first arguments of `_add_ratios`
    unloaded: Floats  # the right-hand side without any reading


class Starter:
    """Computes starting states for one topology at a time."""

    def __init__(self, area: Area, ports: Ports) -> None:
        self._area = area
        self._ports = ports
        self._is_exact = area.group.can(Capability.SCALE_FREE)
        ends = area.grid.branches.ends()
        groups = Groups.of(np.full(len(ends), 2), ends.ravel())
        self._system = TreeSystem(area.group, Variables.voltages(len(area.grid.buses)), groups)
        self._evidence: _Evidence | None = None

    def state(self, how: Start, topology: Topology, reading: Floats, precision: Precision) -> Steps[Floats]:
        """A state on which all areas agree. Each island's root has its angle from the grid file, or 0."""
        buses, ports = self._area.grid.buses, self._ports
        if how == Start.GRID:
            stored = np.column_stack([np.where(buses.vm > 0, buses.vm, 1), buses.va])[: self._area.own]
            return (yield from sum_by_bus(self._area.group, stored))
        evidence, factor = self._evidence, False
        if (
            evidence is None
            or evidence.topology is not topology
            or (evidence.how, evidence.precision) != (how, precision)
        ):
            evidence = self._evidence = self._assemble(topology, how, precision)
            factor = True
        voltage, fixed = np.empty(evidence.unloaded.shape), evidence.unloaded.copy()
        _metered_voltages(
            evidence.voltmeters, evidence.angle_meters, ports.bus, reading, self._is_exact, voltage, fixed
        )
        # The second pass reads the flows with the first one's magnitudes, which are far better than one meter's.
        for _ in range(2 if how == Start.MEASURED else 1):
            vector = fixed.copy()
            _add_ratios(*evidence.ratios, *ports.groups, ports.family, reading, voltage, vector)
            state = (yield from self._system.solve(vector, factor=factor, smallest_pivot=1e-16)).values
            _exponentiate(state, voltage, self._is_exact)
            factor = False
        return state

    def _branch_model(self, how: Start, precision: Precision) -> tuple[Complexes, Floats, Floats]:
        """Each branch's ratio without load, its impedance in the group's scale, and the doubt in a metered ratio."""
        branches = self._area.grid.branches
        if not self._is_exact:
            return branches.ratio, np.abs(branches.impedance), np.full(len(branches), _RATIO)
        impedance = precision.scale_on(self._ports) * np.abs(branches.impedance * branches.ratio)
        doubt = np.clip(_RATIO_PER_IMPEDANCE * impedance, _CLOSEST[how] / 100, _RATIO)
        return _unloaded_ratios(branches), impedance, doubt

    def _assemble(self, topology: Topology, how: Start, precision: Precision) -> _Evidence:
        grid, ports, matrix = self._area.grid, self._ports, self._system.matrix
        size, branches = len(grid.buses), grid.branches
        rows: Bools = ports.by_port(topology.used, blank=False) & (how == Start.MEASURED)
        voltmeters, angle_meters = (np.flatnonzero(row & (ports.family == VOLTAGE)) for row in rows.T)
        has_angle = np.bincount(ports.bus[angle_meters], minlength=size) > 0
        phasor = (ports.family == CURRENT) & rows[:, 1] & has_angle[ports.bus]
        chosen = np.flatnonzero((ports.end >= 0) & rows[:, 0] & ((ports.family == POWER) | phasor))
        branch, side = np.divmod(ports.end[chosen], 2)

        ratio, impedance, doubt = self._branch_model(how, precision)
        metered = (_FLOW * impedance) ** 2 + np.maximum(doubt, _CLOSEST[how]) ** 2
        port_weight = rows[chosen, ::-1] / metered[branch, None]
        weight = np.repeat(
            (topology.closed / ((_UNMETERED_FLOW * impedance) ** 2 + (100 * doubt) ** 2))[:, None], 2, axis=1
        )
        # Both areas of a tie line hold it, but its guess must count once.
        weight[branches.from_bus >= self._area.own] *= self._area.group.has_open_ends
        for part in range(2):
            weight[:, part] += np.bincount(branch, port_weight[:, part], len(branches))
        unloaded = np.where(side == 0, 1 / ratio[branch], ratio[branch])
        first = ports.groups.starts[chosen]
        per_mutual = 1 / (ports.admittance[first + 1] * unloaded)
        ratios = chosen, port_weight, -ports.admittance[first] * per_mutual, per_mutual

        difference = _DIFFERENCE.repeat(len(branches), axis=0).reshape(-1, 2, 2)
        drop = np.column_stack([np.log(np.abs(ratio)), np.angle(ratio)])
        vector = assembly.transposed_times(*matrix.groups, difference, weight * drop, size)
        root = topology.islands.root
        reference = root & (grid.buses.types == BusType.REFERENCE.value)
        vector[reference, 1] += FIXING_WEIGHT * grid.buses.va[reference]
        diagonal = np.zeros((size, 2, 2))
        diagonal[:, 0, 0] = np.bincount(ports.bus[voltmeters], minlength=size) / _VOLTMETER**2
        diagonal[: self._area.own, 0, 0] += _ANY_VOLTAGE**-2
        diagonal[root, 1, 1] = FIXING_WEIGHT
        matrix.clear()
        matrix.add_rows(difference, weight)
        matrix.add_diagonal(diagonal)
        return _Evidence(topology, how, precision, voltmeters, angle_meters, ratios, vector)
