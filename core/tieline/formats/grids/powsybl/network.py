"""A grid from a PowSyBl network, whose model is in ohms, siemens and kV."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tieline.arrays import Array, Complexes, Ints, objects
from tieline.errors import InputError, listed
from tieline.formats.grids.conversion import IDLE, Network, as_injections
from tieline.formats.grids.powsybl.elements import CLOCK_EXTENSIONS, INJECTIONS, KNOWN_TYPES, REFUSED
from tieline.grid.model import Branches, Buses, BusType, parse_label


class Conversion:
    """Our buses are those of the bus-breaker view, then the star points, then the boundary nodes."""

    def __init__(self, network: Any, source: str, base_mva: float = 100) -> None:
        self.source, self._name, self._base = network, source, base_mva
        self._tables: dict[str, Any] = {}
        self._model_of = {
            level: key
            for key in self.source.get_sub_networks().index
            for level in self.source.get_sub_network(key).get_voltage_levels(attributes=[]).index
        }
        self._buses = self.table("bus_breaker_view_buses")
        self._levels = self.table("voltage_levels").loc[self._buses.voltage_level_id]
        self._windings, self._boundaries = self.table("3_windings_transformers"), self.table("boundary_lines")
        own = self._boundaries
        keys = [tie or name for name, tie in zip(own.index, own.tie_line_id, strict=True)]
        first = {key: row for row, key in reversed(list(enumerate(keys)))}
        self._nodes = own.iloc[sorted(first.values())]
        self.boundary_node_of = (
            len(self._buses)
            + len(self._windings)
            + np.searchsorted(sorted(first.values()), [first[key] for key in keys])
        )
        self._hosts = np.concatenate([self._at(self._windings, "1"), self._at(self._nodes)])
        kv = self._levels.nominal_v.to_numpy()
        self._kv = np.concatenate([kv, self._windings.rated_u0, kv[self._at(self._nodes)]])
        terminals = self.table("terminals")
        types = self.table("identifiables").type.reindex(terminals.index)
        self._others = terminals.assign(type=types)[~types.isin(KNOWN_TYPES) & terminals.connected.astype(bool)]

    def table(self, name: str) -> Any:
        """One of the network's, as it was when it was first asked for."""
        if name not in self._tables:
            self._tables[name] = self.by_model(name, getattr(self.source, f"get_{name}")(all_attributes=True))
        return self._tables[name]

    def by_model(self, name: str, table: Any) -> Any:
        """PowSyBl lists the models of an assembled grid in an order that changes from one loading to the next."""
        levels = (
            table.index if name == "voltage_levels" else table.get("voltage_level_id", table.get("voltage_level1_id"))
        )
        if not self._model_of or levels is None:
            return table
        return table.iloc[np.argsort([self._model_of.get(level, "") for level in levels], kind="stable")]

    def _at(self, table: Any, side: str = "") -> Ints:
        at = np.asarray(self._buses.index.get_indexer(table[f"bus_breaker_bus{side}_id"]), np.int64)
        if (at < 0).any():
            raise InputError(f"{self._name}: {table.index[at < 0][0]} stands at no bus.")
        return at

    def _running(self, name: str) -> Any:
        table = self.table(name)
        return table[table.connected.to_numpy(bool)]

    def network(self) -> Network:
        """The network in per unit."""
        for name in REFUSED:
            table = self.table(name)
            if len(table := table[table.filter(regex="^connected").any(axis=1)]):
                raise InputError(f"{self._name}: {table.index[0]} is one of the {name}, which we cannot model.")
        switches, bars = self.table("switches"), self.table("busbar_sections")
        switches = switches[
            ~switches.open & (switches.bus_breaker_bus1_id != "") & (switches.bus_breaker_bus2_id != "")
        ]
        names = [*zip(self._buses.index, range(len(self._buses)), strict=True)]
        names += [*zip(self._buses.name, range(len(self._buses)), strict=True)]
        names += [*zip(bars.index, self._at(bars).tolist(), strict=True)]
        names += [*zip(bars.name, self._at(bars).tolist(), strict=True)]
        branches, connected, branch_names = self._branches()
        return Network(
            self._name,
            self._base,
            self._all_buses(),
            branches,
            connected,
            np.stack([self._at(switches, "1"), self._at(switches, "2")], axis=1),
            inner=dict(enumerate(self._hosts.tolist(), len(self._buses))),
            bus_names=names,
            branch_names=branch_names,
            boundary_nodes=self._boundary_nodes(),
            notes=list(self._notes()),
        )

    def _boundary_nodes(self) -> dict[int, str]:
        """Those whose other half is not in this file. Behind an HVDC boundary there is only an injection."""
        lines = self._boundaries
        is_ac = lines.get("isHvdc", "") != "true"
        rows = zip(self.boundary_node_of.tolist(), lines.pairing_key, is_ac & ~lines.paired.astype(bool), strict=True)
        return {node: key.strip() for node, key, is_border in rows if is_border and key.strip()}

    def _notes(self) -> Iterator[str]:
        for name, kind in INJECTIONS.items():
            yield from as_injections(kind, shown_names(self._running(name)))
        for kind, terminals in self._others.groupby("type"):
            yield from as_injections(kind.replace("_", " ").capitalize(), terminals.index.unique().tolist())
        for name in CLOCK_EXTENSIONS:
            clocks = self.source.get_extensions(name)
            if turned := clocks.index[(clocks != 0).any(axis=1)].tolist():
                yield f"Transformer {listed(turned)}: the phase shift of the vector group is not applied."

    def cgmes_terminals(self) -> dict[str, int]:
        """The bus of each connected CGMES terminal."""
        aliases, found = self.table("aliases"), dict[object, int]()
        by_type = {
            kind: rows.alias for kind, rows in aliases.groupby("alias_type") if kind.startswith("CGMES.Terminal")
        }
        if not by_type or (self._levels.topology_kind != "NODE_BREAKER").all():
            return {}
        tables = {
            "injections": [""],
            "busbar_sections": [""],
            "branches": ["1", "2"],
            "3_windings_transformers": [*"123"],
        }
        for name, sides in tables.items():
            table = self.table(name)
            for side in sides:
                buses = table[f"bus_breaker_bus{side}_id"][table[f"connected{side}"].to_numpy(bool)]
                terminals = buses.index.map(by_type.get(f"CGMES.Terminal{side or 1}", {}))
                found |= dict(zip(terminals, self._buses.index.get_indexer(buses).tolist(), strict=True))
        terminals = self._boundaries.index.map(by_type.get("CGMES.Terminal_Boundary", {}))
        found |= dict(zip(terminals, self.boundary_node_of.tolist(), strict=True))
        return {terminal: bus for terminal, bus in found.items() if isinstance(terminal, str) and bus >= 0}

    def _all_buses(self) -> Buses:
        own, count = self._buses, len(self._buses)
        labels = shown_names(own)
        labels += [f"{name} star" for name in shown_names(self._windings)]
        keys = self._nodes.pairing_key.astype(str).str.strip()
        usable = (keys != "") & ~keys.duplicated(keep=False) & ~keys.isin(labels)
        labels += [
            key if use else f"{name} boundary"
            for key, use, name in zip(keys, usable, shown_names(self._nodes), strict=True)
        ]
        countries = self.table("substations").country.reindex(self._levels.substation_id).fillna("").tolist()
        buses = Buses.labelled(
            objects(list(map(parse_label, labels))),
            base_kv=self._kv.copy(),
            areas=objects(countries + [countries[host] for host in self._hosts]),
        )
        buses.vm[:count] = np.nan_to_num(own.v_mag.to_numpy() / self._kv[:count], nan=1)
        buses.va[:count] = np.radians(np.nan_to_num(own.v_angle.to_numpy()))
        shunts = self._running("shunt_compensators")
        at = self._at(shunts)
        np.add.at(buses.shunt, at, (shunts.g + 1j * shunts.b).to_numpy() * self._kv[at] ** 2 / self._base)
        self._add_injections(buses)
        return buses

    def other_loads(self) -> tuple[Ints, Complexes]:
        """The buses and the MVA of fictitious loads, and of equipment that the conversion does not know."""
        power = self._buses[["fictitious_p0", "fictitious_q0"]].fillna(0).to_numpy() @ [1, 1j]
        # Their terminals tell only the electrical node, so each of its buses may have the injection.
        at = np.flatnonzero(self._buses.bus_id.isin(set(self._others.bus_id) - {""}).to_numpy() | (power != 0))
        return at, power[at]

    def _add_injections(self, buses: Buses) -> None:
        def add(column: Complexes, at: Ints, p: Any, q: Any) -> None:
            power = (np.nan_to_num(np.asarray(p, float)) + 1j * np.nan_to_num(np.asarray(q, float))) / self._base
            np.add.at(column, at, np.where(power == 0, IDLE, power))

        loads, alone = self._running("loads"), ~self._boundaries.paired.to_numpy(bool)
        add(buses.load, self._at(loads), loads.p0, loads.q0)
        add(buses.load, self.boundary_node_of[alone], self._boundaries.p0[alone], self._boundaries.q0[alone])
        beyond = self.table("boundary_lines_generation").reindex(self._boundaries.index)
        add(buses.generation, self.boundary_node_of[alone], beyond.target_p[alone], beyond.target_q[alone])
        for converters in map(self._running, INJECTIONS):
            add(buses.load, self._at(converters), converters.p, converters.q)
        at, power = self.other_loads()
        add(buses.load, at, power.real, power.imag)
        generators = self._running("generators")
        for units in (self._running("batteries"), generators):
            add(buses.generation, self._at(units), units.target_p, units.target_q)
        holding = generators[generators.voltage_regulator_on.to_numpy(bool)]
        at = self._at(holding)
        local = (holding.regulated_bus_id == holding.bus_id).to_numpy()
        buses.setpoint[at] = np.where(local, holding.target_v / self._kv[at], buses.vm[at])
        buses.types[at] = BusType.GENERATOR
        slack = self._buses.bus_id.isin(self.source.get_extensions("slackTerminal").bus_id) & (self._buses.bus_id != "")
        reference = np.flatnonzero(slack & ~self._buses.bus_id.duplicated())
        if not len(reference) and len(generators):
            reference = self._at(generators)[[int(np.nan_to_num(generators.target_p.to_numpy()).argmax())]]
        buses.types[reference] = BusType.REFERENCE

    def _branches(self) -> tuple[Branches, Array, list[tuple[str, int]]]:
        parts, connected, names = list[Branches](), [], list[tuple[str, int]]()

        def add(
            table: Any, ends: tuple[Ints, Ints], live: tuple[Any, Any], model: tuple[Any, ...], side: str = ""
        ) -> None:
            ohms, near, far, step_up = (np.broadcast_to(np.asarray(part, complex), len(table)) for part in model)
            base, first = self._kv[ends[1]] ** 2 / self._base, sum(map(len, parts))
            parts.append(
                Branches(
                    numbers=first + 1 + np.arange(len(table)),
                    names=objects([f"{name} {side}".strip() for name in shown_names(table)]),
                    from_bus=ends[0],
                    to_bus=ends[1],
                    impedance=ohms / base,
                    from_shunt=near * base,
                    to_shunt=far * base,
                    ratio=self._kv[ends[1]] / self._kv[ends[0]] / step_up,
                    closed=np.ones(len(table), bool),
                )
            )
            connected.append(np.stack([np.broadcast_to(np.asarray(end, bool), len(table)) for end in live], axis=1))
            for column in (table.index, table.name, table.get("tie_line_id", ())):
                names.extend((name.strip(), at) for at, name in enumerate(column, first) if name.strip())

        def tapped(table: Any, side: str) -> tuple[Any, ...]:
            r, x, g, b = (table[f"{name}{side}_at_current_tap"].to_numpy() for name in "rxgb")
            return r + 1j * x, g + 1j * b, 0, table[f"rho{side}"] * np.exp(1j * np.radians(table[f"alpha{side}"]))

        line, two, three, edge = (
            self.table("lines"),
            self.table("2_windings_transformers"),
            self._windings,
            self._boundaries,
        )
        pi = line.r + 1j * line.x, line.g1 + 1j * line.b1, line.g2 + 1j * line.b2, 1
        for table, model in ((line, pi), (two, tapped(two, ""))):
            add(table, (self._at(table, "1"), self._at(table, "2")), (table.connected1, table.connected2), model)
        stars = len(self._buses) + np.arange(len(three))
        for side in "123":
            add(three, (self._at(three, side), stars), (three[f"connected{side}"], True), tapped(three, side), side)
        add(
            edge,
            (self._at(edge), self.boundary_node_of),
            (edge.connected, True),
            (edge.r + 1j * edge.x, edge.g + 1j * edge.b, 0, 1),
        )
        return Branches.joined(parts), np.concatenate(connected), names


def shown_names(table: Any) -> list[str]:
    """What each element is called: its id, unless that is as long as CGMES's and it has a name of its own."""
    names = table.name.astype(str).str.strip()
    rows = zip(names.index, names, names.duplicated(keep=False), strict=True)
    return [name if name and not twice and len(key) > 30 else key.strip() for key, name, twice in rows]
