"""The nodes, switches, units, tap changers and shunt steps of a PowSyBl network."""

from collections import defaultdict
from typing import Any

import numpy as np

from tieline.arrays import Ints
from tieline.exchange.components import component_of
from tieline.formats.grids.conversion import Network
from tieline.formats.grids.powsybl.cgmes_nodes import CgmesNodes
from tieline.formats.grids.powsybl.elements import INJECTIONS
from tieline.formats.grids.powsybl.network import Conversion, shown_names
from tieline.formats.grids.stations import Stations
from tieline.grid.equipment import Positions, UnitKind, Units
from tieline.grid.model import Grid

_CHANGERS = ("ratio", "phase")
# What a caller may change in its network after we have read it. How the nodes are wired is looked up only if needed.
_CHANGING = (
    *(f"{kind}_tap_changer{steps}s" for kind in _CHANGERS for steps in ("", "_step")),
    *("linear_shunt_compensator_sections", "non_linear_shunt_compensator_sections"),
)
_SIDES = {"": "", "ONE": "1", "TWO": "2", "THREE": "3"}
# The tables of all that has terminals, with their sides.
_TERMINALS = {
    **dict.fromkeys(("busbar_sections", "generators", "batteries", "loads", "shunt_compensators", *INJECTIONS), ("",)),
    "boundary_lines": ("",),
    "lines": "12",
    "2_windings_transformers": "12",
    "3_windings_transformers": "123",
}
_Node = tuple[str, int]  # its voltage level, and its number there


class Detail:
    """Makes the detailed grid when it is called."""

    def __init__(self, conversion: Conversion, network: Network, cgmes: CgmesNodes | None = None) -> None:
        self._arguments = conversion, network, cgmes
        for name in _CHANGING:
            conversion.table(name)

    def __call__(self) -> Grid:
        return _Builder(*self._arguments).grid()


class _Builder:
    def __init__(self, conversion: Conversion, network: Network, cgmes: CgmesNodes | None) -> None:
        self._conversion, self._table, self._network, self._cgmes = conversion, conversion.table, network, cgmes
        self._stations, self._buses = Stations(network), conversion.table("bus_breaker_view_buses")
        levels = self._table("voltage_levels")
        self._levels = dict(zip(levels.index, shown_names(levels), strict=True))
        self._wired = levels.index[levels.topology_kind == "NODE_BREAKER"]
        self._position: dict[_Node, int] = {}
        self._bars: set[_Node] = set()
        self._aliases: dict[tuple[str, str], str] = {}
        if conversion.source.source_format == "CGMES" or cgmes:
            aliases = self._table("aliases")
            self._aliases = dict(zip(zip(aliases.index, aliases.alias_type, strict=True), aliases.alias, strict=True))

    def grid(self) -> Grid:
        self._add_nodes()
        self._add_switches()
        rows = self._move_branches()
        self._add_units()
        self._add_shunts()
        for kind in _CHANGERS:
            self._add_taps(kind, rows)
        return self._stations.grid()

    def _known(self) -> tuple[dict[_Node, int], dict[_Node, list[str]]]:
        """The bus of each node that has equipment, and the names of busbars and then of CGMES's connectivity nodes."""
        bus_of, names, points = dict[_Node, int](), defaultdict[_Node, list[str]](list), dict[_Node, list[str]]()
        bars, switches = self._table("busbar_sections"), self._table("switches")
        for level, node, *own in zip(
            bars.voltage_level_id, bars.node, shown_names(bars), bars.index, bars.name, strict=True
        ):
            names[level, node] += own
        for name, sides in (*_TERMINALS.items(), ("switches", "12")):
            table = self._table(name)
            for side in sides:
                levels = table["voltage_level_id" if table is switches else f"voltage_level{side}_id"]
                buses = self._buses.index.get_indexer(table[f"bus_breaker_bus{side}_id"]).tolist()
                for key, level, node, bus in zip(table.index, levels, table[f"node{side}"], buses, strict=True):
                    bus_of |= {(level, node): bus} if bus >= 0 else {}
                    if self._cgmes and (terminal := self._aliases.get((key, f"CGMES.Terminal{side or 1}"))):
                        points.setdefault((level, node), self._cgmes.point_names(terminal))
        for bus, (key, level) in enumerate(self._buses.voltage_level_id.items()):
            if (number := key.removeprefix(f"{level}_")).isdecimal():
                bus_of.setdefault((level, int(number)), bus)
        self._bars = set(names)
        return bus_of, {node: names.get(node, []) + points.get(node, []) for node in (*names, *points)}

    def _add_nodes(self) -> None:
        if not len(self._wired):
            return
        (bus_of, names), stations = self._known(), self._stations
        switches, hosts_in = dict(iter(self._table("switches").groupby("voltage_level_id"))), defaultdict(list)
        for bus, level in enumerate(self._buses.voltage_level_id):
            hosts_in[level].append(bus)
        for level in self._wired:
            topology, own = self._conversion.source.get_node_breaker_topology(level), switches.get(level)
            numbers = np.sort(topology.nodes.index.to_numpy(np.int64))
            if not len(numbers) or not hosts_in[level]:
                continue
            wires = np.searchsorted(numbers, topology.internal_connections[["node1", "node2"]].to_numpy(np.int64))
            inside = wires[:0] if own is None else own[~own.open & ~own.retained][["node1", "node2"]].to_numpy(np.int64)
            point = component_of(len(numbers), wires).tolist()
            part = component_of(len(numbers), np.concatenate([wires, np.searchsorted(numbers, inside)])).tolist()
            nodes = [(level, number) for number in numbers.tolist()]
            host_of = {at: bus_of[node] for at, node in zip(part, nodes, strict=True) if node in bus_of}
            members = defaultdict(list)
            for at, node in zip(point, nodes, strict=True):
                members[at].append(node)
            stations.emptied[hosts_in[level]] = True
            standing = set[int]()
            # A busbar stands for its bus, or else the bus's first node.
            for at in sorted(members, key=lambda at: not self._bars.intersection(members[at])):
                ordered = sorted(members[at], key=lambda node: node not in self._bars)
                own_names = [name for node in ordered for name in names.get(node, ())]
                host = host_of.get(part[at], hosts_in[level][0])
                is_host = part[at] in host_of and host not in standing
                if is_host:
                    standing.add(host)
                    stations.is_bar[host] = ordered[0] in self._bars
                position = host
                if own_names or not is_host:
                    own_names.append(f"{self._levels[level]} node {ordered[0][1]}")
                    position = stations.add_node(own_names, host, is_host=is_host)
                    stations.parts[position] = host if part[at] in host_of else position
                self._position |= dict.fromkeys(ordered, position)

    def _at(self, table: Any, side: str = "", level: str | None = None) -> tuple[Ints, Any]:
        """The node of each terminal, and whether it is attached there."""
        nodes = zip(table[level or f"voltage_level{side}_id"], table[f"node{side}"], strict=True)
        wired = np.array([self._position.get(node, -1) for node in nodes], np.int64)
        buses = self._buses.index.get_indexer(table[f"bus_breaker_bus{side}_id"])
        return np.where(wired >= 0, wired, buses), (wired >= 0) | np.asarray(table.get(f"connected{side}", True), bool)

    def _add_switches(self) -> None:
        table = self._table("switches")
        ends = (self._at(table, side, "voltage_level_id")[0].tolist() for side in "12")
        rows = zip(
            table.kind != "BREAKER", table.fictitious, table.itertuples(), shown_names(table), *ends, strict=True
        )
        for _, _, switch, name, one, other in sorted(rows, key=lambda row: row[:2]):
            if min(one, other) >= 0:
                self._stations.add_switch(name, [switch.Index, switch.name], one, other, closed=not switch.open)

    def _move_branches(self) -> dict[tuple[str, str], int]:
        """Returns the row of each branch, by its id and its winding."""
        rows, stations = dict[tuple[str, str], int](), self._stations
        tables = [("lines", "", "12"), ("2_windings_transformers", "", "12")]
        tables += [("3_windings_transformers", side, side) for side in "123"]
        for name, winding, sides in (*tables, ("boundary_lines", "", ("",))):
            table, first = self._table(name), len(rows)
            own = first + np.arange(len(table))
            rows |= {(key, winding): row for row, key in enumerate(table.index, first)}
            for end, side in enumerate(sides):
                stations.ends[own, end], stations.connected[own, end] = self._at(table, side)
        return rows

    def _add_units(self) -> None:
        kinds = {
            **dict.fromkeys(("generators", "batteries"), (UnitKind.GENERATOR, "target_p", "target_q")),
            "loads": (UnitKind.LOAD, "p0", "q0"),
            **dict.fromkeys(INJECTIONS, (UnitKind.LOAD, "p", "q")),
        }
        for name, (kind, p, q) in kinds.items():
            table = self._table(name)
            power = np.nan_to_num(table[p].to_numpy(float)) + 1j * np.nan_to_num(table[q].to_numpy(float))
            at, is_attached = self._at(table)
            units = Units.of(shown_names(table), kind, at, power / self._network.base_mva, is_attached)
            self._stations.add_units(units, table.index, table.name)
        at, power = self._conversion.other_loads()
        self._stations.add_units(Units.of([""] * len(at), UnitKind.LOAD, at, power / self._network.base_mva))

    def _add_shunts(self) -> None:
        table, stations = self._table("shunt_compensators"), self._stations
        linear, others = (self._table(f"{kind}linear_shunt_compensator_sections") for kind in ("", "non_"))
        for shunt, name, node, is_attached in zip(
            table.itertuples(), shown_names(table), *self._at(table), strict=True
        ):
            host = stations.hosts[node]
            scale, present = self._network.buses.base_kv[host] ** 2 / self._network.base_mva, shunt.g + 1j * shunt.b
            if stations.emptied[host]:
                stations.add_shunt(node, present * scale)
            if shunt.Index in linear.index:
                own = linear.loc[shunt.Index]
                each = np.nan_to_num(own.g_per_section) + 1j * own.b_per_section
                admittances = each * np.arange(own.max_section_count + 1)
            else:
                own = others.loc[[shunt.Index]].sort_index()
                admittances = np.append(0j, np.nan_to_num(own.g.to_numpy()) + 1j * own.b.to_numpy())
            added, steps = (admittances - present) * scale * is_attached, np.arange(len(admittances))
            positions = Positions.of(name, steps, shunt.section_count, bus=node, shunt=added)
            stations.add_changer([positions], [shunt.Index, shunt.name])

    def _add_taps(self, kind: str, rows: dict[tuple[str, str], int]) -> None:
        """A step's r, x, g and b are changes in percent."""
        changers, steps = self._table(f"{kind}_tap_changers"), self._table(f"{kind}_tap_changer_steps").reset_index()
        both = [{*zip((one := self._table(f"{name}_tap_changers")).index, one.side, strict=True)} for name in _CHANGERS]
        tap_of = dict(zip(zip(changers.index, changers.side, strict=True), changers.tap, strict=True))
        for (key, side), own in steps.sort_values("position").groupby(["id", "side"]):
            row, tap = rows[key, _SIDES[side]], tap_of[key, side]
            numbers = own.reindex(columns=["rho", "alpha", *"rxgb"], fill_value=0).to_numpy(float)
            numbers[:, 2:] += 100
            given = numbers[(own.position == tap).to_numpy().argmax()]
            rho, _, r, x, g, b = np.divide(numbers, given, out=np.ones_like(numbers), where=given != 0).T
            changes = {"ratio": 1 / rho, "shift": np.radians(given[1] - numbers[:, 1])}
            changes |= {"impedance": r + 1j * x, "from_shunt": g + 1j * b}
            name, suffix = self._network.branches.names[row], f" {kind}"
            others = [name + suffix, f"{key} {_SIDES[side]}".strip() + suffix, name, key]
            others += [
                self._aliases.get((key, f"CGMES.{kind.title()}TapChanger{end}"), "") for end in _SIDES[side] or "12"
            ]
            name += suffix * all((key, side) in have for have in both)
            self._stations.add_changer([Positions.of(name, own.position, tap, branch=row, **changes)], others)
