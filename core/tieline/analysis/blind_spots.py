"""Before a run, on the whole grid: the observable islands, and the fewest readings that would join them up."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from tieline.analysis.observability import MOVES, UnitModel
from tieline.analysis.topology import Topology
from tieline.arrays import Bools, Floats, Ints, any_in_row
from tieline.estimates import BusStatus
from tieline.exchange.components import component_of
from tieline.exchange.group import Group
from tieline.exchange.messages import Steps
from tieline.exchange.tree_system import TreeSystem
from tieline.grid.variables import Variables
from tieline.linalg.assembly import times
from tieline.measurements.functions import VOLTAGE
from tieline.measurements.meters import Meters, MeterType
from tieline.measurements.ports import Ports
from tieline.measurements.units import standard_meters

_BATCH = 100


class PseudoMeasurement(NamedTuple):
    """A reading to add at a bus."""

    type: MeterType
    bus: int


class BlindSpots:
    """The unit-weight model of the present meters, together with a candidate of each bus type at every bus."""

    def __init__(self, group: Group, ports: Ports, meters: Meters, present: Bools, topology: Topology) -> None:
        grid, size = ports.grid, len(ports.grid.buses)
        types = np.tile([MeterType.VM, MeterType.VA, MeterType.P, MeterType.Q], size)
        self._candidates = standard_meters(grid, types, np.repeat(np.arange(size), 4), np.full(4 * size, -1))
        self._candidates.devices[:] = "candidate"
        self._ports = Ports(grid, Meters.joined([meters, self._candidates]))
        self._ports.switch(topology.closed)
        self._model = UnitModel(self._ports, TreeSystem(group, Variables.voltages(size), self._ports.groups))
        self._off = np.isin(topology.bus_status, [BusStatus.ISOLATED, BusStatus.DEAD])
        self._present = np.append(present & ~self._off[meters.bus], np.zeros(4 * size, bool))
        self._known = topology.known | self._off[:, None]
        self._fixed = np.zeros_like(topology.known)
        self._fixed[:, 0] = topology.known[topology.seen, 0].all() and topology.seen.any()

    def observable_islands(self) -> Steps[list[Ints]]:
        """The sets of energized buses whose voltages are known relative to each other, largest first."""
        ports, ends = self._ports, self._ports.grid.branches.ends()
        rows = ports.by_port(self._present, blank=False)
        while True:
            null = yield from self._model.null_vector(rows, self._fixed)
            floating = ports.closed & any_in_row(np.abs(null[ends[:, 0]] - null[ends[:, 1]]) > MOVES)
            at_floating = np.isin(ports.bus, ends[floating]) & (ports.family != VOLTAGE)
            spoiled = np.where(ports.end >= 0, np.append(floating, False)[ports.end // 2], at_floating)
            if not rows[spoiled].any():
                break
            rows[spoiled] = False
        root = component_of(len(null), ends[ports.closed & ~floating])
        buses = np.flatnonzero(~self._off)
        buses = buses[np.argsort(root[buses], kind="stable")]
        islands = np.split(buses, np.flatnonzero(np.diff(root[buses])) + 1) if len(buses) else []
        return sorted(islands, key=len, reverse=True)

    def pseudo_measurements(self) -> Steps[list[PseudoMeasurement]]:
        """One reading for each missing rank, which is the least possible. Injections come first: load forecasts
        give them. Each is chosen by a pivoted QR of what the candidates would read of random null vectors."""
        ports, system, first = self._ports, self._model.system, len(self._present) - len(self._candidates)
        present, random = self._present.copy(), np.random.default_rng(0)
        preference = np.array([1e-2, 1e-4, 1, 1])[self._candidates.types, None]
        while True:
            yield from self._model.null_vector(ports.by_port(present, blank=False), self._known)
            missing = min(self._model.missing_rank, _BATCH)
            if not missing:
                break
            readings: list[Floats] = []
            for _ in range(missing):
                seed = random.standard_normal((system.matrix.size, 2))
                null = (yield from system.solve(0 * seed, factor=False, null_seed=seed)).values
                readings.append(ports.by_meter(times(*ports.groups, self._model.jacobian, null))[first:])
            moved = np.column_stack(readings) * ~present[first:, None]
            useful = np.flatnonzero(any_in_row(np.abs(moved) > MOVES))
            if not len(useful):
                break
            order = qr((moved * preference)[useful].T, mode="r", pivoting=True)[1]
            present[first + useful[order[:missing]]] = True
        chosen = self._candidates.take(present[first:])
        return [
            PseudoMeasurement(MeterType(code), bus) for code, bus in zip(chosen.types, chosen.bus.tolist(), strict=True)
        ]
