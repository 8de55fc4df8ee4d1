"""The switches, units, tap changers and shunt steps of a pandapower network."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from tieline.arrays import Complexes, Floats, Ints
from tieline.formats.grids.conversion import Network
from tieline.formats.grids.pandapower.elements import CONVERTERS, LOADS
from tieline.formats.grids.stations import Stations
from tieline.grid.equipment import Positions, UnitKind, Units
from tieline.grid.model import Branches, BusType, Grid

_SOURCES = ("gen", "sgen", "ext_grid", "asymmetric_sgen")
_NAMELESS = ("ward", "xward")  # a part of their power is in the bus's shunt
_BRANCH_KINDS = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def detailed(net: Any, network: Network, spans: dict[str, tuple[int, int]], model: Callable[[Any], Branches]) -> Grid:
    """`net` is our own copy. `spans` has each table's rows among the branches, and `model` computes those anew."""
    detail = _Detail(net, network, spans)
    detail.add_switches()
    detail.add_units()
    detail.add_shunts()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for kind, tap in (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap")):
            detail.add_taps(kind, tap, model)
    return detail.stations.grid()


def _factors(new: Complexes, old: complex) -> Complexes:
    """Those of the real and of the imaginary parts."""
    return np.asarray((new.real / old.real if old.real else 1) + 1j * (new.imag / old.imag if old.imag else 1))


class _Detail:
    def __init__(self, net: Any, network: Network, spans: dict[str, tuple[int, int]]) -> None:
        self._net, self._network, self._spans = net, network, spans
        self.stations = Stations(network)

    def _at(self, buses: Any) -> Ints:
        return np.asarray(self._net.bus.index.get_indexer(buses), np.int64)

    def _rows(self, kind: str, index: object) -> list[int]:
        """The branches of an element."""
        table = self._net[kind]
        if index not in table.index:
            return []
        start, stop = self._spans[kind]
        return list(range(start + table.index.get_loc(index), stop, len(table)))

    def add_switches(self) -> None:
        stations, given, switches = self.stations, self._network, self._net.switch
        ideal = switches[(switches.et != "b") | ~(switches.z_ohm > 0)]
        ideal = ideal.iloc[np.argsort((ideal.type != "CB").to_numpy(bool), kind="stable")]
        ends = given.branches.ends()
        for switch, bus in zip(ideal.itertuples(), self._at(ideal.bus).tolist(), strict=True):
            other = int(self._at([switch.element])[0]) if switch.et == "b" else -1
            for row in self._rows(_BRANCH_KINDS[switch.et], switch.element) if switch.et != "b" else ():
                # At a bus that is out of service, no switch decides anything.
                if bus in ends[row] and given.buses.types[bus] != BusType.ISOLATED:
                    side = int(ends[row, 0] != bus)
                    node = stations.add_node([f"{given.branches.names[row]} {('from', 'to')[side]} end"], bus)
                    # A second switch at one end is in series with the first.
                    bus, other = int(stations.ends[row, side]), node
                    stations.ends[row, side], stations.connected[row, side] = node, True
                    break
            if other >= 0:
                stations.add_switch(f"switch {switch.Index}", [switch.name], bus, other, closed=bool(switch.closed))

    def add_units(self) -> None:
        net = self._net
        for name in ("gen", "ext_grid", *LOADS, *CONVERTERS):
            if name in net and len(table := net[name]):
                parts = table.reindex(columns=["p_mw", "q_mvar", "scaling"]).astype(float)
                power = (parts.p_mw.fillna(0) + 1j * parts.q_mvar.fillna(0)) * parts.scaling.fillna(1) / net.sn_mva
                names = ["" if name in _NAMELESS else f"{name} {index}" for index in table.index]
                kind = UnitKind.GENERATOR if name in _SOURCES else UnitKind.LOAD
                units = Units.of(names, kind, self._at(table.bus), power, table.in_service)
                self.stations.add_units(units, table["name"])
        for side in ("from", "to"):
            names, at = [f"dcline {index} {side}" for index in net.dcline.index], self._at(net.dcline[f"{side}_bus"])
            self.stations.add_units(Units.of(names, UnitKind.LOAD, at, 0, net.dcline.in_service))

    def add_shunts(self) -> None:
        net = self._net
        shunts = net.shunt[net.shunt.in_service.to_numpy(bool)]
        for shunt, bus in zip(shunts.itertuples(), self._at(shunts.bus).tolist(), strict=True):
            steps: Floats = np.arange(max(np.nan_to_num(shunt.max_step), shunt.step) + 1.0)
            power = steps * (shunt.p_mw - 1j * shunt.q_mvar)
            if getattr(shunt, "step_dependency_table", False) is True:
                table = net.shunt_characteristic_table
                own = table[(table.id_characteristic == shunt.id_characteristic_table) & (table.step > 0)].sort_values(
                    "step"
                )
                steps, power = np.append(0.0, own.step), np.append(0j, own.p_mw - 1j * own.q_mvar)
            scale = np.nan_to_num(self._network.buses.base_kv[bus] / shunt.vn_kv, nan=1) ** 2 / net.sn_mva
            added = (power - np.interp(shunt.step, steps, power)) * scale
            positions = Positions.of(f"shunt {shunt.Index}", steps, shunt.step, bus=bus, shunt=added)
            self.stations.add_changer([positions], [shunt.name])

    def add_taps(self, kind: str, tap: str, model: Callable[[Any], Branches]) -> None:
        """pandapower computes all transformers of a table at their first position, then at their second, and so on."""
        table, given = self._net[kind], self._network.branches
        limits = table.reindex(columns=[f"{tap}_{name}" for name in ("pos", "min", "max")]).to_numpy(
            float, na_value=np.nan
        )
        now, low, high = limits[:, 0], limits[:, 1:].min(axis=1), limits[:, 1:].max(axis=1)
        if not (moves := np.isfinite(now) & (high > low)).any():
            return
        low, high = np.minimum(low, now), np.maximum(high, now)
        positions = np.minimum(low + np.arange(np.ceil((high - low)[moves].max()) + 1)[:, None], high)
        kept, models = table[f"{tap}_pos"].copy(), []
        for row in positions:
            table[f"{tap}_pos"] = np.where(moves, row, now)
            models.append(model(self._net))
        table[f"{tap}_pos"] = kept
        columns = {
            name: np.array([getattr(one, name) for one in models])
            for name in ("ratio", "impedance", "from_shunt", "to_shunt")
        }
        for at in np.flatnonzero(moves).tolist():
            steps, first = np.unique(positions[:, at], return_index=True)
            name, tables = f"{kind} {table.index[at]}" + " tap2" * (tap == "tap2"), []
            for row in self._rows(kind, table.index[at]):
                own = {key: values[first, row] for key, values in columns.items()}
                if any((values != values[0]).any() for values in own.values()):
                    ratio = own.pop("ratio") / given.ratio[row]
                    changes = {key: _factors(values, getattr(given, key)[row]) for key, values in own.items()}
                    changes |= {"ratio": np.abs(ratio), "shift": np.angle(ratio)}
                    tables.append(Positions.of(name, steps, now[at], branch=row, **changes))
            self.stations.add_changer(tables, [table["name"].iloc[at]] * (tap == "tap"))
