"""A table of ratings and voltage limits, which replace those of the grid file."""

from dataclasses import replace

import numpy as np

from tieline.formats.tables.headers import Wanted
from tieline.formats.tables.labels import Labels
from tieline.formats.tables.read_options import AS_MARKED, Reading
from tieline.formats.tables.table import TableSource, whole_table
from tieline.grid.model import VOLTAGE_LIMITS, Grid

_RATINGS, _VOLTAGES = ("rating_mva", "rating_ka"), ("vm_min_pu", "vm_max_pu", "v_min_kv", "v_max_kv")


def with_limits(grid: Grid, source: TableSource, reading: Reading = AS_MARKED) -> Grid:
    """A row has a branch's ratings or a bus's voltage limits. A 0 lifts a limit."""
    labels = Labels(grid)
    grid = replace(
        grid,
        buses=grid.buses.take(np.arange(len(grid.buses))),
        branches=grid.branches.take(np.arange(len(grid.branches))),
    )
    wanted = Wanted([["bus", "branch"], [*_RATINGS, *_VOLTAGES]])
    with whole_table(source, wanted, replace(reading, sheet=None)) as table:
        table.warn_of_misspelled(*_RATINGS, *_VOLTAGES)
        numbers = {name: table.numbers(name).tolist() for name in (*_RATINGS, *_VOLTAGES)}
        places = zip(*map(table.texts, ("bus", "branch", "to_bus", "circuit")), strict=True)
        for row, (bus, *branch) in enumerate(places):
            given = {name: column[row] for name, column in numbers.items() if not np.isnan(column[row])}
            try:
                if min(given.values(), default=0) < 0:
                    raise LookupError("a limit cannot be negative.")
                if branch[0] or branch[1]:
                    _rate(grid, labels, bus, branch, given)
                else:
                    _bound(grid, labels.bus(bus), given)
            except LookupError as error:
                table.report(row, str(error))
    if detail := grid.origin.detail:
        return replace(grid, origin=replace(grid.origin, detail=lambda: _carried_over(detail(), source, reading)))
    return grid


def _carried_over(detailed: Grid, source: TableSource, reading: Reading) -> Grid:
    """The nodes of a bus have the limits that the table gives it."""
    grid = with_limits(detailed, source, reading)
    assert grid.equipment is not None
    whole = grid.equipment.nodes.whole
    for name in VOLTAGE_LIMITS:
        before, after = getattr(detailed.buses, name), getattr(grid.buses, name)
        for bus in np.flatnonzero(np.nan_to_num(before) != np.nan_to_num(after)):
            after[whole == whole[bus]] = after[bus]
    return grid


def _rate(grid: Grid, labels: Labels, bus: str, place: list[str], given: dict[str, float]) -> None:
    """With `bus` and `branch`, only that end is rated. A rating of either kind replaces the file's of both."""
    if given.keys() - _RATINGS:
        raise LookupError("a branch has a rating, and no voltage limit. Give that in a row with only the bus.")
    branches, ends = grid.branches, labels.ends
    rows = [labels.branch(labels.bus(bus), *place)] if bus else labels.branches(place[0])
    if len(rows) > 1:
        raise LookupError(f"{place[0]} is {len(rows)} branches. Add the bus of the one that is meant.")
    row, sides = rows[0], [0, 1]
    if bus and not place[1]:
        sides = [int(ends[row, 1] == labels.bus(bus))]
    for side in sides if given else ():
        if given.get("rating_ka") and not grid.buses.base_kv[ends[row, side]] > 0:
            raise LookupError("the grid file has no base voltage here, so give the rating in MVA.")
        (branches.from_mva, branches.to_mva)[side][row] = given.get("rating_mva") or np.nan
        (branches.from_ka, branches.to_ka)[side][row] = given.get("rating_ka") or np.nan


def _bound(grid: Grid, bus: int, given: dict[str, float]) -> None:
    buses = grid.buses
    for name, value in given.items():
        if name in _RATINGS:
            raise LookupError("a rating needs a branch, or a to_bus.")
        base = buses.base_kv[bus] if name.endswith("kv") else 1
        if not base > 0:
            raise LookupError("the grid file has no base voltage here, so give the limit in per unit.")
        if value / base > 10:
            raise LookupError(f"{name} is {value:g}, which is {value / base:.3g} pu. Check its unit.")
        (buses.vm_min if "min" in name else buses.vm_max)[bus] = value / base or np.nan
    if buses.vm_min[bus] > buses.vm_max[bus]:
        raise LookupError(f"the lower limit, {buses.vm_min[bus]:g} pu, is above the upper, {buses.vm_max[bus]:g} pu.")
