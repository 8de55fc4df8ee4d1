"""The IEEE 118-bus grid as the demo and the studies use it."""

from tieline.formats.grids.any_format import read_grid
from tieline.grid.model import Grid
from tieline.grid.partition import Partition

# The area of each bus, from bus 1 on: six areas that form a tree of diameter 4.
_AREAS = (
    "11111112221111212222222222222222233333333333333334444444444"
    "44444333333333333333335555555555555555555556666666666222313"
)
# One of the smallest sets of PMUs that see every bus.
_PMUS = (
    *(2, 5, 9, 12, 15, 17, 21, 25, 29, 34, 37, 42, 45, 49, 53, 56),
    *(62, 63, 68, 70, 71, 75, 77, 80, 85, 86, 91, 94, 102, 105, 110, 114),
)


def ieee118() -> tuple[Grid, Partition, list[int]]:
    """The grid, its six areas, and the positions of its 32 PMUs."""
    grid = read_grid("case118")
    return grid, Partition.from_names(_AREAS), [grid.bus_index[label] for label in _PMUS]
