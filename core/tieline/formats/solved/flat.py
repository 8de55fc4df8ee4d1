"""A solution as a plain grid of buses and branches, from which a case of any format can be made."""

from dataclasses import replace

import numpy as np

from tieline.arrays import Bools, Floats, Ints
from tieline.formats.solved.solution import Solution
from tieline.grid.equipment import UnitKind
from tieline.grid.model import BusType, Grid

UNLIMITED = 99999  # MW and Mvar


def flattened(solution: Solution) -> Grid:
    """Closed switches are merged away, and a bus has its total load and generation. Only generators have setpoints."""
    grid, units = solution.grid, solution.units
    first, bus_of = np.unique(solution.bus_of, return_inverse=True)
    buses, is_solved = grid.buses.merged(bus_of), ~np.isnan(solution.state[first, 0])
    buses.vm[is_solved], buses.va[is_solved] = solution.state[first[is_solved]].T
    buses.load[is_solved] = buses.generation[is_solved] = 0
    has_generator = ~is_solved & ~np.isnan(buses.setpoint)
    for unit in np.flatnonzero(~np.isnan(units.power)).tolist():
        at, is_generator = bus_of[units.bus[unit]], units.kinds[unit] == UnitKind.GENERATOR
        (buses.generation if is_generator else buses.load)[at] += units.power[unit] * (1 if is_generator else -1)
        has_generator[at] |= is_generator
    np.subtract.at(buses.load, bus_of[list(solution.loads)], list(solution.loads.values()))
    buses.types[is_solved & (~has_generator | (buses.types == BusType.ISOLATED))] = BusType.LOAD
    references = bus_of[list(solution.references)]
    buses.types[references], has_generator[references] = BusType.REFERENCE, True
    buses.types[solution.is_dead[first]] = BusType.ISOLATED
    buses.setpoint[:] = np.where(has_generator, np.where(is_solved, buses.vm, buses.setpoint), np.nan)
    branches = replace(grid.branches, from_bus=bus_of[grid.branches.from_bus], to_bus=bus_of[grid.branches.to_bus])
    is_loop = branches.from_bus == branches.to_bus
    np.add.at(buses.shunt, branches.from_bus[is_loop], branches.admittances()[is_loop].sum(axis=(1, 2)))
    # Every format needs a base voltage. With 1 kV, its kV are per unit.
    buses = replace(buses, base_kv=np.where(buses.base_kv > 0, buses.base_kv, 1.0))
    return Grid(grid.base_mva, buses, branches.take(~is_loop & (branches.impedance != 0)))


def are_transformers(grid: Grid) -> Bools:
    """The branches that cannot be written as lines."""
    kv = grid.buses.base_kv[grid.branches.ends()]
    return np.asarray((grid.branches.ratio != 1) | (kv[:, 0] != kv[:, 1]))


def with_plain_branches(grid: Grid, bare: Bools) -> Grid:
    """A branch keeps only the charging that both ends have, and a `bare` one none. The rest goes to the buses."""
    branches, shunt = grid.branches, grid.buses.shunt.copy()
    kept = np.where(bare | (branches.from_shunt.imag != branches.to_shunt.imag), 0, 1j * branches.from_shunt.imag)
    moved = np.column_stack([(branches.from_shunt - kept) / np.abs(branches.ratio) ** 2, branches.to_shunt - kept])
    np.add.at(shunt, branches.ends()[branches.closed], moved[branches.closed])
    return Grid(grid.base_mva, replace(grid.buses, shunt=shunt), replace(branches, from_shunt=kept, to_shunt=kept))


def bus_numbers(grid: Grid, lowest: int, highest: int) -> Ints:
    """A label that is a number which the format allows is kept. The other buses get the lowest free ones."""
    labels = grid.buses.labels.tolist()
    kept = {label: at for at, label in enumerate(labels) if isinstance(label, int) and lowest <= label <= highest}
    numbers = np.full(len(labels), -1)
    numbers[list(kept.values())] = list(kept)
    numbers[numbers < 0] = np.setdiff1d(lowest + np.arange(len(labels)), list(kept))[: len(labels) - len(kept)]
    return numbers


def ratings_mva(grid: Grid) -> Floats:
    """Each branch's lowest at nominal voltage, or 0 if it has none."""
    branches, kv = grid.branches, grid.buses.base_kv[grid.branches.ends()] * np.sqrt(3)
    ratings = [branches.from_mva, branches.to_mva, branches.from_ka * kv[:, 0], branches.to_ka * kv[:, 1]]
    return np.asarray(np.nan_to_num(np.fmin.reduce(ratings)))
