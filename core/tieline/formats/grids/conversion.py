"""From another tool's network, with its switches, to a grid of buses and branches."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tieline.arrays import Bools, Ints, any_in_row, objects, rows_where
from tieline.errors import InputError, listed
from tieline.grid.model import LEAST_REACTANCE, Branches, Buses, BusType, Grid, Origin

# The load of a bus whose equipment draws nothing in the file. It keeps the bus from counting as passive.
IDLE = 1e-300
# What rounding leaves of an impedance that should be zero, such as a star's leg where X12 + X23 = X31.
ROUNDING = 1e-13


@dataclass(eq=False)
class Network:
    """A network as its file has it. A bus that is out of service has the type ISOLATED."""

    source: str
    base_mva: float
    buses: Buses
    branches: Branches
    connected: Bools  # per branch end
    joins: Ints  # pairs of buses with a closed switch between them
    inner: dict[int, int]  # as in `Origin`
    bus_names: list[tuple[str, int]] = field(default_factory=list)
    branch_names: list[tuple[str, int]] = field(default_factory=list)
    circuits: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)
    boundary_nodes: dict[int, str] = field(default_factory=dict)  # as in `Origin`
    power_flow_notes: list[str] = field(default_factory=list)


def unique_names(names: Iterable[tuple[str, int]]) -> dict[str, int]:
    """The names that mean one thing only."""
    found: dict[str, int] = {}
    for name, position in names:
        if found.setdefault(name.strip(), position) != position:
            found[name.strip()] = -1
    return {name: position for name, position in found.items() if name and position >= 0}


def as_injections(kind: str, names: Sequence[object]) -> list[str]:
    """The note on equipment that has no model of its own."""
    if not len(names):
        return []
    return [f"{kind} {listed(list(names))}: not modelled as part of the network. Its power counts as bus injection."]


def at_nominal_voltage(names: Sequence[object]) -> list[str]:
    """The note on loads that depend on their voltage."""
    if not len(names):
        return []
    return [f"Load {listed(list(names))}: depends on its voltage, but is taken to draw what it would at 1 pu."]


def with_least_reactance(branches: Branches, ideal: Bools) -> tuple[Branches, list[str]]:
    """The branches with a small impedance for those that have none, and the note on them."""
    if not ideal.any():
        return branches, []
    names = [name or f"Branch {row}" for name, row in zip(branches.names[ideal], branches.numbers[ideal], strict=True)]
    impedance = np.where(ideal, 1j * LEAST_REACTANCE, branches.impedance)
    return replace(branches, impedance=impedance), [f"{listed(names)}: no impedance, so given {LEAST_REACTANCE:g} pu."]


def assemble(network: Network, detail: Callable[[], Grid] | None = None) -> Grid:
    """Merge the buses that switches join, and give a branch that is open at one end a bus of its own there."""
    _check(network)
    buses, bus_of = _merged(network)
    branches, labels = network.branches, network.buses.labels
    ends, in_service = bus_of[branches.ends()], buses.types != BusType.ISOLATED
    closed = branches.closed & any_in_row(network.connected) & ~any_in_row(network.connected & ~in_service[ends])
    notes, inner = list(network.notes), {int(bus_of[bus]): int(bus_of[host]) for bus, host in network.inner.items()}
    branches, on_ideal = with_least_reactance(branches, np.abs(branches.impedance) < ROUNDING)
    notes += on_ideal
    loose = closed[:, None] & ~network.connected
    looped = (ends[:, 0] == ends[:, 1]) & ~any_in_row(loose)
    if (bridged := looped & closed).any():
        np.add.at(buses.shunt, ends[bridged, 0], branches.admittances()[bridged].sum(axis=(1, 2)))
        notes.append(f"{listed(branches.names[bridged].tolist())}: both ends are on one bus, so it counts as a shunt.")
    loose[looped, 1] = True
    branch, side = np.nonzero(loose)
    open_ends = dict(zip(zip(branch.tolist(), side.tolist(), strict=True), ends[loose].tolist(), strict=True))
    hosts = [inner.get(bus, bus) for bus in ends[branch, 1 - side].tolist()]
    added = Buses.labelled(
        objects([f"{branches.names[at]} {('from', 'to')[end]} end" for at, end in open_ends]),
        rows=len(buses) + np.arange(len(branch)),
        base_kv=buses.base_kv[ends[loose]],
        areas=buses.areas[hosts],
    )
    ends[loose] = added.rows
    inner |= dict(zip(added.rows.tolist(), hosts, strict=True))
    parts: dict[int, list[str]] = {}
    injecting = (network.buses.load != 0) | (network.buses.generation != 0) | ~np.isnan(network.buses.setpoint)
    for part in rows_where(np.bincount(bus_of)[bus_of] > 1):
        parts.setdefault(int(bus_of[part]), []).extend([str(labels[part])] * int(injecting[part]))
    names = {name: str(labels[part]) for name, part in unique_names(network.bus_names).items()}
    own = {str(label): int(bus) for label, bus in zip(labels.tolist(), bus_of, strict=True)}
    origin = Origin(
        bus_names={name: own[label] for name, label in names.items()} | own,
        labels_of={name: label for name, label in names.items() if own[label] in parts and name not in own},
        branch_names=network.branch_names,
        circuits=network.circuits,
        merged=parts,
        inner=inner,
        open_ends=open_ends,
        boundary_nodes={int(bus_of[bus]): key for bus, key in network.boundary_nodes.items()},
        notes=tuple(notes),
        power_flow_notes=tuple(network.power_flow_notes),
        detail=detail,
    )
    branches = replace(branches, from_bus=ends[:, 0].copy(), to_bus=ends[:, 1].copy(), closed=closed & ~looped)
    buses = Buses.joined([buses, added])
    _pass_on_voltages(buses, branches, inner)
    return Grid(network.base_mva, buses, branches, origin)


def _pass_on_voltages(buses: Buses, branches: Branches, inner: Iterable[int]) -> None:
    """Give each added bus that has no stored voltage a neighbour's. Behind a transformer, a flat start misleads."""
    blank = np.isin(np.arange(len(buses)), list(inner)) & (buses.va == 0) & (buses.types != BusType.REFERENCE)
    ends, ratio = branches.ends()[branches.closed], branches.ratio[branches.closed]
    while (reach := blank[ends] & ~blank[ends[:, ::-1]]).any():
        # A star point follows its first winding.
        at, first = np.unique(ends[reach], return_index=True)
        branch, side = np.argwhere(reach)[first].T
        known, step = ends[branch, 1 - side], np.where(side, 1 / ratio[branch], ratio[branch])
        buses.va[at], buses.vm[at], blank[at] = buses.va[known] + np.angle(step), buses.vm[known] * np.abs(step), False


def _check(network: Network) -> None:
    buses, branches = network.buses, network.branches
    if not len(buses) or not 0 < network.base_mva < np.inf:
        raise InputError(f"{network.source}: the network needs a positive base power and at least one bus.")
    numbers = np.stack([branches.impedance, branches.from_shunt, branches.to_shunt, branches.ratio], axis=1)
    if faulty := branches.names[any_in_row(~np.isfinite(numbers)) | (branches.ratio == 0)].tolist():
        raise InputError(f"{network.source}: {listed(faulty)}: an impedance, admittance or ratio is missing.")
    if faulty := buses.labels[~np.isfinite(buses.shunt) | ~np.isfinite(buses.base_kv)].tolist():
        raise InputError(f"{network.source}: bus {listed(faulty)}: the base voltage or a shunt's value is missing.")


def _merged(network: Network) -> tuple[Buses, Ints]:
    """One bus for each group of joined ones, with the label of the first, and each bus's new position."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    buses, count = network.buses, len(network.buses)
    joins = network.joins[~any_in_row(buses.types[network.joins] == BusType.ISOLATED)]
    group = connected_components(coo_array((np.ones(len(joins)), joins.T), shape=(count, count)), directed=False)[1]
    first = np.unique(group, return_index=True)[1]
    bus_of: Ints = np.argsort(np.argsort(first))[group]
    return buses.merged(bus_of), bus_of
