"""A solved case as PowSyBl's XIIDM, or as CGMES."""

import copy
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tieline.arrays import Bools
from tieline.errors import listed
from tieline.formats.grids.powsybl.files import as_one_file, grid_from_network, powsybl
from tieline.formats.grids.powsybl.network import Conversion
from tieline.formats.solved.cgmes import save_cgmes
from tieline.formats.solved.editing import ADDED, Amendment
from tieline.formats.solved.flat import UNLIMITED
from tieline.formats.solved.powsybl_network import network_of
from tieline.formats.solved.solution import Known, Solution, equipment_of, solve
from tieline.grid.model import Grid, Source

_SOLVED_POSITION = re.compile(r' solved(?:TapPosition|SectionCount)="-?[0-9]+"')
_NEW_EQUIPMENT = "Solved case: Units had to be added, so the EQ file is a new one from PowSyBl, and not your own."
_UNITS = {"generators": ("target_p", "target_q"), "batteries": ("target_p", "target_q"), "loads": ("p0", "q0")}
# The tables of the branches, in the order of the grid's rows, with the sides of their ends.
_BRANCHES = (
    *((name, ("1", "2")) for name in ("lines", "2_windings_transformers")),
    *(("3_windings_transformers", (side,)) for side in "123"),
    ("boundary_lines", ("",)),
)


class Own:
    """CGMES keeps its equipment files, so there no branch can be amended."""

    def __init__(self, source: Source, suffix: str) -> None:
        self._path = source.given if isinstance(source.given, str | os.PathLike) else None
        with powsybl(str(self._path or "the network")) as (library, _):
            if self._path is None:
                self._network = copy.deepcopy(source.given)
            else:
                with as_one_file(self._path) as file:
                    self._network = library.network.load(str(file.absolute()))
        self._network.per_unit = False
        self._is_cgmes = (
            self._path is not None and self._network.source_format == "CGMES" and suffix in (".zip", ".xml")
        )
        if source.positions != "input":
            self._network.apply_solved_tap_position_and_section_count_values()
        self._conversion = Conversion(self._network, "The PowSyBl network")
        self._set_converters()
        self.notes: list[str] = []

    def _table(self, name: str) -> Any:
        """As it is now, and in the order of the grid."""
        return self._conversion.by_model(name, getattr(self._network, f"get_{name}")(all_attributes=True))

    def _update(self, name: str, ids: Any, **columns: Any) -> None:
        if len(ids):
            columns = {key: np.broadcast_to(value, len(ids)).tolist() for key, value in columns.items()}
            getattr(self._network, f"update_{name}")(id=list(ids), **columns)

    def _set_converters(self) -> None:
        """Give the HVDC converters the powers that a power flow takes from their line's setpoint."""
        tables = {name: self._table(name) for name in ("lcc_converter_stations", "vsc_converter_stations")}
        stations = {key: (name, row) for name, table in tables.items() for key, row in table.iterrows()}
        for line in self._table("hvdc_lines").itertuples():
            keys = [line.converter_station1_id, line.converter_station2_id][
                :: 1 if "1_RECT" in line.converters_mode else -1
            ]
            sent = line.target_p * (1 - stations[keys[0]][1].loss_factor / 100)
            received = (sent - line.r * (sent / line.nominal_v) ** 2) * (1 - stations[keys[1]][1].loss_factor / 100)
            for key, drawn in zip(keys, (line.target_p, -received), strict=True):
                (name, station), drawn = stations[key], drawn * (line.connected1 and line.connected2)
                if name.startswith("lcc"):
                    reactive = abs(drawn * np.tan(np.arccos(station.power_factor)))
                else:
                    reactive = station.q if station.voltage_regulator_on else -station.target_q
                self._update(name, [key], p=drawn, q=reactive)

    def grid(self) -> Grid:
        return grid_from_network(self._network, "input").detailed

    def branches(self) -> list[tuple[str, str, tuple[str, ...]]]:
        """The table, the id and the sides of each of the grid's branches that is no switch."""
        return [(name, key, sides) for name, sides in _BRANCHES for key in self._table(name).index]

    def operate(self, grid: Grid, closed: Mapping[int, bool], positions: Mapping[str, float]) -> None:
        branches, switches, names = (
            self.branches(),
            set(self._table("switches").index),
            defaultdict[int, list[str]](list),
        )
        for name, row in grid.origin.branch_names:
            names[row] += [name] * (name in switches)
        for row, is_closed in closed.items():
            if row >= len(branches):
                self._update("switches", names[row][:1], open=not is_closed)
            else:
                name, key, sides = branches[row]
                self._update(name, [key], **{f"connected{side}": is_closed for side in sides})
        own = {other: name for other, name in grid.origin.element_names if name in positions}
        for key in self._table("shunt_compensators").index.intersection(list(own)):
            self._update("shunt_compensators", [key], section_count=round(positions[own[key]]))
        for kind in ("ratio", "phase"):
            for key, side in self._table(f"{kind}_tap_changers").side.items():
                name = f"{key} {({'ONE': 1, 'TWO': 2, 'THREE': 3}).get(side, '')}".strip() + f" {kind}"
                if name in own:
                    self._update(
                        f"{kind}_tap_changers",
                        [key],
                        tap=round(positions[own[name]]),
                        **({"side": side} if side else {}),
                    )

    def amend(self, grid: Grid, amendments: Mapping[int, Amendment]) -> None:
        branches = self.branches()
        for row, (ratio, resistance, reactance) in () if self._is_cgmes else amendments.items():
            name, key, sides = branches[row]
            given, side = self._table(name).loc[key], sides[0] * name.startswith("3")
            values = {f"r{side}": given[f"r{side}"] * resistance, f"x{side}": given[f"x{side}"] * reactance}
            if "transformers" in name:
                values[f"rated_u{side or 1}"] = given[f"rated_u{side or 1}"] * abs(ratio)
            self._update(name, [key], **values)

    def adjustable(self, grid: Grid) -> Bools:
        """The units come in the order of their tables. One at a boundary node is its boundary line's load."""
        units, count = equipment_of(grid).units, sum(len(self._table(name)) for name in _UNITS)
        return np.asarray((np.arange(len(units)) < count) | np.isin(units.bus, list(grid.origin.inner)))

    def write(self, solution: Solution, path: Path) -> None:
        with powsybl(path.name) as (library, _):
            self._put_voltages(solution)
            self._put_units(solution)
            self._put_flows(solution)
            is_wired = (self._table("voltage_levels").topology_kind == "NODE_BREAKER").any()
            # PowSyBl cannot read an SvInjection back into a node-breaker model, so there a load needs a new EQ file.
            keeps_equipment = self._is_cgmes and all(solution.references.values()) and not (is_wired and solution.loads)
            if self._is_cgmes and not keeps_equipment:
                self.notes.append(_NEW_EQUIPMENT)
            self._add_units(solution, fictitious=keeps_equipment)
            # pypowsybl cannot set the solved positions. Without them, those of the input hold.
            text, count = _SOLVED_POSITION.subn("", self._network.save_to_string("XIIDM"))
            if path.suffix.lower() == ".zip" or self._is_cgmes:
                profiles = ["SSH", "SV", *(["TP"] * bool(is_wired) if keeps_equipment else ["TP", "EQ"])]
                network = library.network.load_from_string("case.xiidm", text) if count else self._network
                save_cgmes(network, self._path if self._is_cgmes else None, profiles, path)
            else:
                path.write_text(text, encoding="utf-8")

    def _put_voltages(self, solution: Solution) -> None:
        buses, base_kv = self._table("bus_breaker_view_buses"), solution.grid.buses.base_kv
        count = len(buses)
        buses = buses.assign(
            v_mag=solution.state[:count, 0] * base_kv[:count], v_angle=np.degrees(solution.state[:count, 1])
        )
        buses = buses[(buses.bus_id != "") & (buses.v_mag.notna() | solution.is_dead[:count])].drop_duplicates("bus_id")
        self._update("buses", buses.bus_id, v_mag=buses.v_mag, v_angle=buses.v_angle)
        self._put_setpoints()

    def _put_setpoints(self) -> None:
        buses, generators, held = self._table("buses"), self._table("generators"), []
        kv, island = buses.v_mag, generators.bus_id.map(buses.synchronous_component[buses.v_mag.notna()])
        for _, own in generators.groupby(island):
            if not own.voltage_regulator_on.any():  # a power flow needs one, and best a strong one
                key = own.assign(kv=own.bus_id.map(kv).round(-1)).sort_values(["kv", "max_p"]).index[-1]
                self._update("generators", [key], target_v=kv[own.bus_id[key]])
                self._update("generators", [key], voltage_regulator_on=True)
        for name in ("generators", "vsc_converter_stations", "static_var_compensators"):
            table = self._table(name)
            is_on = (
                table.regulating & (table.regulation_mode == "VOLTAGE")
                if name[0] == "s"
                else table.voltage_regulator_on
            )
            held.append((name, table[is_on.to_numpy(bool) & table.bus_id.map(kv).notna()]))
        holders = defaultdict(set)
        for _, table in held:
            for own, target in zip(table.bus_id, table.regulated_bus_id, strict=True):
                holders[target].add(own)
        # A power flow would share such a bus's reactive power by its own rule.
        shared = [target for target, own in holders.items() if len(own) > 1 or np.isnan(kv.get(target, np.nan))]
        for name, table in held:
            is_moved = table.regulated_bus_id.isin(shared) & (table.regulated_bus_id != table.bus_id)
            if len(moved := table.index[is_moved]):
                self._update(name, moved, regulated_element_id=moved)
                self.notes.append(
                    f"Solved case: {listed(moved.tolist())} now holds its own bus, not one that others hold too."
                )
            self._update(name, table.index, target_v=table.regulated_bus_id.mask(is_moved, table.bus_id).map(kv))

    def _put_units(self, solution: Solution) -> None:
        units, first = solution.units, 0
        for name, (p, q) in _UNITS.items():
            table = self._table(name)
            injection = units.power[first : first + len(table)] * solution.grid.base_mva
            first, is_set = first + len(table), ~np.isnan(injection)
            injection, ids = injection[is_set], table.index[is_set]
            power = -injection if name == "loads" else injection
            self._update(name, ids, **{p: power.real, q: power.imag}, p=-injection.real, q=-injection.imag)
            self._update(name, table.index[is_set & ~table.connected.to_numpy(bool) & (table.node < 0)], connected=True)
        lines, nodes = self._table("boundary_lines"), self._conversion.boundary_node_of
        given = (solution.grid.buses.generation - solution.grid.buses.load)[nodes]
        solved = dict(zip(units.bus[first:].tolist(), units.power[first:].tolist(), strict=True))
        more = np.nan_to_num([solved.get(node, np.nan) for node in nodes.tolist()] - given) * solution.grid.base_mva
        self._update(
            "boundary_lines", lines.index, p0=lines.p0.fillna(0) - more.real, q0=lines.q0.fillna(0) - more.imag
        )

    def _put_flows(self, solution: Solution) -> None:
        flows, first = solution.flows * solution.grid.base_mva, 0
        for name, sides in _BRANCHES:
            ids = self._table(name).index
            own, first = flows[first : first + len(ids)], first + len(ids)
            for end, side in enumerate(sides):
                self._update(name, ids, **{f"p{side}": own[:, end].real, f"q{side}": own[:, end].imag})
        shunts = self._table("shunt_compensators")
        squares = shunts.bus_id.map(self._table("buses").v_mag).fillna(0) ** 2
        self._update("shunt_compensators", shunts.index, p=shunts.g * squares, q=-shunts.b * squares)

    def _add_units(self, solution: Solution, *, fictitious: bool) -> None:
        """CGMES writes a fictitious load as an SvInjection."""
        buses, network, nodes = self._table("bus_breaker_view_buses"), self._network, dict[str, int]()
        for name, sides in (*_BRANCHES, ("busbar_sections", ("",))):
            for side, table in ((side, self._table(name)) for side in sides):
                nodes |= dict(zip(table[f"bus_breaker_bus{side}_id"], table[f"node{side}"], strict=True))
        taken = set(self._table("identifiables").index)

        def place(node: int, word: str) -> dict[str, Any]:
            joined = buses.index[solution.bus_of[: len(buses)] == solution.bus_of[node]]
            bus = next(key for key in joined if key in nodes)
            level, key = buses.voltage_level_id[bus], f"{word} {bus}"
            while key in taken:
                key += "+"
            if nodes[bus] < 0:
                return {"id": key, "voltage_level_id": level, "bus_id": bus}
            free = int(network.get_node_breaker_topology(level).nodes.index.max()) + 1
            network.create_internal_connections(voltage_level_id=level, node1=int(nodes[bus]), node2=free)
            return {"id": key, "voltage_level_id": level, "node": free}

        for node, injection in solution.loads.items():
            drawn, at = -injection * solution.grid.base_mva, place(node, ADDED)
            network.create_loads(**at, p0=drawn.real, q0=drawn.imag)
            self._update("loads", [at["id"]], fictitious=fictitious, p=drawn.real, q=drawn.imag)
        for node in (node for node, has_generator in solution.references.items() if not has_generator):
            kv = solution.state[node, 0] * solution.grid.buses.base_kv[node]
            limits = {"min_p": -UNLIMITED, "max_p": UNLIMITED, "target_p": 0.0}
            network.create_generators(**place(node, "reference"), **limits, target_v=kv, voltage_regulator_on=True)


def write_new(grid: Grid, path: Path) -> None:
    """From a flattened grid."""
    with powsybl(path.name) as (library, _):
        case = Own(Source(network_of(library, grid)), path.suffix.lower())
    row_of = {f"branch {number}": row for row, number in enumerate(grid.branches.numbers.tolist())}
    ends = grid.branches.ends()[[row_of[key] for _, key, _ in case.branches()]]
    own, state = case.grid(), np.column_stack([grid.buses.vm, grid.buses.va])
    never = np.zeros(ends.shape, bool)
    case.write(solve(own, Known(state[ends], never, never, {}), case.adjustable(own)), path)
