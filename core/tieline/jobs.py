"""A job: a grid, its readings and the plan for estimating them. The Python interface and the commands share it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from tieline.estimators.registry import find_algorithm
from tieline.formats.results.files import Subject
from tieline.formats.tables.areas import Areas, area_count, check_totals, resolve_areas
from tieline.formats.tables.measurement_table import metered_grid, with_constraints
from tieline.formats.tables.read_options import AS_MARKED, Reading
from tieline.formats.trained_model import TrainedModel
from tieline.grid.model import Grid, Source
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Measurements, Meters
from tieline.runs import Plan, make_plan


@dataclass(frozen=True, eq=False)
class Job:
    """The whole picture, which no node has. `frames` can be iterated more than once."""

    grid: Grid
    meters: Meters  # the user's, and then the exact constraints that were added
    frames: Iterable[Frame]
    partition: Partition
    plan: Plan
    source: Source | None = None  # where the grid was read

    @property
    def own(self) -> int:
        """How many of the first buses are its own. The others are the far ends of one area's tie lines."""
        areas = self.plan.areas
        return areas[0].own if len(areas) == 1 else len(self.grid.buses)

    @property
    def subject(self) -> Subject:
        """What its result tables are about."""
        return Subject.of(self.grid, self.meters, self.partition, self.own)


def make_job(
    grid: Grid,
    measurements: Measurements,
    areas: Areas,
    algorithm: str,
    settings: Mapping[str, object],
    *,
    zero_injections: bool = False,
    reading: Reading = AS_MARKED,
) -> Job:
    """Add the constraints, cut the grid and plan the run. A trained model brings its own areas."""
    source = grid.origin.source
    grid = metered_grid(grid, measurements, seeks_switches=bool(settings.get("bad_data")))
    measurements = with_constraints(grid, measurements, zero_injections=zero_injections)
    partition = resolve_areas(grid, areas, reading)
    if area_count(areas) is not None:
        partition = find_algorithm(algorithm).estimator.suited(grid, measurements.meters, partition)
    check_totals(grid, measurements.meters, partition)
    plan = make_plan(grid, measurements.meters, partition, algorithm, settings)
    partition = grid.partition if isinstance(grid, TrainedModel) else partition
    return Job(grid, measurements.meters, measurements.frames, partition, plan, source)
