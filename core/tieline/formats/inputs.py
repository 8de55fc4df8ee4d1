"""The three inputs of a job, read together."""

from collections.abc import Mapping

from tieline.formats.areas import Areas, resolve_areas
from tieline.formats.files import PathLike
from tieline.formats.grids import read_grid
from tieline.formats.measurement_table import read_measurements
from tieline.formats.reading import Reading
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements


def read_inputs(
    grid_file: PathLike, measurement_file: PathLike, areas: Areas, options: Mapping[str, str]
) -> tuple[Grid, Measurements, Partition]:
    """Read a grid, its measurements and its areas, with the options of `--read`."""
    Reading.of(options)
    grid = read_grid(grid_file)
    return grid, read_measurements(measurement_file, grid), resolve_areas(grid, areas)
