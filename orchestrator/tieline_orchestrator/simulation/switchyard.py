"""The truth in a grid with equipment: a power flow on the buses that its switches form, and what its meters read."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tieline.analysis.power_flow import PowerFlow
from tieline.arrays import Complexes, Floats, Ints, rows_where
from tieline.exchange.components import component_of
from tieline.grid.equipment import UnitKind
from tieline.grid.model import BusType, Grid
from tieline.measurements.meters import Meters, MeterType
from tieline.measurements.units import standard_meters
from tieline.stations.operation import Taps
from tieline.stations.reduction import Reduction
from tieline.stations.sections import Sections
from tieline.stations.wiring import Wiring


class SwitchedFlow:
    """A `PowerFlow` whose injections and states are per node."""

    def __init__(self, grid: Grid) -> None:
        wiring = Wiring(grid, standard_meters(grid, *np.zeros((3, 0), np.int64)))
        reduction = Reduction(Sections(wiring, grid.branches.closed), grid)
        units = wiring.equipment.units.take(wiring.units)
        self._bus_of, sources = reduction.bus_of, units.bus[units.kinds == UnitKind.GENERATOR]
        self._size = len(reduction.nodes)
        self._flow = PowerFlow(_with_slack(reduction.grid, np.bincount(self._bus_of[sources], minlength=self._size)))

    def solve(self, injection: Complexes) -> Floats:
        """The (vm, va) of each node, NaN where it is dead."""
        return self._flow.solve(_summed(self._bus_of, injection, self._size))[self._bus_of]


def _with_slack(grid: Grid, generators: Ints) -> Grid:
    """If switches have cut off the reference bus or its generators, the largest island's largest one takes over."""
    buses = grid.buses
    island = component_of(len(buses), grid.branches.ends()[grid.branches.closed])
    size, is_reference = np.bincount(island)[island], buses.types == BusType.REFERENCE
    can_lead = (generators > 0) & (size > 1)
    if (is_reference & can_lead).any() or not is_reference.any() or not can_lead.any():
        return grid
    types = np.where(is_reference, BusType.LOAD, buses.types).astype(np.uint8)
    types[np.lexsort((buses.generation.real, ~np.isnan(buses.setpoint), size * can_lead))[-1]] = BusType.REFERENCE
    return replace(grid, buses=replace(buses, types=types))


class Switchyard:
    """Loads draw what the scenario says, and a bus's generators share the rest of its injection."""

    def __init__(self, grid: Grid, meters: Meters) -> None:
        self._grid, self._meters = grid, meters
        self._wiring = wiring = Wiring(grid, meters)
        self._switches = np.flatnonzero(wiring.conducting(grid.branches.closed))
        self._first = wiring.joined(self._switches)
        units, others = wiring.equipment.units.take(wiring.units), len(wiring.injector_node) - len(wiring.units)
        self._given = np.append(units.power * units.in_service, np.zeros(others))
        self._is_load = np.append(units.kinds == UnitKind.LOAD, np.ones(others, bool))
        weight = (np.abs(self._given) + 1e-3) * np.where(self._is_load, 1e-12, 1)
        weight[: len(units)] *= np.where(units.in_service, 1, 1e-24)
        self._bus = self._first[wiring.injector_node]
        self._share = weight / np.bincount(self._bus, weight)[self._bus]
        self._reads = self._injection_meters()
        # In a loop of closed switches, all have the same impedance.
        count, ends = len(self._switches), wiring.point[wiring.ends[self._switches]]
        entries = np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), ends.ravel())
        self._across = sparse.csr_array(entries, shape=(count, wiring.size))
        is_held = (self._first == np.arange(wiring.size)) | (wiring.point != np.arange(wiring.size))
        self._spread = splu(sparse.csc_array(self._across.T @ self._across + sparse.diags_array(1.0 * is_held)))
        self._positions = Taps(grid, meters).given()

    def _injection_meters(self) -> sparse.csr_array:
        wiring, meters = self._wiring, self._meters
        covers, part = dict(wiring.covers), wiring.equipment.nodes.part
        for meter in rows_where(meters.of_type(MeterType.IM, MeterType.IA) & (meters.branch < 0)):
            covers[meter] = 1.0, tuple(rows_where(part[wiring.injector_node] == part[meters.bus[meter]]))
        reads = sparse.lil_array((len(meters), len(wiring.injector_node)))
        for meter, (sign, cover) in covers.items():
            reads[[meter] * len(cover), list(cover)] = sign
        return sparse.csr_array(reads)

    def values(self, state: Floats, level: Floats | float) -> Floats:
        """In a state without NaN, in which each node's loads are `level` times the file's."""
        grid, meters, wiring = self._grid, self._meters, self._wiring
        voltage = state[:, 0] * np.exp(1j * state[:, 1])
        flows = grid.branches.flows(voltage)
        leaving = state[:, 0] ** 2 * grid.buses.shunt.conj() + _summed(wiring.ends.ravel(), flows.ravel(), wiring.size)
        factor = np.where(self._is_load, np.broadcast_to(level, wiring.size)[wiring.injector_node], 1)
        injected = self._given * factor * (state[wiring.injector_node, 0] > 0)
        rest = _summed(self._first, leaving, wiring.size) - _summed(self._bus, injected, wiring.size)
        injected += self._share * rest[self._bus]
        surplus = _summed(wiring.point, _summed(wiring.injector_node, injected, wiring.size) - leaving, wiring.size)
        through = self._across @ self._spread.solve(np.column_stack([surplus.real, surplus.imag])) @ [1, 1j]
        flows[self._switches] = np.column_stack([through, -through])
        at, side = voltage[meters.bus], (wiring.ends[meters.branch, 0] != meters.bus).astype(np.int64)
        power = np.where(meters.branch < 0, self._reads @ injected, flows[meters.branch, side])
        current = (power / np.where(at == 0, 1, at)).conj()
        readings = *state[meters.bus].T, power.real, power.imag, np.abs(current), np.angle(current)
        values: Floats = np.choose(meters.types, [*readings, grid.branches.closed[meters.branch], np.nan])
        values[meters.types == MeterType.TAP] = self._positions
        return values


def _summed(at: Ints, values: Complexes, size: int) -> Complexes:
    total = np.zeros(size, complex)
    np.add.at(total, at, values)
    return total
