"""The substations, units, tap changers and switched shunts of a RAW file."""

from collections import Counter, defaultdict
from functools import cached_property, partial

import numpy as np

from tieline.errors import InputError
from tieline.exchange.components import component_of
from tieline.formats.grids.conversion import Network, assemble
from tieline.formats.grids.powsybl.psse_lines import Record
from tieline.formats.grids.powsybl.psse_records import RawFile, Substation, circuit
from tieline.formats.grids.stations import Stations
from tieline.grid.equipment import Positions, UnitKind, Units
from tieline.grid.model import Grid

_BREAKER, _MOST_STEPS = 2, 9999
# How many other buses a terminal's record names before the equipment's id.
_OTHER_BUSES = {"B": 1, "2": 1, "3": 2}
_Terminal = tuple[str, int, frozenset[int], str]  # its type, its bus, the other buses, and the id


def with_substations(network: Network, raw: RawFile, injecting: list[int]) -> Grid:
    """The grid as the file's substations are switched. The buses in `injecting` have converters or the like."""
    plain = _Builder(network, raw, injecting).stations.as_switched() if raw.substations else network
    return assemble(plain, partial(_detailed, network, raw, injecting))


def _detailed(network: Network, raw: RawFile, injecting: list[int]) -> Grid:
    builder = _Builder(network, raw, injecting)
    builder.add_taps()
    return builder.stations.grid()


class _Builder:
    def __init__(self, network: Network, raw: RawFile, injecting: list[int]) -> None:
        self._network, self._raw, self.stations = network, raw, Stations(network)
        self._bus_of = {number: row for row, number in enumerate(raw.buses)}
        self._node_of: dict[_Terminal, int] = {}
        for substation in raw.substations:
            self._add_substation(substation)
        first, stations = self.stations.joined(), self.stations
        stations.parts = [
            host if first[node] == first[host] else int(first[node]) for node, host in enumerate(stations.hosts)
        ]
        self._windings = self._move_branches()
        self._add_units(injecting)
        self._add_shunts()

    def _add_substation(self, substation: Substation) -> None:
        stations, name = self.stations, substation.head.text(1) or f"substation {substation.head.whole(0)}"
        row_of = {node.whole(0): row for row, node in enumerate(substation.nodes)}

        def row(record: Record, position: int) -> int:
            if record.whole(position) not in row_of:
                raise InputError(f"{record.place}: {name} has no node {record.whole(position)}.")
            return row_of[record.whole(position)]

        ends = np.array([[row(switch, 0), row(switch, 1)] for switch in substation.switches], np.int64).reshape(-1, 2)
        in_service = np.array([node.whole(3, 1) != 0 for node in substation.nodes], bool)
        closed = np.array([one.whole(5, 1) != 0 for one in substation.switches], bool) & in_service[ends].all(axis=1)
        # A bus's number stays with the part that has most of its equipment, and there with the busbar.
        part, degree = component_of(len(in_service), ends[closed]), Counter(ends.ravel().tolist())
        weight = Counter((terminal.whole(0), part[row(terminal, 1)]) for terminal in substation.terminals)
        standing: dict[int, int] = {}
        for at, node in sorted(
            enumerate(substation.nodes), key=lambda one: (-weight[one[1].whole(2), part[one[0]]], -degree[one[0]])
        ):
            if node.whole(2) not in self._bus_of:
                raise InputError(f"{node.place}: bus {node.whole(2)} is not in the bus data.")
            standing.setdefault(node.whole(2), at)
        nodes = []
        for at, node in enumerate(substation.nodes):
            names = [f"{name} {node.text(1)}" if node.text(1) else "", f"{name} node {node.whole(0)}"]
            nodes.append(stations.add_node(names, self._bus_of[node.whole(2)], is_host=standing[node.whole(2)] == at))
            stations.emptied[self._bus_of[node.whole(2)]] = True
        for at, switch in sorted(enumerate(substation.switches), key=lambda one: one[1].whole(4, 1) != _BREAKER):
            numbered = f"{name} {switch.whole(0)}-{switch.whole(1)}-{switch.text(2, '1')}"
            own = f"{name} {switch.text(3)}" if switch.text(3) else numbered
            shown = switch.text(3) if self._switch_names[switch.text(3)] == 1 and switch.text(3) else own
            one, other = (nodes[end] for end in ends[at])
            stations.add_switch(shown, [own, numbered, switch.text(3)], one, other, closed=bool(closed[at]))
        for terminal in substation.terminals:
            kind = terminal.text(2).upper()
            count = _OTHER_BUSES.get(kind, 0)
            others = frozenset(abs(terminal.whole(3 + at)) for at in range(count))
            own = circuit(terminal, 3 + count)
            self._node_of["B" if kind == "2" else kind, terminal.whole(0), others, own] = nodes[row(terminal, 1)]

    @cached_property
    def _switch_names(self) -> Counter[str]:
        return Counter(switch.text(3) for substation in self._raw.substations for switch in substation.switches)

    def _node(self, kind: str, bus: int, own: str, others: frozenset[int] = frozenset()) -> int:
        """Equipment without a terminal's record stands at the bus itself."""
        return self._node_of.get((kind, bus, others, own), self._bus_of[bus])

    def _move_branches(self) -> list[tuple[int, Record]]:
        """Returns the row of each transformer's winding, with its record."""
        row, windings, ends = 0, [], self.stations.ends
        for section in ("branch", "switching device", "transformer"):
            for head, *lines in self._raw.sections[section]:
                buses = [abs(head.whole(at)) for at in range(max(2, len(lines) - 1))]
                own, is_three = circuit(head, 3 if lines else 2), len(buses) == 3
                for at, bus in enumerate(buses):
                    node = self._node("3" if is_three else "B", bus, own, frozenset(buses) - {bus})
                    branch = row + at * is_three
                    ends[branch, ends[branch].tolist().index(self._bus_of[bus])] = node
                count = 3 if is_three else 1
                windings += [(row + at, line) for at, line in enumerate(lines[1 : 1 + count])]
                row += count
        return windings

    def _add_units(self, injecting: list[int]) -> None:
        raw, base = self._raw, self._network.base_mva
        for section, word, letter, kind in (
            ("generator", "gen", "M", UnitKind.GENERATOR),
            ("load", "load", "L", UnitKind.LOAD),
        ):
            records = [record for (record,) in raw.sections[section]]
            is_load = kind == UnitKind.LOAD
            names = [f"{word} {one.whole(0)} {one.text(1, '1')}" for one in records]
            nodes = [self._node(letter, one.whole(0), circuit(one, 1)) for one in records]
            power = [complex(*(raw.drawn(one) if is_load else one.numbers(2, 3))) / base for one in records]
            running = [one.whole(2, 1) if is_load else raw.is_running(one) for one in records]
            self.stations.add_units(
                Units.of(names, kind, nodes, power, running), [f"{word} {one.whole(0)}" for one in records]
            )
        others = defaultdict[int, list[int]](list)
        for (letter, bus, _, _), node in self._node_of.items():
            others[bus] += [node] * (letter not in "LFMSB3")
        nodes = [node for bus in dict.fromkeys(injecting) for node in others[bus] or [self._bus_of[bus]]]
        self.stations.add_units(Units.of([""] * len(nodes), UnitKind.LOAD, nodes, 0))

    def _add_shunts(self) -> None:
        raw, stations, base = self._raw, self.stations, self._network.base_mva
        for (shunt,) in raw.sections["fixed shunt"]:
            if shunt.whole(2, 1) and stations.emptied[self._bus_of[shunt.whole(0)]]:
                stations.add_shunt(
                    self._node("F", shunt.whole(0), circuit(shunt, 1)), complex(*shunt.numbers(3, 4)) / base
                )
        for (shunt,) in raw.sections["switched shunt"]:
            (status, present), bus = raw.switched_shunt_fields(shunt), shunt.whole(0)
            if status and not shunt.whole(status, 1):
                continue
            has_id = raw.revision == 35
            node = self._node("S", bus, circuit(shunt, 1) if has_id else "1")
            if stations.emptied[self._bus_of[bus]]:
                stations.add_shunt(node, 1j * shunt.number(present) / base)
            # Revision 35 has a status before each block's number of steps and Mvar for each.
            firsts = range(present + 1 + has_id, len(shunt.fields) - 1, 2 + has_id)
            blocks = [
                (min(shunt.whole(at), _MOST_STEPS), shunt.number(at + 1))
                for at in firsts
                if not has_id or shunt.whole(at - 1, 1)
            ]
            down, up = (
                np.cumsum([mvar for count, mvar in blocks for _ in range(count) if mvar * sign > 0]) for sign in (-1, 1)
            )
            added, steps = (
                np.concatenate([down[::-1], [0], up]) - shunt.number(present),
                np.arange(-len(down), len(up) + 1),
            )
            name, given = (
                f"shunt {bus} {shunt.text(1, '1')}" if has_id else f"shunt {bus}",
                steps[np.abs(added).argmin()],
            )
            stations.add_changer(
                [Positions.of(name, steps, given, bus=node, shunt=1j * added / base)], [f"shunt {bus}"]
            )

    def add_taps(self) -> None:
        """A winding with a control mode has NTP even steps, from position 1 at RMI to NTP at RMA."""
        branches, revision = self._network.branches, self._raw.revision
        mode, limits, count = {34: (15, 17, 21), 35: (15, 18, 22)}.get(revision, (6, 8, 12))
        for row, winding in self._windings:
            if not (code := abs(winding.whole(mode))) or not 1 < (steps := winding.whole(count, 33)) <= _MOST_STEPS:
                continue
            values = np.linspace(winding.number(limits + 1, 0.9), winding.number(limits, 1.1), steps)
            present = winding.number(2) if code in (3, 5) else winding.number(0) or 1.0
            change = {"shift": np.radians(values - present)} if code in (3, 5) else {"ratio": values / present}
            given = 1 + int(np.abs(values - present).argmin())
            self.stations.add_changer(
                [Positions.of(branches.names[row], np.arange(1, steps + 1), given, branch=row, **change)], []
            )
