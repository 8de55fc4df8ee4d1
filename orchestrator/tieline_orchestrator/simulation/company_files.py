"""A folder for each company, with its grid in MATPOWER's format, its borders, its readings and its truth."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from urllib.parse import quote

import numpy as np

from tieline.arrays import Array, rows_where
from tieline.errors import InputError, listed
from tieline.formats.files import staged
from tieline.formats.solved.flat import ratings_mva
from tieline.formats.tables.borders import name_fault
from tieline.formats.tables.csv_output import CsvOutput
from tieline.grid.borders import branch_text, crossing_ends
from tieline.grid.model import BusType, Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements, Meters
from tieline_orchestrator.simulation.companies import Company, cut_into_companies
from tieline_orchestrator.simulation.files import SampleFiles
from tieline_orchestrator.simulation.scenario import Sample
from tieline_orchestrator.simulation.tie_style import TieStyle

_UNLIMITED = 9999  # MW and Mvar


def write_companies(
    out: Path, grid: Grid, meters: Meters, samples: Iterable[Sample], partition: Partition, ties: TieStyle, seed: int
) -> None:
    """Write `out`/NAME for each area."""
    _check(out, grid, partition)
    first = next(samples := iter(samples))
    companies = cut_into_companies(grid, Measurements(meters, ()), partition, ties, seed, first.truth)
    write_company_folders(out, companies, chain([first], samples))


def write_company_folders(out: Path, companies: Sequence[Company], samples: Iterable[Sample]) -> None:
    """Write each company's part of these samples of the whole grid."""
    with staged(out) as scratch, ExitStack() as stack:
        outputs = []
        for company in companies:
            folder = scratch / _folder_name(company.name)
            folder.mkdir()
            (folder / "grid.m").write_text(_case_text(company.grid), encoding="ascii")
            _write_borders(folder / "borders.csv", company)
            labels = company.grid.buses.labels[company.own_buses]
            outputs.append(SampleFiles(stack, folder, company.grid, company.measurements.meters, labels))
        for sample in samples:
            for company, output in zip(companies, outputs, strict=True):
                gross = rows_where(np.isin(company.whole_meters, sample.gross))
                output.append(Sample(company.frame_of(sample.frame), company.state_of(sample.truth), gross))


def _folder_name(name: str) -> str:
    return quote(name, safe="").replace(".", "%2E")


def _check(out: Path, grid: Grid, partition: Partition) -> None:
    for name in partition.names:
        if fault := name_fault("area", name):
            raise InputError(f"--areas: {fault}")
    ours = set(map(_folder_name, partition.names))
    if others := sorted(path.parent.name for path in out.glob("*/borders.csv") if path.parent.name not in ours):
        raise InputError(f"{out} already holds the companies {listed(others)}. Remove them, or choose another folder.")
    branches = grid.branches
    if uneven := rows_where((branches.from_shunt != branches.to_shunt) | (branches.from_shunt.real != 0)):
        raise InputError(
            f"--companies writes MATPOWER files, which cannot hold the shunt conductance or the unequal charging of "
            f"branch {listed([branch_text(grid, branch) for branch in uneven])}. Use a grid without them."
        )


def _write_borders(path: Path, company: Company) -> None:
    borders = [crossing.border for crossing in company.crossings]
    near, far = crossing_ends(company.grid, company.crossings)
    columns: dict[str, list[object]] = {
        "border": [border.name for border in borders],
        "neighbour": [border.neighbour for border in borders],
        "bus": company.grid.buses.labels[np.where([border.is_half for border in borders], far, near)].tolist(),
        "branch": ["" if border.is_half else border.branch + 1 for border in borders],
    }
    with path.open("w", newline="", encoding="utf-8") as file:
        CsvOutput(file).append(columns)


def _case_text(grid: Grid) -> str:
    """Every number has all its digits, so that the companies' files are together exactly the whole grid."""
    buses, branches, mva = grid.buses, grid.branches, grid.base_mva
    labels, load, shunt = buses.labels, buses.load * mva, buses.shunt * mva
    bus: list[Array | float] = [
        labels,
        buses.types,
        load.real,
        load.imag,
        shunt.real,
        shunt.imag,
        1,
        buses.vm,
        np.degrees(buses.va),
    ]
    units = buses.take((buses.generation != 0) | ~np.isnan(buses.setpoint) | (buses.types == BusType.REFERENCE))
    power, setpoint = units.generation * mva, np.where(np.isnan(units.setpoint), units.vm, units.setpoint)
    gen: list[Array | float] = [
        units.labels,
        power.real,
        power.imag,
        _UNLIMITED,
        -_UNLIMITED,
        setpoint,
        mva,
        1,
        _UNLIMITED,
        0,
    ]
    ends = [labels[branches.from_bus], labels[branches.to_bus]]
    section = [branches.impedance.real, branches.impedance.imag, 2 * branches.from_shunt.imag]
    ratio = [np.where(branches.ratio == 1, 0, np.abs(branches.ratio)), np.angle(branches.ratio, deg=True)]
    return (
        f"function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = {_number(mva)};\n"
        + _matrix("bus", [*bus, buses.base_kv, 1, np.nan_to_num(buses.vm_max), np.nan_to_num(buses.vm_min)])
        + _matrix("gen", gen)
        + _matrix("branch", [*ends, *section, ratings_mva(grid), 0, 0, *ratio, branches.closed, -360, 360])
    )


def _matrix(name: str, columns: Iterable[Array | float]) -> str:
    rows = np.column_stack(np.broadcast_arrays(*(np.asarray(column, float) for column in columns))).tolist()
    lines = "".join("\t" + "\t".join(map(_number, row)) + ";\n" for row in rows)
    return f"mpc.{name} = [\n{lines}];\n"


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")
