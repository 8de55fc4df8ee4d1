"""An estimate as pandapower's result tables: res_bus_est, res_line_est and the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tieline.arrays import Array, Bools, Complexes, Floats, Ints
from tieline.estimates import Estimate
from tieline.formats.extras import optional
from tieline.formats.grids.pandapower.network import WINDINGS
from tieline.grid.model import Grid


def write_results(net: Any, grid: Grid, estimate: Estimate, apart: Sequence[int] = ()) -> None:
    """Fill the `res_*_est` tables of the network that the grid was read from.

    The power of the buses `apart` is shared out among the buses that are switched together in them.
    """
    pandas, results = optional("pandas", "pandapower", "Writing results"), _Results(net, grid, estimate)
    tables = {
        "bus": results.buses(apart),
        "shunt": results.shunts(),
        "line": results.lines(),
        "trafo": results.transformers("trafo", ("hv", "lv")),
        "trafo3w": results.transformers("trafo3w", WINDINGS),
        "impedance": results.ends("impedance", ("from", "to"), voltages=False),
        "switch": results.switches(),
    }
    for name, columns in tables.items():
        net[f"res_{name}_est"] = pandas.DataFrame(columns, index=net[name].index.copy(), dtype=float)


def _shared(total: float, readings: Floats, variances: Floats) -> Floats:
    """The least-squares estimate of parts whose sum is known. Of two or more without a reading it is NaN."""
    unread = np.isinf(variances)
    if unread.sum() > 1:
        return np.where(unread, np.nan, readings)
    weights = unread.astype(float) if unread.any() else variances
    return readings + weights * float((total - readings.sum()) / (weights.sum() or 1))


class _Results:
    def __init__(self, net: Any, grid: Grid, estimate: Estimate) -> None:
        self._net, self._grid, self._state = net, grid, estimate.state
        self._ends, self._closed = grid.branches.ends(), estimate.closed
        flows = grid.branches.flows(estimate.voltage, estimate.closed) if estimate.flows is None else estimate.flows
        self._flows: Complexes = flows * grid.base_mva
        kv = (self._state[:, 0] * grid.buses.base_kv)[self._ends]
        self._ka: Floats = np.where(self._closed[:, None], np.abs(self._flows) / (np.sqrt(3) * kv), 0)
        self._branch_of = {name: at for at, name in enumerate(grid.branches.names.tolist())}

    def _buses(self, indices: Any) -> Ints:
        return np.array([self._grid.origin.bus_names[str(index)] for index in indices], np.int64)

    def _branches(self, kind: str, winding: str = "") -> Ints:
        return np.array([self._branch_of[f"{kind} {at} {winding}".strip()] for at in self._net[kind].index], np.int64)

    def buses(self, apart: Sequence[int]) -> dict[str, Array]:
        """Consumption is positive and includes shunts. Of buses that are switched together, the first has it all."""
        at, drawn = self._buses(self._net.bus.index), np.zeros(len(self._state), complex)
        np.subtract.at(drawn, self._ends, self._flows)
        drawn[np.isnan(self._state[:, 0])] = complex(np.nan, np.nan)
        total = drawn
        drawn = np.where(self._grid.buses.labels[at] == self._net.bus.index.to_numpy(object), total[at], 0)
        if apart:
            own = self._own_shunts(at)
            injecting = self._net.bus.index.astype(str).isin(
                [name for bus in apart for name in self._grid.origin.merged[bus]]
            )
            for kind, part in (("p", np.real), ("q", np.imag)):
                read, variance = self._readings(kind, injecting)
                for bus in apart:
                    rows = np.flatnonzero(at == bus)
                    part(drawn)[rows] = _shared(part(total)[bus], read[rows] + part(own)[rows], variance[rows])
        return {
            "vm_pu": self._state[at, 0],
            "va_degree": np.degrees(self._state[at, 1]),
            "p_mw": drawn.real,
            "q_mvar": drawn.imag,
        }

    def _own_shunts(self, at: Ints) -> Complexes:
        """What the shunts and the wards' impedances draw at each of the network's buses."""
        net, shunts, drawn = self._net, self.shunts(), np.zeros(len(at), complex)
        np.add.at(drawn, net.bus.index.get_indexer(net.shunt.bus), shunts["p_mw"] + 1j * shunts["q_mvar"])
        for wards in (net.ward, net.xward):
            rows, rated = net.bus.index.get_indexer(wards.bus), (wards.pz_mw + 1j * wards.qz_mvar) * wards.in_service
            np.add.at(drawn, rows, rated.to_numpy(complex) * self._state[at[rows], 0] ** 2)
        return drawn

    def _readings(self, kind: str, injecting: Bools) -> tuple[Floats, Floats]:
        """Each bus's best reading of power and its variance, which without one is 0 or, if it injects, infinite."""
        table = self._net.measurement
        table = table[(table.element_type == "bus") & (table.measurement_type == kind) & table.value.notna()]
        best = table.sort_values("std_dev").drop_duplicates("element")
        best = best.set_index(best.element.astype(int)).reindex(self._net.bus.index)
        value, std = best.value.to_numpy(float), best.std_dev.to_numpy(float)
        return np.nan_to_num(value), np.where(np.isnan(value), np.where(injecting, np.inf, 0), std**2)

    def shunts(self) -> dict[str, Array]:
        shunt, at = self._net.shunt, self._buses(self._net.shunt.bus)
        vm, kv = self._state[at, 0], self._grid.buses.base_kv[at]
        size = (vm * kv / shunt.vn_kv.to_numpy(float, na_value=np.nan)) ** 2
        size = np.where(shunt.vn_kv.isna(), vm**2, size) * shunt.step.to_numpy(float) * shunt.in_service.to_numpy(bool)
        # A step that has its own row in a table is not so many times the first.
        size = np.where(shunt.get("step_dependency_table", shunt.step * 0).eq(True), np.nan, size)
        return {"p_mw": size * shunt.p_mw.to_numpy(), "q_mvar": size * shunt.q_mvar.to_numpy(), "vm_pu": vm}

    def ends(self, kind: str, sides: tuple[str, ...], *, voltages: bool = True) -> dict[str, Array]:
        places = {
            side: (self._branches(kind, side if kind == "trafo3w" else ""), min(at, 1)) for at, side in enumerate(sides)
        }
        columns: dict[str, Array] = {}
        for side, place in places.items():
            columns |= {f"p_{side}_mw": self._flows[place].real, f"q_{side}_mvar": self._flows[place].imag}
        loss = np.sum([self._flows[place] for place in places.values()], axis=0)
        columns |= {"pl_mw": loss.real, "ql_mvar": loss.imag}
        columns |= {f"i_{side}_ka": self._ka[place] for side, place in places.items()}
        if kind == "line":
            columns["i_ka"] = np.maximum(columns["i_from_ka"], columns["i_to_ka"])
        for side, place in places.items() if voltages else ():
            vm, va = self._state[self._ends[place]].T
            columns |= {f"vm_{side}_pu": vm, f"va_{side}_degree": np.degrees(va)}
        return columns

    def lines(self) -> dict[str, Array]:
        line, columns = self._net.line, self.ends("line", ("from", "to"))
        return columns | {"loading_percent": (100 * columns["i_ka"] / (line.max_i_ka * line.df * line.parallel))}

    def transformers(self, kind: str, sides: tuple[str, ...]) -> dict[str, Array]:
        """Loading is by power, as in pandapower's estimator."""
        table, columns = self._net[kind], self.ends(kind, sides)
        if kind == "trafo3w":
            vm, va = self._state[self._ends[self._branches(kind, "hv"), 1]].T
            columns |= {"va_internal_degree": np.degrees(va), "vm_internal_pu": vm}
        ratings = [
            table.sn_mva * table.parallel * table.df if kind == "trafo" else table[f"sn_{side}_mva"] for side in sides
        ]
        loadings = [
            np.hypot(columns[f"p_{side}_mw"], columns[f"q_{side}_mvar"]) / rating
            for side, rating in zip(sides, ratings, strict=True)
        ]
        return columns | {"loading_percent": 100 * np.max(loadings, axis=0)}

    def switches(self) -> dict[str, Array]:
        """The flow through a switch without impedance between two buses is not known."""
        switch = self._net.switch
        ka, flows = np.full(len(switch), np.nan), np.full((len(switch), 2), complex(np.nan, np.nan))
        for row, (own, bus) in enumerate(zip(switch.itertuples(), self._buses(switch.bus), strict=True)):
            names = {"b": [f"switch {own.Index}"], "l": [f"line {own.element}"], "t": [f"trafo {own.element}"]}
            for name in names.get(own.et, [f"trafo3w {own.element} {winding}" for winding in WINDINGS]):
                if (at := self._branch_of.get(name)) is not None and bus in self._ends[at]:
                    ka[row] = self._ka[at, int(self._ends[at, 0] != bus)]
                    flows[row] = self._flows[at] if own.et == "b" else flows[row]
        ka[~switch.closed.to_numpy(bool)] = 0
        return {
            "i_ka": ka,
            "loading_percent": 100 * ka / switch.in_ka,
            "p_from_mw": flows[:, 0].real,
            "q_from_mvar": flows[:, 0].imag,
            "p_to_mw": flows[:, 1].real,
            "q_to_mvar": flows[:, 1].imag,
        }
