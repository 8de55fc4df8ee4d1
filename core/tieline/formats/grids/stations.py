"""Adding a file's nodes, switches, units and step tables to a network of buses and branches."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tieline.arrays import Ints, objects
from tieline.exchange.components import component_of
from tieline.formats.grids.conversion import IDLE, Network, assemble
from tieline.grid.equipment import Equipment, Nodes, Positions, UnitKind, Units
from tieline.grid.model import Branches, Buses, BusType, Grid, Label


class Stations:
    """The network's buses keep their places and its branches their rows. Nodes and switches come after them.

    A node belongs to a bus of the network, its host. Where equipment has moved from a host to its nodes, all of that
    host's shunts and units must be added.
    """

    def __init__(self, network: Network) -> None:
        self._network, self._count = network, len(network.buses)
        self._labels: list[Label] = network.buses.labels.tolist()
        self._taken = set(map(str, self._labels))
        self.hosts, self._points, self.parts = (list(range(self._count)) for _ in range(3))
        self.is_bar = [True] * self._count
        self.bus_names, self.branch_names = list(network.bus_names), list(network.branch_names)
        self.ends, self.connected = network.branches.ends(), network.connected.copy()
        self.emptied = np.zeros(self._count, bool)  # the hosts whose equipment has moved
        self._switches: list[tuple[str, int, int, bool]] = []
        self._shunts: list[tuple[int, complex]] = []
        self._units, self._positions = [Units.of([], UnitKind.LOAD, [], 0)], list[Positions]()
        self._element_names: list[tuple[str, str]] = []
        self._elements = {""}

    def add_node(self, names: Sequence[str], host: int, *, is_host: bool = False) -> int:
        """A node, labelled with the first of its names that is free. It may be the one that stands for its host."""
        node, last = len(self._labels), names[-1]
        label = next((name for name in names if name and name not in self._taken), f"{last} ({node + 1})")
        self._taken.add(label)
        self._labels.append(label)
        self.hosts.append(host)
        self._points.append(host if is_host else node)
        self.parts.append(host)
        self.is_bar.append(False)
        self.bus_names += [(name, node) for name in names if name]
        return node

    def add_switch(self, name: str, others: Iterable[object], one: int, other: int, *, closed: bool) -> None:
        """Of several that a finding cannot tell apart, the one added first is named, so add the breakers first."""
        row = len(self.ends) + len(self._switches)
        self._switches.append((name, one, other, closed))
        self.branch_names += [(text, row) for text in others if isinstance(text, str) and text]

    def add_shunt(self, node: int, admittance: complex) -> None:
        """One of an emptied host's."""
        self._shunts.append((node, admittance))

    def _own_name(self, name: str, others: Iterable[object]) -> str:
        names = [text.strip() for text in (name, *others) if isinstance(text, str) and text.strip()]
        own = next((text for text in names if text not in self._elements), f"{name} ({len(self._elements)})")
        self._elements.add(own)
        self._element_names += [(text, own) for text in names]
        return own

    def add_units(self, units: Units, *others: Iterable[object]) -> None:
        """With any number of columns of other names."""
        rows = zip(units.names.tolist(), *others, strict=True)
        names = [name and self._own_name(name, rest) for name, *rest in rows]
        self._units.append(replace(units, names=objects(names)))

    def add_changer(self, tables: Sequence[Positions], others: Iterable[object]) -> None:
        """A shunt or a tap changer, with a table for each branch that it changes."""
        if tables and len(tables[0]) > 1:
            name = self._own_name(tables[0].changers[0], others)
            self._positions += [replace(table, changers=objects([name] * len(table))) for table in tables]

    def _all_units(self) -> Units:
        """What injects at a bus for which no unit was added counts as one without a name."""
        buses, hosts, units = self._network.buses, np.array(self.hosts), Units.joined(self._units)
        injects = (buses.load != 0) | (buses.generation != 0) | ~np.isnan(buses.setpoint)
        injects[hosts[units.bus[units.in_service]]] = False
        bare = np.flatnonzero(injects)
        units = Units.joined(
            [units, Units.of([""] * len(bare), UnitKind.LOAD, bare, (buses.load - buses.generation)[bare])]
        )
        return replace(units, rows=np.arange(len(units)))

    def _nodes(self, units: Units) -> Buses:
        given, hosts = self._network.buses, np.array(self.hosts)
        nodes = replace(given.take(hosts), labels=objects(self._labels), rows=np.arange(len(hosts)))
        is_added = nodes.rows >= self._count
        blank, is_reference = is_added | self.emptied[hosts], ~is_added & (nodes.types == BusType.REFERENCE)
        nodes.shunt[blank] = nodes.load[blank] = nodes.generation[blank] = 0
        for node, admittance in self._shunts:
            nodes.shunt[node] += admittance
        moved = units.take(units.in_service & blank[units.bus])
        power, is_load = np.where(moved.power == 0, IDLE, moved.power * moved.signs), moved.kinds == UnitKind.LOAD
        np.add.at(nodes.load, moved.bus[is_load], power[is_load])
        np.add.at(nodes.generation, moved.bus[~is_load], power[~is_load])
        # The reference stays with the bus, and the voltage's setpoint goes with the generators.
        holds = (nodes.generation != 0) & ~np.isnan(nodes.setpoint)
        free = blank & ~is_reference & (is_added | (nodes.types != BusType.ISOLATED))
        nodes.setpoint[free & ~holds] = np.nan
        is_off = self.emptied[hosts] & (nodes.types == BusType.ISOLATED)
        nodes.types[free & ~is_off] = np.where(holds, BusType.GENERATOR, BusType.LOAD)[free & ~is_off]
        return nodes

    def _switch_rows(self) -> Branches:
        names, one, other, closed = zip(*self._switches, strict=True) if self._switches else ((),) * 4
        zero = np.zeros(len(names), complex)
        ends = np.array(one, np.int64), np.array(other, np.int64)
        numbers = len(self.ends) + 1 + np.arange(len(names))
        return Branches(numbers, objects(names), *ends, zero, zero, zero, zero + 1, np.array(closed, bool))

    def _network_on(self, buses: Buses, ends: Ints) -> Network:
        branches = replace(self._network.branches, from_bus=ends[:, 0], to_bus=ends[:, 1])
        return replace(self._network, buses=buses, branches=branches, connected=self.connected)

    def grid(self) -> Grid:
        """The detailed grid."""
        units, switches, given = self._all_units(), self._switch_rows(), self._network
        # A name that a node has no longer means its host.
        of_nodes = {name for name, bus in self.bus_names[len(given.bus_names) :]}
        names = [pair for pair in given.bus_names if pair[0] not in of_nodes] + self.bus_names[len(given.bus_names) :]
        network = replace(self._network_on(self._nodes(units), self.ends), joins=given.joins[:0], bus_names=names)
        grid, count = assemble(network), len(self.hosts)
        parts = np.array(self.parts)
        whole = component_of(count, given.joins)[parts]
        own = Nodes(np.array(self._points), parts, whole, np.array(self.is_bar))
        origin = replace(
            grid.origin,
            branch_names=self.branch_names,
            circuits=[*given.circuits, *["switch"] * len(switches)] if given.circuits else (),
            element_names=self._element_names,
        )
        equipment = Equipment(
            Nodes.joined([own, Nodes.apart(len(grid.buses) - count, count)]), units, Positions.listed(self._positions)
        )
        return Grid(grid.base_mva, grid.buses, Branches.joined([grid.branches, switches]), origin, equipment)

    def joined(self) -> Ints:
        """For each node, the first to which the file's closed switches join it."""
        switches, count = self._switch_rows(), len(self.hosts)
        twins = np.column_stack([np.arange(count), self._points])
        return component_of(count, np.concatenate([switches.ends()[switches.closed], twins]))

    def as_switched(self) -> Network:
        """The network of the buses that the file's switches form. A part that has split off a bus comes after all."""
        given, first, hosts = self._network, self.joined(), np.array(self.hosts)
        nodes = self._nodes(self._all_units())
        terminals = np.bincount(first[self.ends].ravel(), minlength=len(first))
        has_equipment = np.bincount(first, (nodes.load != 0) | (nodes.generation != 0) | (nodes.shunt != 0), len(first))
        is_bus = (first < self._count) | (terminals[first] + (has_equipment[first] > 0) > 1)
        target = np.where((first == first[hosts]) | ~is_bus, hosts, first)
        nodes.shunt[~is_bus] = nodes.load[~is_bus] = nodes.generation[~is_bus] = 0
        nodes.setpoint[~is_bus], nodes.types[~is_bus] = np.nan, np.minimum(nodes.types[~is_bus], BusType.LOAD)
        bus_of = np.unique(target, return_inverse=True)[1]
        coupled = np.column_stack([np.arange(self._count), first[: self._count]])
        return replace(
            self._network_on(nodes.merged(bus_of), bus_of[self.ends]),
            connected=self.connected & is_bus[self.ends],
            joins=np.concatenate([given.joins, coupled[coupled[:, 0] != coupled[:, 1]]]),
        )
