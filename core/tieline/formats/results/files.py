"""The result files: state.csv, flows.csv, residuals.csv, findings.csv and summary.json."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from tieline.analysis.blame import Blame, Wording
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.formats.tables.csv_output import Column, CsvOutput
from tieline.formats.tables.measurement_output import reading_columns
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Meters

FORMAT_VERSION = 1


def state_columns(grid: Grid, areas: Sequence[str], estimate: Estimate) -> dict[str, Column]:
    """The rows of state.csv for the first buses, whose area names are given."""
    count = len(areas)
    state = estimate.state[:count]
    std = np.full_like(state, np.nan) if estimate.state_std is None else estimate.state_std[:count]
    return {
        "bus": grid.buses.labels[:count],
        "area": areas,
        "vm_pu": state[:, 0],
        "va_deg": np.degrees(state[:, 1]),
        "vm_std_pu": std[:, 0],
        "va_std_deg": np.degrees(std[:, 1]),
        "status": BusStatus.words(estimate.bus_status[:count]),
        **{name: values[:count] for name, values in estimate.columns.items()},
    }


def flow_columns(grid: Grid, estimate: Estimate) -> dict[str, Column]:
    """The rows of flows.csv. Power is positive from each bus into the branch."""
    branches = grid.branches
    flows = (
        branches.flows(estimate.voltage, estimate.closed) if estimate.flows is None else estimate.flows
    ) * grid.base_mva
    return {
        "branch": branches.numbers,
        **({"name": branches.names} if branches.names.any() else {}),
        "from_bus": grid.buses.labels[branches.from_bus],
        "to_bus": grid.buses.labels[branches.to_bus],
        "p_from_mw": flows[:, 0].real,
        "q_from_mvar": flows[:, 0].imag,
        "p_to_mw": flows[:, 1].real,
        "q_to_mvar": flows[:, 1].imag,
        "p_loss_mw": flows.sum(axis=1).real,
        "q_loss_mvar": flows.sum(axis=1).imag,
        "status": np.select([~estimate.closed, np.isnan(flows[:, 0].real)], ["open", "unobservable"], "ok"),
    }


def residual_columns(grid: Grid, meters: Meters, estimate: Estimate) -> dict[str, Column]:
    """The rows of residuals.csv, in each reading's own unit."""
    normalized = estimate.normalized_residual
    return reading_columns(grid, meters, estimate.frame) | {
        "estimate": estimate.fitted / meters.scale,
        "normalized_residual": np.full(len(meters), np.nan) if normalized is None else normalized,
        "status": MeterStatus.words(estimate.meter_status),
    }


def finding_columns(grid: Grid, meters: Meters, areas: Sequence[str], estimate: Estimate) -> dict[str, Column]:
    """The rows of findings.csv. `areas` has each bus's."""
    rows = Wording(grid, meters, estimate).rows()
    columns: dict[str, Column] = {"area": [areas[row.bus] for row in rows]}
    for name, kind in list(Blame.__annotations__.items())[1:]:
        cells = [getattr(row, name) for row in rows]
        columns[name] = np.array(cells, float) if kind is float else cells
    return columns


_Table = Callable[[Grid, Meters, Sequence[str], Estimate], dict[str, Column]]
TABLES: dict[str, _Table] = {
    "state": lambda grid, _, areas, estimate: state_columns(grid, areas, estimate),
    "flows": lambda grid, _, __, estimate: flow_columns(grid, estimate),
    "residuals": lambda grid, meters, _, estimate: residual_columns(grid, meters, estimate),
    "findings": finding_columns,
}


def usual_tables(settings: object) -> list[str]:
    """Those that a run with an algorithm's settings writes."""
    return [name for name in TABLES if name != "findings" or getattr(settings, "bad_data", False)]


class ResultFiles:
    """Tables in a folder, written frame by frame."""

    def __init__(self, outputs: Mapping[str, CsvOutput], grid: Grid, meters: Meters, partition: Partition) -> None:
        self._outputs, self._grid, self._meters = outputs, grid, meters
        self._areas = [partition.names[area] for area in partition.of_bus.tolist()]

    def append(self, estimate: Estimate) -> None:
        """Add one frame of the whole grid."""
        for name, output in self._outputs.items():
            output.append(TABLES[name](self._grid, self._meters, self._areas, estimate), estimate.frame.time)


@contextmanager
def result_files(
    folder: Path, grid: Grid, meters: Meters, partition: Partition, tables: Sequence[str]
) -> Iterator[ResultFiles]:
    """Open these tables in a folder."""
    with ExitStack() as stack:
        outputs = {
            name: CsvOutput(stack.enter_context((folder / f"{name}.csv").open("w", newline="", encoding="utf-8")))
            for name in tables
        }
        yield ResultFiles(outputs, grid, meters, partition)


def write_summary(folder: Path, summary: Mapping[str, object]) -> None:
    """Write summary.json."""
    text = json.dumps({"format_version": FORMAT_VERSION, **summary}, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
