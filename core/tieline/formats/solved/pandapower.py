"""A solved case for pandapower."""

import copy
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tieline.arrays import Bools
from tieline.formats.extras import optional
from tieline.formats.grids.pandapower.json_file import is_net, load_net, with_unread_parts
from tieline.formats.grids.pandapower.network import grid_from_net
from tieline.formats.solved.editing import ADDED, Amendment
from tieline.formats.solved.flat import are_transformers, bus_numbers, ratings_mva, with_plain_branches
from tieline.formats.solved.solution import Solution, equipment_of
from tieline.grid.model import BusType, Grid, Source

_ADJUSTABLE = ("gen", "sgen", "ext_grid", "load", "storage")
_UNRATED = 99999  # kA or MVA
_HIGHEST_INDEX = 2**22  # pandapower makes arrays of this length


def _library() -> Any:
    return optional("pandapower", "pandapower", "Writing a pandapower network")


def _element(name: str) -> tuple[str, int]:
    """The table and the index, from a name such as `trafo 3 tap2`."""
    kind, index, *_ = name.split()
    return kind, int(index)


class Own:
    """Its result tables are emptied, but for the buses' voltages."""

    def __init__(self, source: Source, suffix: str) -> None:
        self._path = None if is_net(source.given) else source.given
        self._net = copy.deepcopy(source.given) if self._path is None else load_net(self._path)
        self.notes: list[str] = []

    def grid(self) -> Grid:
        return grid_from_net(self._net).detailed

    def operate(self, grid: Grid, closed: Mapping[int, bool], positions: Mapping[str, float]) -> None:
        net = self._net
        for row, is_closed in closed.items():
            kind, index = _element(grid.branches.names[row])
            net[kind].at[index, "closed" if kind == "switch" else "in_service"] = is_closed
            if is_closed and kind in ("line", "trafo"):
                net.switch.loc[(net.switch.et == kind[0]) & (net.switch.element == index), "closed"] = True
        for name, position in positions.items():
            kind, index = _element(name)
            column = "step" if kind == "shunt" else "tap2_pos" if name.endswith("tap2") else "tap_pos"
            net[kind][column] = net[kind][column].astype(float)
            net[kind].at[index, column] = position

    def amend(self, grid: Grid, amendments: Mapping[int, Amendment]) -> None:
        for row, (ratio, resistance, reactance) in amendments.items():
            kind, index = _element(grid.branches.names[row])
            table = self._net[kind]
            if kind == "line":
                table.loc[index, ["r_ohm_per_km", "x_ohm_per_km"]] *= [resistance, reactance]
            elif kind == "impedance":
                table.loc[index, ["rft_pu", "rtf_pu", "xft_pu", "xtf_pu"]] *= [resistance] * 2 + [reactance] * 2
            elif kind == "trafo":
                size, real = table.loc[index, ["vk_percent", "vkr_percent"]]
                size = np.copysign(np.hypot(real * resistance, np.sqrt(size**2 - real**2) * reactance), size)
                table.loc[index, ["vk_percent", "vkr_percent"]] = size, real * resistance
                table.at[index, "vn_hv_kv"] *= abs(ratio)
                table.at[index, "shift_degree"] += np.angle(ratio, deg=True)

    def adjustable(self, grid: Grid) -> Bools:
        return np.array([name.partition(" ")[0] in _ADJUSTABLE for name in equipment_of(grid).units.names], bool)

    def write(self, solution: Solution, path: Path) -> None:
        library, net, units = _library(), self._net, solution.units
        count, base = len(net.bus), solution.grid.base_mva
        vm, va = solution.state[:, 0], np.degrees(solution.state[:, 1])
        powers = dict(zip(units.names.tolist(), (units.power * units.signs * base).tolist(), strict=True))
        for kind in _ADJUSTABLE:
            table = net[kind]
            power = np.array([powers[f"{kind} {index}"] for index in table.index], complex)
            at, rows = net.bus.index.get_indexer(table.bus), ~np.isnan(power)
            values = {"p_mw": power.real, "q_mvar": power.imag, "vm_pu": vm[at], "va_degree": va[at], "scaling": 1.0}
            values |= dict.fromkeys(table.filter(regex="^const_[zi]_").columns, 0.0)
            for column in values.keys() & set(table.columns):
                table[column] = np.where(rows, values[column], table[column])
            table["in_service"] = (table.in_service | rows) & ~(solution.is_dead[at] & (kind == "ext_grid"))
        held = [("dcline", f"vm_{side}_pu", f"{side}_bus") for side in ("from", "to")] + [("svc", "set_vm_pu", "bus")]
        for kind, column, bus in held:
            voltage = vm[net.bus.index.get_indexer(net[kind][bus])]
            net[kind][column] = np.where(np.isnan(voltage), net[kind][column], voltage)
        inner = vm[count : count + len(net.xward)]
        net.xward["vm_pu"] = np.where(np.isnan(inner), net.xward.vm_pu, inner)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if solution.loads:
                drawn = -np.array(list(solution.loads.values())) * base
                library.create_loads(net, net.bus.index[list(solution.loads)], drawn.real, drawn.imag, name=ADDED)
            for node in solution.references:
                library.create_ext_grid(net, net.bus.index[node], vm[node], va[node], name="reference")
            text = _saved(net, vm[:count], va[:count])
        path.write_text(text if self._path is None else with_unread_parts(text, self._path), encoding="utf-8")


def _saved(net: Any, vm: np.ndarray, va: np.ndarray) -> str:
    for name in [name for name, table in net.items() if name.startswith("res_") and hasattr(table, "iloc")]:
        net[name] = net[name].iloc[:0]
    net["res_bus"] = net.res_bus.reindex(net.bus.index).assign(vm_pu=vm, va_degree=va)
    return str(_library().to_json(net))


def write_new(grid: Grid, path: Path) -> None:
    """From a flattened grid."""
    library, is_transformer = _library(), are_transformers(grid)
    grid, ratings = with_plain_branches(grid, is_transformer), ratings_mva(grid)
    buses, base, kv, va = grid.buses, grid.base_mva, grid.buses.base_kv, np.degrees(grid.buses.va)
    labels = buses.labels.tolist()
    index, net = bus_numbers(grid, 0, _HIGHEST_INDEX), library.create_empty_network(sn_mva=base)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        library.create_buses(
            net, len(index), kv, index, name=list(map(str, labels)), in_service=buses.types != BusType.ISOLATED
        )
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = buses.vm_min, buses.vm_max
        if (at := buses.load != 0).any():
            library.create_loads(net, index[at], buses.load.real[at] * base, buses.load.imag[at] * base)
        if (at := buses.shunt != 0).any():
            library.create_shunts(
                net, index[at], -buses.shunt.imag[at] * base, buses.shunt.real[at] * base, vn_kv=kv[at]
            )
        if (at := buses.types == BusType.GENERATOR).any():
            library.create_gens(net, index[at], buses.generation.real[at] * base, buses.vm[at])
        if (at := (buses.types == BusType.LOAD) & (buses.generation != 0)).any():
            library.create_sgens(net, index[at], buses.generation.real[at] * base, buses.generation.imag[at] * base)
        for bus in np.flatnonzero(buses.types == BusType.REFERENCE):
            library.create_ext_grid(net, index[bus], buses.vm[bus], va[bus])
        if len(lines := grid.branches.take(~is_transformer)):
            ohms, rating = kv[lines.to_bus] ** 2 / base, ratings[~is_transformer] / np.sqrt(3) / kv[lines.to_bus]
            nanofarad = 2e9 * lines.to_shunt.imag / ohms / (2 * np.pi * net.f_hz)
            model = (
                lines.impedance.real * ohms,
                lines.impedance.imag * ohms,
                nanofarad,
                np.where(rating > 0, rating, _UNRATED),
            )
            library.create_lines_from_parameters(
                net, *index[lines.ends()].T, 1.0, *model, name=_names(lines), in_service=lines.closed
            )
        if len(others := grid.branches.take(is_transformer)):
            size = np.where(ratings[is_transformer] > 0, ratings[is_transformer], _UNRATED)
            percent = 100 * others.impedance * size / base
            library.create_transformers_from_parameters(
                net,
                *index[others.ends()].T,
                sn_mva=size,
                vn_hv_kv=kv[others.from_bus] * np.abs(others.ratio),
                vn_lv_kv=kv[others.to_bus],
                vkr_percent=percent.real,
                vk_percent=np.copysign(np.abs(percent), percent.imag),
                pfe_kw=0.0,
                i0_percent=0.0,
                shift_degree=np.angle(others.ratio, deg=True),
                name=_names(others),
                in_service=others.closed,
            )
        path.write_text(_saved(net, buses.vm, va), encoding="utf-8")


def _names(branches: Any) -> list[str]:
    return [name or f"branch {number}" for name, number in zip(branches.names, branches.numbers, strict=True)]
