"""A job from the command line's files and options."""

from collections.abc import Iterable
from pathlib import Path

from tieline.errors import InputError
from tieline.estimators.registry import ALGORITHMS, find_algorithm
from tieline.formats.grids.any_format import load_grid
from tieline.formats.tables.measurement_table import load_measurements
from tieline.formats.tables.read_options import Reading
from tieline.formats.trained_model import is_model_file, read_model
from tieline.jobs import Job, make_job
from tieline_node.options import algorithm_settings
from tieline_node.terminal import pairs

__all__ = ["Job", "load_job", "make_job"]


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
    chosen, given = find_algorithm(algorithm), algorithm_settings(algorithm, settings, bad_data=bad_data)
    reading = Reading.of(pairs("--read", read))
    if chosen.learned and zero_injections:
        raise InputError(f"--zero-injections needs a grid file, and {algorithm} has none. Leave it out.")
    if not chosen.learned and is_model_file(grid_file):
        *others, last = (name for name, entry in ALGORITHMS.items() if entry.learned)
        raise InputError(f"{grid_file} is a trained model, not a grid. Add --algorithm {', '.join(others)} or {last}.")
    grid = read_model(grid_file) if chosen.learned else load_grid(grid_file, reading)
    measurements = load_measurements(measurement_file, grid, reading)
    return make_job(grid, measurements, areas, algorithm, given, zero_injections=zero_injections, reading=reading)
