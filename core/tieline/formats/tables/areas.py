"""The ways in which a user says which area each bus belongs to."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from tieline.arrays import rows_where
from tieline.errors import InputError, listed
from tieline.formats import limits
from tieline.formats.tables.headers import Wanted
from tieline.formats.tables.labels import Labels
from tieline.formats.tables.read_options import AS_MARKED, Reading
from tieline.formats.tables.table import TableSource, whole_table
from tieline.grid.model import Grid, parse_label
from tieline.grid.partition import Partition, balanced_areas, own_areas
from tieline.measurements.meters import TOTAL, Meters

Areas = int | TableSource | Mapping[Any, object] | Partition


def area_count(areas: Areas) -> int | None:
    """The number of areas, if that is all that is given."""
    count = parse_label(str(areas).strip()) if isinstance(areas, Integral | str) else None
    return count if isinstance(count, int) else None


def resolve_areas(grid: Grid, areas: Areas, reading: Reading = AS_MARKED) -> Partition:
    """A number of balanced areas, `grid` for the grid's own, a bus,area table, or a mapping from bus to area."""
    if isinstance(areas, Partition):
        return areas
    if (count := area_count(areas)) is not None:
        _check_count(count)
        return balanced_areas(grid, count) if grid.equipment is None else _balanced_sites(grid, count)
    if isinstance(areas, str) and areas == "grid":
        partition = own_areas(grid)
    elif isinstance(areas, Mapping) or (getattr(areas, "ndim", 0) == 1 and hasattr(areas, "items")):
        partition = _from_mapping(grid, areas)
    elif isinstance(areas, str | os.PathLike) or hasattr(areas, "columns"):
        partition = _from_table(grid, areas, replace(reading, sheet=None))
    else:
        raise InputError(f"areas is a number, 'grid', a table, or a mapping from bus to area, not {areas!r:.60}.")
    _check_count(len(partition.names))
    return partition


def _balanced_sites(grid: Grid, count: int) -> Partition:
    """No border runs through a substation."""
    site_of = np.unique(Labels(grid).sites, return_inverse=True)[1]
    ends = site_of[grid.branches.ends()]
    branches = replace(grid.branches, from_bus=ends[:, 0], to_bus=ends[:, 1]).take(ends[:, 0] != ends[:, 1])
    partition = balanced_areas(Grid(grid.base_mva, grid.buses.merged(site_of), branches), count)
    return Partition(partition.names, partition.of_bus[site_of])


def check_totals(grid: Grid, meters: Meters, partition: Partition) -> None:
    """Refuse a meter that reads the total injection of buses in several areas."""
    if grid.equipment is None:
        return
    whole = grid.equipment.nodes.whole
    for meter in rows_where(meters.elements == TOTAL):
        if len(areas := np.unique(partition.of_bus[whole == whole[meters.bus[meter]]])) > 1:
            raise InputError(
                f"Meter {meters.ids[meter]} reads the total of buses that are in the areas "
                f"{listed([partition.names[area] for area in areas])}. Put them in one area."
            )


def _check_count(count: int) -> None:
    if count > limits.AREAS:
        raise InputError(f"{count:,} areas are more than the limit of {limits.AREAS:,}.")


def _from_mapping(grid: Grid, areas: Any) -> Partition:
    def refuse(_: int, cause: str) -> None:
        raise InputError(f"areas: {cause}")

    pairs = ((str(bus), "" if area is None or str(area) == "nan" else str(area)) for bus, area in areas.items())
    return _partition(grid, _assigned(grid, pairs, refuse), "areas")


def _from_table(grid: Grid, source: Any, reading: Reading) -> Partition:
    with whole_table(source, Wanted([["bus"], ["area"]]), reading) as table:
        area_of = _assigned(grid, zip(table.texts("bus"), table.texts("area"), strict=True), table.report)
    return _partition(grid, area_of, table.source)


def _assigned(grid: Grid, pairs: Iterable[tuple[str, str]], report: Callable[[int, str], None]) -> dict[int, str]:
    labels, area_of, spelled = Labels(grid), dict[int, str](), dict[str, str]()
    for row, (text, name) in enumerate(pairs):
        # North and NORTH are one area, and so are 2 and 2.0.
        area = name.removesuffix(".0") if name.removesuffix(".0").isdigit() else name
        area = spelled.setdefault(" ".join(area.casefold().split()), area)
        try:
            bus = labels.bus(text)
        except LookupError as error:
            report(row, str(error))
            continue
        if not area:
            report(row, f"bus {text} has no area.")
        elif area_of.setdefault(bus, area) != area:
            same = "it, or a bus switched together with it," if bus in grid.origin.merged else "it"
            report(row, f"bus {text} is put in area {area}, but an earlier line has {same} in area {area_of[bus]}.")
    return area_of


def _spread(grid: Grid, area_of: Mapping[int, str], source: str) -> Mapping[int, str]:
    """A node without an area takes that of its bus in the file, or else of the nearest to which switches lead."""
    if grid.equipment is None:
        return area_of
    parts, labels, of_part = grid.equipment.nodes.part.tolist(), grid.buses.labels, dict[int, int]()
    for bus, area in area_of.items():
        if area_of[other := of_part.setdefault(parts[bus], bus)] != area:
            raise InputError(
                f"{source}: bus {labels[bus]} is put in area {area}, and bus {labels[other]} in area {area_of[other]}, "
                "but they are one bus in the grid file."
            )
    is_switch = grid.branches.impedance == 0
    for usable in (is_switch & grid.branches.closed, is_switch):
        neighbours, queue = defaultdict(list), list(of_part)
        for one, other in grid.branches.ends()[usable].tolist():
            neighbours[parts[one]].append(parts[other])
            neighbours[parts[other]].append(parts[one])
        for part in queue:
            for other in neighbours[part]:
                if other not in of_part:
                    of_part[other] = of_part[part]
                    queue.append(other)
    return {bus: area_of[of_part[part]] for bus, part in enumerate(parts) if part in of_part}


def _partition(grid: Grid, area_of: Mapping[int, str], source: str) -> Partition:
    area_of = _spread(grid, area_of, source)
    hosts = [bus if bus in area_of else grid.origin.inner.get(bus, bus) for bus in range(len(grid.buses))]
    if missing := sorted({bus for bus in hosts if bus not in area_of}):
        labels = listed(grid.buses.labels[missing].tolist())
        raise InputError(f"{source}: no area is given for bus {labels}. Every bus needs one.")
    return Partition.from_names([area_of[bus] for bus in hosts])
