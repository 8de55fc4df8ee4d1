"""A grid from MATPOWER's bus, gen and branch tables, wherever they were read."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Ints, any_in_row, objects
from tieline.errors import InputError
from tieline.formats.grids.conversion import ROUNDING, with_least_reactance
from tieline.formats.grids.ratings import add_matpower_limits
from tieline.grid.equipment import Equipment, Nodes, Positions, UnitKind, Units
from tieline.grid.model import Branches, Buses, BusType, Grid, Origin

# The columns that are read, and so must be finite.
_NEEDED = {
    "bus": list(range(10)),
    "gen": [0, 1, 2, 5, 7],
    "branch": [0, 1, 2, 3, 4, 8, 9, 10],
    "dcline": list(range(9)),
}
Place = Callable[[str, int], str]


def grid_from_tables(
    base_mva: float, bus: Floats, gen: Floats, branch: Floats, place: Place, dcline: Floats | None = None
) -> Grid:
    """Check the tables and convert them. `place` names a table's row for an error."""

    def refuse(table: str, faulty: Bools, cause: Callable[[int], str]) -> None:
        for row in np.flatnonzero(faulty)[:1].tolist():
            raise InputError(f"{place(table, row)}: {cause(row)}")

    tables = {"bus": bus, "gen": gen, "branch": branch, "dcline": np.zeros((0, 0)) if dcline is None else dcline}
    for name, table in tables.items():
        width = _NEEDED[name][-1] + 1
        if len(table) and table.shape[1] < width:
            raise InputError(f"{place(name, 0)}: the {name} table has {table.shape[1]} columns and needs {width}.")
        tables[name] = table if len(table) else np.zeros((0, width))
        refuse(
            name, any_in_row(~np.isfinite(tables[name][:, _NEEDED[name]])), lambda _: "a value is not a finite number."
        )
    bus, gen, branch, dcline = tables.values()

    refuse(
        "bus", (bus[:, 0] % 1 != 0) | (np.abs(bus[:, 0]) > 2**53), lambda row: f"bus number {bus[row, 0]} is not whole."
    )
    labels = bus[:, 0].astype(np.int64)
    known, first = np.unique(labels, return_index=True)
    refuse("bus", np.bincount(first, minlength=len(bus)) == 0, lambda row: f"bus {labels[row]} is listed twice.")
    refuse("bus", ~np.isin(bus[:, 1], list(BusType)), lambda row: f"bus type {bus[row, 1]:g} is not 1, 2, 3 or 4.")

    def buses_in(table: str, column: Floats) -> Ints:
        at = np.minimum(np.searchsorted(known, column), len(known) - 1)
        refuse(table, known[at] != column, lambda row: f"bus {column[row]:.15g} is not in the bus table.")
        return first[at]

    from_bus, to_bus, gen_bus = (
        buses_in("branch", branch[:, 0]),
        buses_in("branch", branch[:, 1]),
        buses_in("gen", gen[:, 0]),
    )
    refuse("branch", from_bus == to_bus, lambda row: f"branch {row + 1} joins bus {labels[from_bus[row]]} to itself.")
    in_service = bus[:, 1] != BusType.ISOLATED
    closed = (branch[:, 10] > 0) & in_service[from_bus] & in_service[to_bus]
    impedance = branch[:, 2] + 1j * branch[:, 3]
    # A branch without impedance is a switch, unless it has a ratio or charging.
    is_ideal = (impedance == 0) & ((branch[:, 4] != 0) | ~np.isin(branch[:, 8], (0, 1)) | (branch[:, 9] != 0))

    running = gen[:, 7] > 0
    generation, setpoint = np.zeros(len(bus), complex), np.full(len(bus), np.nan)
    # A DC line is an injection at each of its ends.
    on = dcline[:, 2] > 0
    for end, power in enumerate((-dcline[:, 3] + 1j * dcline[:, 5], dcline[:, 4] + 1j * dcline[:, 6])):
        terminal = buses_in("dcline", dcline[:, end])[on]
        np.add.at(generation, terminal, power[on])
        setpoint[terminal] = dcline[on, 7 + end]
    np.add.at(generation, gen_bus[running], gen[running, 1] + 1j * gen[running, 2])
    setpoint[gen_bus[running]] = gen[running, 5]
    areas, area_of = np.unique(bus[:, 6], return_inverse=True)
    buses = Buses(
        labels=objects(labels.tolist()),
        rows=np.arange(len(bus)),
        types=bus[:, 1].astype(np.uint8),
        base_kv=bus[:, 9].copy(),
        shunt=(bus[:, 4] + 1j * bus[:, 5]) / base_mva,
        load=(bus[:, 2] + 1j * bus[:, 3]) / base_mva,
        generation=generation / base_mva,
        setpoint=setpoint,
        vm=bus[:, 7].copy(),
        va=np.radians(bus[:, 8]),
        areas=objects([f"{area:.15g}" for area in areas.tolist()])[area_of],
    )
    branches = Branches(
        numbers=np.arange(1, len(branch) + 1),
        names=objects([""] * len(branch)),
        from_bus=from_bus,
        to_bus=to_bus,
        impedance=impedance,
        from_shunt=0.5j * branch[:, 4],
        to_shunt=0.5j * branch[:, 4],
        ratio=np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9])),
        closed=closed,
    )
    add_matpower_limits(buses, branches, bus, branch)
    branches, notes = with_least_reactance(branches, is_ideal | ((impedance != 0) & (np.abs(impedance) < ROUNDING)))
    grid = Grid(float(base_mva), buses, branches, Origin(notes=tuple(notes)))
    terminals = np.concatenate([buses_in("dcline", dcline[:, end])[on] for end in (0, 1)])
    detail = partial(_detailed, grid, gen_bus, (gen[:, 1] + 1j * gen[:, 2]) / base_mva, running, terminals)
    return (
        detail()
        if (closed & (branches.impedance == 0)).any()
        else replace(grid, origin=replace(grid.origin, detail=detail))
    )


def _detailed(grid: Grid, gen_bus: Ints, output: Complexes, running: Bools, dc_terminals: Ints) -> Grid:
    """The same grid with `gen ROW` and `load BUS`. A bus without load has one that counts if it is metered."""
    from tieline.exchange.components import component_of  # it loads Numba, which reading seldom needs

    buses, branches, count = grid.buses, grid.branches, len(grid.buses)
    loads = [f"load {label}" for label in buses.labels.tolist()]
    units = Units.joined(
        [
            Units.of([f"gen {row + 1}" for row in range(len(gen_bus))], UnitKind.GENERATOR, gen_bus, output, running),
            Units.of(loads, UnitKind.LOAD, np.arange(count), buses.load, buses.load != 0),
            Units.of([""] * len(dc_terminals), UnitKind.GENERATOR, dc_terminals, 0),
        ]
    )
    whole = component_of(count, branches.ends()[branches.closed & (branches.impedance == 0)])
    nodes = replace(Nodes.apart(count), whole=whole)
    return replace(grid, equipment=Equipment(nodes, replace(units, rows=np.arange(len(units))), Positions.listed([])))
