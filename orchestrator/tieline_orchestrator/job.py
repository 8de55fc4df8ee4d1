"""A job: a grid, its readings and the plan for estimating them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from tieline.errors import InputError
from tieline.estimators.registry import ALGORITHMS, find_algorithm
from tieline.formats.inputs import read_inputs
from tieline.formats.tables.areas import Areas, resolve_areas
from tieline.formats.tables.measurement_table import load_measurements
from tieline.formats.tables.read_options import Reading
from tieline.formats.trained_model import TrainedModel, is_model_file, read_model
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Measurements, Meters
from tieline.measurements.zero_injections import with_zero_injections
from tieline.runs import Plan, make_plan
from tieline_node.terminal import pairs


@dataclass(frozen=True, eq=False)
class Job:
    """The whole picture, which only the orchestrator has. `frames` can be iterated more than once."""

    grid: Grid
    meters: Meters
    frames: Iterable[Frame]
    partition: Partition
    plan: Plan


def make_job(
    grid: Grid, measurements: Measurements, areas: Areas, algorithm: str, settings: Mapping[str, object]
) -> Job:
    """A job from objects. A trained model brings its own areas."""
    partition = resolve_areas(grid, areas)
    plan = make_plan(grid, measurements.meters, partition, algorithm, settings)
    partition = grid.partition if isinstance(grid, TrainedModel) else partition
    return Job(grid, measurements.meters, measurements.frames, partition, plan)


def load_job(
    grid_file: str,
    measurement_file: Path,
    areas: str,
    algorithm: str,
    settings: Iterable[str] | None,
    *,
    bad_data: bool = False,
    zero_injections: bool = False,
    read: Iterable[str] | None = None,
) -> Job:
    """A job from the command line's arguments."""
    chosen, given = find_algorithm(algorithm), dict[str, object](pairs("--set", settings))
    if bad_data:
        if "bad_data" not in chosen.estimator.settings_type.model_fields:
            raise InputError(f"{algorithm} has no test for bad data. Leave out --bad-data, or use wls.")
        given["bad_data"] = True
    chosen.settings(given)
    options = pairs("--read", read)
    if chosen.learned:
        if zero_injections:
            raise InputError(f"--zero-injections needs a grid file, and {algorithm} has none. Leave it out.")
        reading, model = Reading.of(options), read_model(grid_file)
        return make_job(model, load_measurements(measurement_file, model, reading), areas, algorithm, given)
    if is_model_file(grid_file):
        *others, last = (name for name, entry in ALGORITHMS.items() if entry.learned)
        raise InputError(f"{grid_file} is a trained model, not a grid. Add --algorithm {', '.join(others)} or {last}.")
    grid, measurements, partition = read_inputs(grid_file, measurement_file, areas, options)
    if zero_injections:
        measurements = with_zero_injections(grid, measurements)
    return make_job(grid, measurements, partition, algorithm, given)
