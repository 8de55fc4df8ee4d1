"""Ratings and voltage limits, as each format has them. They are written into a grid that is still being read."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from tieline.arrays import Floats
from tieline.formats.grids.conversion import Network
from tieline.grid.model import Branches, Buses

if TYPE_CHECKING:
    from tieline.formats.grids.powsybl.psse_records import RawFile

_ROOT_3 = math.sqrt(3)
_UNLIMITED = 1e30  # PowSyBl writes the largest number there is


def _given(values: Any) -> Floats:
    """Every format writes 0 for no limit."""
    values = np.asarray(values, float)
    return np.where((values > 0) & (values < _UNLIMITED), values, np.nan)


def _bound(buses: Buses, at: Any, low: Any, high: Any) -> None:
    buses.vm_min[at], buses.vm_max[at] = _given(low), _given(high)


def _rows_by_name(names: Iterable[tuple[str, int]]) -> dict[str, list[int]]:
    rows = defaultdict[str, set[int]](set)
    for name, row in names:
        rows[name].add(row)
    return {name: sorted(found) for name, found in rows.items()}


def add_matpower_limits(buses: Buses, branches: Branches, bus: Floats, branch: Floats) -> None:
    """RATE_A, VMAX and VMIN."""
    branches.from_mva[: len(branch)] = branches.to_mva[: len(branch)] = _given(branch[:, 5])
    if bus.shape[1] > 12:
        _bound(buses, np.arange(len(bus)), bus[:, 12], bus[:, 11])


def add_pandapower_limits(converted: Network, net: Any) -> None:
    """The currents at which pandapower's own `loading_percent` is 100."""

    def column(table: Any, name: str, default: float = np.nan) -> Floats:
        values = table[name].astype(float).to_numpy() if name in table else np.full(len(table), np.nan)
        return np.where(np.isnan(values), default, values)

    def rate(ratings: Floats, kind: str, current: Floats, winding: str = "") -> None:
        rows = np.array([row_of.get(f"{kind} {index} {winding}".strip(), -1) for index in net[kind].index], np.int64)
        ratings[rows[rows >= 0]] = _given(current)[rows >= 0]

    def rated(table: Any, power: str, winding: str) -> Floats:
        return np.asarray(column(table, power) / _ROOT_3 / _given(column(table, f"vn_{winding}_kv")))

    branches = converted.branches
    row_of = {name: row for row, name in enumerate(branches.names.tolist())}
    line, trafo = (column(net[kind], "df", 1) * column(net[kind], "parallel", 1) for kind in ("line", "trafo"))
    for ratings, winding in ((branches.from_ka, "hv"), (branches.to_ka, "lv")):
        rate(ratings, "line", column(net.line, "max_i_ka") * line)
        rate(ratings, "switch", column(net.switch, "in_ka"))
        rate(ratings, "trafo", rated(net.trafo, "sn_mva", winding) * trafo, "")
    for ratings, winding in ((branches.from_ka, "hv"), (branches.to_ka, "mv"), (branches.to_ka, "lv")):
        rate(ratings, "trafo3w", rated(net.trafo3w, f"sn_{winding}_mva", winding), winding)
    _bound(converted.buses, np.arange(len(net.bus)), column(net.bus, "min_vm_pu"), column(net.bus, "max_vm_pu"))


def add_powsybl_limits(converted: Network, network: Any) -> None:
    """The permanent limits of current and apparent power in the selected groups, and the voltage levels' limits."""
    branches, rows_of = converted.branches, _rows_by_name(converted.branch_names)
    for limit in network.get_loading_limits(all_attributes=True).reset_index().itertuples():
        rows, side = rows_of.get(limit.element_id.strip(), []), {"TWO": 1, "THREE": 2}.get(limit.side, 0)
        if limit.acceptable_duration != -1 or limit.type not in ("CURRENT", "APPARENT_POWER") or not rows:
            continue
        # A winding and a half of a tie line are branches of their own, which begin at their bus.
        row, end = (rows[min(side, len(rows) - 1)], 0) if len(rows) > 1 else (rows[0], min(side, 1))
        if limit.type == "CURRENT":
            (branches.from_ka, branches.to_ka)[end][row] = _given(limit.value) / 1000
        else:
            (branches.from_mva, branches.to_mva)[end][row] = _given(limit.value)
    buses, bus_of = network.get_bus_breaker_view_buses(), dict(reversed(converted.bus_names))
    buses = buses[buses.index.isin(bus_of)]
    levels = network.get_voltage_levels().loc[buses.voltage_level_id]
    low, high = (levels[f"{end}_voltage_limit"] / levels.nominal_v for end in ("low", "high"))
    _bound(converted.buses, [bus_of[name] for name in buses.index], low, high)


def add_raw_limits(converted: Network, raw: "RawFile") -> None:
    """The first rating, which the header may declare to be a current expressed as MVA, and NVHI and NVLO."""
    branches, kv, row = converted.branches, _given(converted.buses.base_kv), 0
    for section, field in (("branch", 7 if raw.revision > 33 else 6), ("switching device", 4), ("transformer", 3)):
        is_current = raw.head.number(3 if section == "transformer" else 4) > 0
        for head, *lines in raw.sections[section]:
            for record in lines[1:] if len(lines) == 4 else [lines[1] if lines else head]:
                ends = [(branches.from_bus, branches.from_mva, branches.from_ka)]
                ends += [(branches.to_bus, branches.to_mva, branches.to_ka)] * (len(lines) < 4)
                for bus, mva, ka in ends if (rating := record.number(field)) > 0 else ():
                    if is_current and kv[bus[row]] > 0:
                        ka[row] = rating / _ROOT_3 / kv[bus[row]]
                    else:
                        mva[row] = rating
                row += 1
    if raw.revision >= 33:
        _bound(
            converted.buses,
            np.arange(len(raw.buses)),
            *([bus.number(field) for bus in raw.buses.values()] for field in (10, 9)),
        )
