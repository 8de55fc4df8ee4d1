"""The ways in which a user says which area each bus belongs to."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

from tieline.errors import InputError, listed
from tieline.formats import limits
from tieline.formats.tables.headers import Wanted
from tieline.formats.tables.labels import Labels
from tieline.formats.tables.read_options import AS_MARKED, Reading
from tieline.formats.tables.table import TableSource, whole_table
from tieline.grid.model import Grid, parse_label
from tieline.grid.partition import Partition, balanced_areas, own_areas

Areas = int | TableSource | Mapping[Any, object] | Partition


def resolve_areas(grid: Grid, areas: Areas, reading: Reading = AS_MARKED) -> Partition:
    """A number of balanced areas, `grid` for the grid's own, a bus,area table, or a mapping from bus to area."""
    if isinstance(areas, Partition):
        return areas
    if isinstance(areas, Integral | str) and isinstance(count := parse_label(str(areas).strip()), int):
        _check_count(count)
        return balanced_areas(grid, count)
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


def _partition(grid: Grid, area_of: Mapping[int, str], source: str) -> Partition:
    hosts = [bus if bus in area_of else grid.origin.inner.get(bus, bus) for bus in range(len(grid.buses))]
    if missing := sorted({bus for bus in hosts if bus not in area_of}):
        labels = listed(grid.buses.labels[missing].tolist())
        raise InputError(f"{source}: no area is given for bus {labels}. Every bus needs one.")
    return Partition.from_names([area_of[bus] for bus in hosts])
