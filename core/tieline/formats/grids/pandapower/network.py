"""A grid from a pandapower network. pandapower computes each element's admittances, and we connect them."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tieline.arrays import Bools, Floats, Ints, objects
from tieline.errors import InputError, listed
from tieline.formats.grids.conversion import IDLE, Network, as_injections, assemble, at_nominal_voltage
from tieline.formats.grids.pandapower.elements import (
    APPLIED_OPTIONS,
    ASYMMETRIC,
    CONVERTERS,
    DC_SIDE,
    LOADS,
    MODELLED,
    NAMED_OPTIONS,
    POWER_FLOW_OPTIONS,
    REFUSED,
)
from tieline.formats.grids.pandapower.stations import detailed
from tieline.formats.grids.ratings import add_pandapower_limits
from tieline.grid.model import Branches, Buses, BusType, Grid

WINDINGS = ("hv", "mv", "lv")
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")


def grid_from_net(net: Any, source: str = "The pandapower network") -> Grid:
    """Convert a network, which is left as it is."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            _check(net, source)
            conversion = _Conversion(net, source)
            network = conversion.network()
    except InputError:
        raise
    except Exception as error:  # pandapower raises many kinds for a table that is not complete.
        raise InputError(f"{source}: pandapower cannot build its model ({type(error).__name__}: {error}).") from None
    add_pandapower_limits(network, net)
    return assemble(network, partial(detailed, _snapshot(net), network, dict(conversion.spans), _branches_of))


def _snapshot(net: Any) -> Any:
    """A copy that later changes to the network's tables do not reach."""
    copied = copy.copy(net)
    for name, entry in net.items():
        if hasattr(entry, "columns") and len(entry) and not name.startswith(("res_", "measurement")):
            copied[name] = entry.copy()
    return copied


def _branches_of(net: Any) -> Branches:
    return _Conversion(net, "The pandapower network").branches()[0]


def _running(net: Any, name: str) -> Any:
    table = net.get(name, net.ext_grid.iloc[:0])
    return table[table.in_service.to_numpy(bool)] if "in_service" in table else table


def _check(net: Any, source: str) -> None:
    faults, impedance = [], _running(net, "impedance")
    for name, table in net.items():
        if name.startswith(("_", "res_")) or not hasattr(table, "columns") or table.empty:
            continue
        columns = [column for column in _BUS_COLUMNS if column in table]
        if name in (*LOADS, *CONVERTERS, *MODELLED):
            if len(astray := table.index[~table[columns].isin(net.bus.index.tolist()).all(axis=1)]):
                faults.append(f"{name} {listed(astray.tolist())} stands at a bus that is not in net.bus.")
        elif columns and "in_service" in table and len(running := _running(net, name)):
            faults.append(f"{name} {listed(running.index.tolist())} cannot be modelled. Replace it by an impedance.")
        if "tap_dependent_impedance" in table and table.tap_dependent_impedance.eq(True).any():
            faults.append(f"{name} has tap_dependent_impedance. Move the values to net.trafo_characteristic_table.")
    one_way = (impedance.rft_pu != impedance.rtf_pu) | (impedance.xft_pu != impedance.xtf_pu)
    if one_way.any():
        faults.append(
            f"impedance {listed(impedance.index[one_way].tolist())} differs by direction: we cannot model it."
        )
    if not len(net.bus) or not net.bus.index.is_unique:
        faults.append("net.bus is empty, or has an index twice.")
    if faults:
        raise InputError("\n".join(f"{source}: {fault}" for fault in faults))


def _notes(net: Any) -> Iterator[str]:
    for name in CONVERTERS:
        yield from as_injections(name, _running(net, name).index)
    for name in ASYMMETRIC:
        if len(running := _running(net, name)):
            yield f"{name} {listed(running.index.tolist())}: taken as balanced, with the sum of its phases."
    options = net.get("user_pf_options") or {}
    if named := [f"{name}={value}" for name, value in NAMED_OPTIONS.items() if options.get(name) == value]:
        yield f"user_pf_options {listed(named)}: not applied, so the model differs from that of pandapower's runpp."


def _power_flow_notes(net: Any) -> Iterator[str]:
    options, loads = net.get("user_pf_options") or {}, _running(net, "load")
    if options.get("voltage_depend_loads", True):
        shares = loads.filter(regex="^const_[zi]_").astype(float).fillna(0)
        yield from at_nominal_voltage(loads.index[(shares != 0).any(axis=1)].tolist())
    if named := [name for name in POWER_FLOW_OPTIONS if options.get(name)]:
        yield f"user_pf_options {listed(named)}: not applied."


def _model(net: Any) -> tuple[Any, Any]:
    """pandapower's tables of buses and branches with nothing switched off, and the copy that they were made from."""
    from pandapower import create_ext_grid
    from pandapower.auxiliary import _init_runse_options
    from pandapower.pd2ppc import _pd2ppc

    bare = copy.copy(net)
    for name, entry in net.items():
        if hasattr(entry, "columns"):
            bare[name] = (
                entry.iloc[:0].copy() if name in (*CONVERTERS, *DC_SIDE, *REFUSED, *ASYMMETRIC) else entry.copy()
            )
    bare["_pd2ppc_lookups"] = copy.deepcopy(net.get("_pd2ppc_lookups", {}))
    bare.bus["in_service"] = True
    bare["switch"] = net.switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)].assign(closed=True)
    create_ext_grid(bare, bare.bus.index[0])
    _init_runse_options(bare, "flat", "flat", calculate_voltage_angles=True, check_connectivity=False)
    options = net.get("user_pf_options") or {}
    bare["_options"] |= {"numba": False} | {name: options[name] for name in APPLIED_OPTIONS if name in options}
    return _pd2ppc(bare)[0], bare


class _Conversion:
    def __init__(self, net: Any, source: str) -> None:
        self._net, self._source = net, source
        self._model, self._bare = _model(net)
        self._base = float(net.sn_mva)
        lookups = self._bare["_pd2ppc_lookups"]
        added = {name: lookups["aux"].get(name, []) for name in ("xward", "trafo3w")}
        # Our buses are the network's, then one for each xward, then the star points.
        self._rows = lookups["bus"][np.concatenate([net.bus.index, *added.values()]).astype(np.int64)]
        self.spans = lookups["branch"]

    def _at(self, buses: Any) -> Ints:
        return np.asarray(self._net.bus.index.get_indexer(buses), np.int64)

    def network(self) -> Network:
        net = self._net
        hosts = np.concatenate([self._at(net.xward.bus), self._at(net.trafo3w.hv_bus)])
        buses = self._buses(hosts)
        branches, names = self.branches()
        ideal = net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool) & ~(net.switch.z_ohm > 0)]
        joins = np.stack([self._at(ideal.bus), self._at(ideal.element)], axis=1)
        if (joins < 0).any():
            raise InputError(f"{self._source}: a switch leads to a bus that is not in net.bus.")
        return Network(
            self._source,
            self._base,
            buses,
            branches,
            self._connected(buses, branches),
            joins,
            inner=dict(enumerate(hosts.tolist(), len(net.bus))),
            bus_names=[(name, at) for at, name in enumerate(net.bus.name) if isinstance(name, str)],
            branch_names=names,
            notes=list(_notes(net)),
            power_flow_notes=list(_power_flow_notes(net)),
        )

    def _buses(self, hosts: Ints) -> Buses:
        from pandapower.pypower.idx_bus import BASE_KV, BS, GS, PD, QD

        net, table = self._net, self._model["bus"][self._rows]
        labels = net.bus.index.tolist() + [f"xward {index} source" for index in net.xward.index]
        zones = [str(zone).removesuffix(".0") for zone in net.bus.zone.astype(object).where(net.bus.zone.notna(), "")]
        buses = Buses.labelled(
            objects(labels + [f"trafo3w {index} star" for index in net.trafo3w.index]),
            base_kv=table[:, BASE_KV],
            shunt=(table[:, GS] + 1j * table[:, BS]) / self._base,
            load=np.nan_to_num(table[:, PD] + 1j * table[:, QD]) / self._base,
            areas=objects(zones + [zones[host] for host in hosts]),
        )
        for name, sign in ASYMMETRIC.items():
            units = _running(net, name)
            power = sum(units[f"p_{phase}_mw"] + 1j * units[f"q_{phase}_mvar"] for phase in "abc") * units.scaling
            np.add.at(buses.load, self._at(units.bus), sign * np.nan_to_num(power.to_numpy(complex)) / self._base)
        for name in (*LOADS, *CONVERTERS):
            at = self._at(_running(net, name).bus)
            buses.load[at[buses.load[at] == 0]] = IDLE
        solved = net.res_bus.reindex(net.bus.index)[["vm_pu", "va_degree"]].to_numpy(float)
        buses.vm[: len(solved)] = np.nan_to_num(solved[:, 0], nan=1)
        buses.va[: len(solved)] = np.radians(np.nan_to_num(solved[:, 1]))
        self._add_sources(buses)
        in_service = np.concatenate([net[name].in_service.to_numpy(bool) for name in ("bus", "xward", "trafo3w")])
        buses.types[~in_service] = BusType.ISOLATED
        return buses

    def _add_sources(self, buses: Buses) -> None:
        net, gen, link, grids = self._net, *(_running(self._net, name) for name in ("gen", "dcline", "ext_grid"))

        def add(at: Ints, power: Any, setpoint: Any) -> None:
            np.add.at(buses.generation, at, np.nan_to_num(np.asarray(power, float)) / self._base)
            buses.setpoint[at], buses.types[at] = np.nan_to_num(np.asarray(setpoint, float), nan=1), BusType.GENERATOR

        sent = link.p_mw.abs()
        received = sent * (1 - link.loss_percent / 100) - link.loss_mw
        add(self._at(link.from_bus), np.where(link.p_mw > 0, -sent, received), link.vm_from_pu)
        add(self._at(link.to_bus), np.where(link.p_mw > 0, received, -sent), link.vm_to_pu)
        add(len(net.bus) + np.arange(len(net.xward)), 0, net.xward.vm_pu)
        add(self._at(gen.bus), gen.p_mw * gen.scaling, gen.vm_pu)
        add(self._at(grids.bus), 0, grids.vm_pu)
        for slack, angle in ((gen.bus[gen.slack.to_numpy(bool)], 0), (grids.bus, grids.va_degree.to_numpy(float))):
            buses.types[self._at(slack)], buses.va[self._at(slack)] = BusType.REFERENCE, np.radians(angle)

    def branches(self) -> tuple[Branches, list[tuple[str, int]]]:
        from pandapower.pypower import idx_brch as column

        table, names, other_names = self._model["branch"].real, list[str](), []
        for kind in self.spans:
            elements = self._bare[kind]
            for winding in WINDINGS if kind == "trafo3w" else ("",):
                for index, name in elements["name"].items():
                    other_names += [(name, len(names))] if isinstance(name, str) and name else []
                    other_names += [(f"{kind} {index}", len(names))] if winding else []
                    names.append(f"{kind} {index} {winding}".strip())
        position = np.empty(len(self._rows), np.int64)
        position[self._rows] = np.arange(len(self._rows))
        shunt = table[:, column.BR_G] + 1j * table[:, column.BR_B]
        tap: Floats = table[:, column.TAP]
        branches = Branches(
            numbers=np.arange(1, len(table) + 1),
            names=objects(names),
            from_bus=position[table[:, column.F_BUS].astype(np.int64)],
            to_bus=position[table[:, column.T_BUS].astype(np.int64)],
            impedance=table[:, column.BR_R] + 1j * table[:, column.BR_X],
            from_shunt=shunt / 2,
            to_shunt=(shunt + table[:, column.BR_G_ASYM] + 1j * table[:, column.BR_B_ASYM]) / 2,
            ratio=np.where(tap == 0, 1, tap) * np.exp(1j * np.radians(table[:, column.SHIFT])),
            closed=table[:, column.BR_STATUS] > 0,
        )
        closed = branches.closed.copy()
        if "switch" in self.spans:
            closed[slice(*self.spans["switch"])] = self._net.switch.closed[self._bare.switch.index]
        return replace(branches, closed=closed), other_names

    def _connected(self, buses: Buses, branches: Branches) -> Bools:
        net, ends = self._net, branches.ends()
        connected = np.ones(ends.shape, bool)
        # pandapower leaves a line to a bus that is out of service charged from its other end.
        lines = slice(*self.spans.get("line", (0, 0)))
        connected[lines] = buses.types[ends[lines]] != BusType.ISOLATED
        opened = net.switch[~net.switch.closed.astype(bool) & (net.switch.et != "b")]
        for switch, bus in zip(opened.itertuples(), self._at(opened.bus), strict=True):
            kind = {"l": "line", "t": "trafo", "t3": "trafo3w"}[switch.et]
            rows = []
            if switch.element in net[kind].index:
                start, stop = self.spans[kind]
                rows = list(range(start + net[kind].index.get_loc(switch.element), stop, len(net[kind])))
            if not (ends[rows] == bus).any():
                raise InputError(f"{self._source}: switch {switch.Index} is at no end of {kind} {switch.element}.")
            connected[rows] &= ends[rows] != bus
        return connected
