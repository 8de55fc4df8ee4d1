"""Compile an algorithm's kernels, or load them from disk, before anything is timed or waited for."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from enum import Enum
from functools import cache
from itertools import product

import numpy as np

from tieline.analysis.violations import Limits
from tieline.errors import TielineError
from tieline.estimators.base import Settings
from tieline.estimators.diagnosis.loading import load_kernels
from tieline.estimators.registry import ALGORITHMS, find_algorithm
from tieline.formats.grids.case_tables import grid_from_tables
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.functions import per_unit
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.units import standard_meters
from tieline.runs import InlineRun, make_plan


def warm_up(algorithm: str, settings: Settings | None = None, *, may_be_alone: bool = False) -> None:
    """Run the algorithm on a three-bus grid, the way that these settings go. One that refuses it compiles later."""
    if settings is None:
        settings = find_algorithm(algorithm).settings({})
    # These select code. Numbers and files belong to the real grid, and stay at their defaults.
    given: dict[str, object] = {name: value for name, value in settings if isinstance(value, Enum | bool)}
    for more in [{}, *find_algorithm(algorithm).estimator.rehearsals(settings)]:
        _rehearse(algorithm, tuple({**given, **more}.items()), may_be_alone=may_be_alone)
    if given.get("bad_data"):
        load_kernels()


@cache  # a forked node inherits what its parent has rehearsed
def _rehearse(algorithm: str, chosen: tuple[tuple[str, object], ...], *, may_be_alone: bool) -> None:
    settings = dict(chosen)
    if not _runs(algorithm, "112", settings) or may_be_alone:
        _runs(algorithm, "111", settings)


def compile_all() -> None:
    """Reach every kernel, also those used only in a lone area, under bounds, with a generator or in wide precision."""
    for name, algorithm in ALGORITHMS.items():
        for areas, settings in product(("112", "111"), [{}, *algorithm.estimator.rehearsals(None)]):
            _runs(name, areas, settings, generators=1)
    _runs("wls", "112", {}, std=1e-8)
    load_kernels()
    per_unit(*np.ones((4, 1)))
    _reach_table_kernels()


def _reach_table_kernels() -> None:
    from tieline.formats.tables.csv_bulk import Layouts, bulk_rows
    from tieline.formats.tables.known_rows import KnownRows
    from tieline.formats.tables.packed_cells import packed_columns
    from tieline.formats.tables.places import PlaceReader
    from tieline.formats.tables.read_options import AS_MARKED
    from tieline.formats.tables.table import Table

    known, reader = KnownRows(), PlaceReader(_grid(0), AS_MARKED)
    table = Table("warm-up", dict(zip(("type", "bus"), packed_columns("vm,1", ",", 2) or (), strict=True)), [1])
    for _ in range(2):
        known.read(reader, known.unknown(table))
    columns = [table.numbers("bus")]
    bulk_rows(Layouts(lambda _: []).of(columns), [""], [columns])


def _runs(algorithm: str, areas: str, settings: Mapping[str, object], generators: int = 0, std: float = 0.01) -> bool:
    grid = _grid(generators)
    types = np.repeat([MeterType.VM, MeterType.VA, MeterType.P], 3).astype(np.uint8)
    meters = standard_meters(grid, types, np.arange(9) % 3, np.full(9, -1))
    values, stds = np.repeat([1.0, 0.1, 0.0], 3), np.where(np.arange(9) == 7, 0, std)
    frames = [Frame(values, stds, datetime.fromtimestamp(second, UTC)) for second in range(2)]
    with suppress(TielineError):
        run = InlineRun(make_plan(grid, meters, Partition.from_names(areas), algorithm, settings))
        for reports in run.reports(frames):
            Limits(run.plan.areas[0].grid).loading(reports[0].estimate)
        for estimator in run.estimators:
            estimator.prepared_step()
        if run.plan.algorithm.estimator.overlaps:  # these have kernels that only a frame without deviations needs
            run.step(next(run.paced(frames)))
        return True
    return False


def _grid(generators: int) -> Grid:
    bus = np.array([[number, 3 if number == 1 else 1, 0, 0, 0, 0, 1, 1, 0, 110] for number in (1, 2, 3)], float)
    branch = np.array([[number, number + 1, 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1] for number in (1, 2)], float)
    gen = np.tile([1.0, 0, 0, 0, 0, 1, 100, 1], (generators, 1))
    return grid_from_tables(100, bus, gen, branch, lambda *_: "warm-up")
