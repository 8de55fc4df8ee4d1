"""The ways in which a user says which area each bus belongs to."""

from collections.abc import Mapping

from tieline.errors import InputError, listed
from tieline.formats.files import PathLike
from tieline.formats.table import read_table
from tieline.grid.model import Grid, Label, parse_label
from tieline.grid.partition import Partition, balanced_areas, own_areas

Areas = int | PathLike | Mapping[Label, object] | Partition


def resolve_areas(grid: Grid, areas: Areas) -> Partition:
    """A number of balanced areas, `grid` for the grid's own, a bus,area table, or a mapping from bus to area."""
    if isinstance(areas, Partition):
        return areas
    if isinstance(areas, Mapping):
        return _partition(grid, areas, "areas")
    if isinstance(count := parse_label(str(areas)), int):
        return balanced_areas(grid, count)
    return own_areas(grid) if areas == "grid" else _read_areas(str(areas), grid)


def _read_areas(path: str, grid: Grid) -> Partition:
    table = read_table(path, ["bus", "area"])
    area_of: dict[Label, str] = {}
    for row, (text, area) in enumerate(zip(table.texts("bus"), table.texts("area"), strict=True)):
        bus = parse_label(text)
        if bus not in grid.bus_index:
            raise table.error(row, f"the grid has no bus {text!r}.")
        if not area:
            raise table.error(row, f"bus {bus} has no area.")
        if area_of.setdefault(bus, area) != area:
            raise table.error(
                row, f"bus {bus} is put in area {area}, but an earlier line has it in area {area_of[bus]}."
            )
    return _partition(grid, area_of, path)


def _partition(grid: Grid, area_of: Mapping[Label, object], source: str) -> Partition:
    if missing := [bus for bus in grid.bus_index if bus not in area_of]:
        raise InputError(f"{source}: no area is given for bus {listed(missing)}. Every bus needs one.")
    return Partition.from_names([area_of[bus] for bus in grid.bus_index])
