"""The three inputs of a job, read together."""

from collections.abc import Mapping

from tieline.formats.files import PathLike
from tieline.formats.grids.any_format import read_grid
from tieline.formats.tables.areas import Areas, resolve_areas
from tieline.formats.tables.measurement_table import load_measurements, with_inner_buses
from tieline.formats.tables.read_options import Reading
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements


def read_inputs(
    grid_file: PathLike, measurement_file: PathLike, areas: Areas, options: Mapping[str, str]
) -> tuple[Grid, Measurements, Partition]:
    """Read a grid, its measurements and its areas, with the options of `--read`."""
    reading = Reading.of(options)
    grid = read_grid(grid_file, positions=reading.positions)
    measurements = with_inner_buses(grid, load_measurements(measurement_file, grid, reading))
    return grid, measurements, resolve_areas(grid, areas, reading)
