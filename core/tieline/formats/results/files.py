"""The columns of the result tables, such as state.csv and flows.csv."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tieline.analysis.blame import Blame, Wording
from tieline.analysis.powers import base_ka, flows_of, injections_of, interchange, known_kv
from tieline.analysis.violations import limits_of
from tieline.arrays import Array, Floats, Ints, objects
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.formats.tables.csv_output import Column
from tieline.formats.tables.measurement_output import reading_columns
from tieline.grid.equipment import Equipment, UnitKind
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Meters
from tieline.stations.operation import as_operated
from tieline.stations.unfed import is_off

_FLOW_STATUSES = objects(["ok", "unobservable", "open"])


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
        "status": BusStatus.column(estimate.bus_status[:count]),
        **{name: values[:count] for name, values in estimate.columns.items()},
    }


@lru_cache(maxsize=1)
def _branch_places(grid: Grid) -> tuple[Ints, dict[str, Column]]:
    """The branches' ends, and the columns that say where they are."""
    branches = grid.branches
    return branches.ends(), {
        "branch": branches.numbers,
        **({"name": branches.names} if branches.names.any() else {}),
        "from_bus": grid.buses.labels[branches.from_bus],
        "to_bus": grid.buses.labels[branches.to_bus],
    }


def flow_columns(grid: Grid, estimate: Estimate) -> dict[str, Column]:
    """The rows of flows.csv. Power is positive from each bus into the branch."""
    per_unit, (ends, labels) = flows_of(grid, estimate), _branch_places(grid)
    flows, vm = per_unit * grid.base_mva, estimate.state[:, 0].take(ends)
    currents = np.abs(per_unit) / np.where(estimate.closed[:, None] & (vm != 0), vm, 1) * base_ka(grid)
    std = _std_of(flows[:, 0].real, None if estimate.flow_std is None else estimate.flow_std[:, 0, :2]) * grid.base_mva
    losses = flows[:, 0] + flows[:, 1]
    return {
        **labels,
        "p_from_mw": flows[:, 0].real,
        "q_from_mvar": flows[:, 0].imag,
        "p_to_mw": flows[:, 1].real,
        "q_to_mvar": flows[:, 1].imag,
        "p_loss_mw": losses.real,
        "q_loss_mvar": losses.imag,
        "status": _FLOW_STATUSES[np.where(estimate.closed, np.isnan(flows[:, 0].real), 2)],
        "i_from_ka": currents[:, 0],
        "i_to_ka": currents[:, 1],
        "loading_percent": 100 * limits_of(grid).loading(estimate),
        "p_from_std_mw": std[:, 0],
        "q_from_std_mvar": std[:, 1],
    }


def _std_of(values: Array, std: Floats | None) -> Floats:
    """The deviations of P and Q, where there is a value."""
    return np.where(np.isnan(values)[:, None], np.nan, np.full(2, np.nan) if std is None else std[: len(values)])


def injection_columns(grid: Grid, estimate: Estimate, own: int) -> dict[str, Column]:
    """The rows of injections.csv for the first buses. Generation is positive."""
    power = injections_of(grid, estimate, flows_of(grid, estimate))[:own] * grid.base_mva
    std = _std_of(power.real, estimate.injection_std) * grid.base_mva
    return {
        "bus": grid.buses.labels[:own],
        "v_kv": (estimate.state[:, 0] * known_kv(grid))[:own],
        "p_mw": power.real,
        "q_mvar": np.where(np.isnan(power.real), np.nan, power.imag),
        "p_std_mw": std[:, 0],
        "q_std_mvar": std[:, 1],
    }


def unit_columns(grid: Grid, estimate: Estimate) -> dict[str, Column]:
    """The rows of units.csv, for the generators and loads that are in service or have a power."""
    units = (grid.equipment or Equipment.none(0)).units
    powers = np.full(len(units), complex(np.nan, np.nan)) if estimate.unit_powers is None else estimate.unit_powers
    shown = (units.names != "") & (units.in_service | (np.nan_to_num(powers) != 0))
    units, powers = units.take(shown), powers[shown]
    return {
        "element": units.names,
        "kind": np.where(units.kinds == UnitKind.LOAD, "load", "generator"),
        "bus": grid.buses.labels[units.bus],
        "p_mw": powers.real * grid.base_mva,
        "q_mvar": powers.imag * grid.base_mva,
        "status": np.select([is_off(estimate)[units.bus], np.isnan(powers.real)], ["off", "undetermined"], "ok"),
    }


def violation_columns(grid: Grid, areas: Sequence[str], estimate: Estimate, own: int) -> dict[str, Column]:
    """The rows of violations.csv."""
    rows = limits_of(grid, own).violations(estimate)
    return {
        "area": [areas[row.bus] for row in rows],
        "kind": [str(row.kind) for row in rows],
        "element": [row.element for row in rows],
        "value": np.array([row.value for row in rows]),
        "limit": np.array([row.limit for row in rows]),
        "unit": [row.unit for row in rows],
        "std": np.array([row.std for row in rows]),
        "within_error_bar": [{True: "true", False: "false", None: ""}[row.within_error_bar] for row in rows],
    }


def interchange_columns(grid: Grid, areas: Sequence[str], estimate: Estimate, own: int) -> dict[str, Column]:
    """The rows of interchange.csv. Export is positive."""
    totals = interchange(grid, areas, flows_of(grid, estimate), own)
    power = np.array(list(totals.values()), complex)
    return {
        "area": [area for area, _ in totals],
        "neighbour": [neighbour for _, neighbour in totals],
        "p_mw": power.real,
        "q_mvar": np.where(np.isnan(power.real), np.nan, power.imag),
    }


def residual_columns(grid: Grid, meters: Meters, estimate: Estimate) -> dict[str, Column]:
    """The rows of residuals.csv, in each reading's own unit."""
    normalized = estimate.normalized_residual
    return reading_columns(grid, meters, estimate.frame) | {
        "estimate": estimate.fitted / meters.scale,
        "normalized_residual": np.full(len(meters), np.nan) if normalized is None else normalized,
        "status": MeterStatus.column(estimate.meter_status),
    }


def finding_columns(grid: Grid, meters: Meters, areas: Sequence[str], estimate: Estimate) -> dict[str, Column]:
    """The rows of findings.csv. `areas` has each bus's."""
    rows = Wording(grid, meters, estimate).rows()
    columns: dict[str, Column] = {"area": [areas[row.bus] for row in rows]}
    for name, kind in list(Blame.__annotations__.items())[1:]:
        cells = [getattr(row, name) for row in rows]
        columns[name] = np.array(cells, float) if kind is float else cells
    return columns


class Subject(NamedTuple):
    """What the tables are about: a grid, or one area and the far ends of its tie lines."""

    grid: Grid
    meters: Meters
    areas: Sequence[str]  # each bus's
    own: int  # how many of the first buses are no far ends

    @classmethod
    def of(cls, grid: Grid, meters: Meters, partition: Partition, own: int | None = None) -> "Subject":
        """By default every bus is its own."""
        return cls(
            grid, meters, tuple(partition.names[area] for area in partition.of_bus.tolist()), own or len(grid.buses)
        )


TABLES: dict[str, Callable[[Subject, Estimate], dict[str, Column]]] = {
    "state": lambda of, estimate: state_columns(of.grid, of.areas, estimate),
    "flows": lambda of, estimate: flow_columns(of.grid, estimate),
    "injections": lambda of, estimate: injection_columns(
        as_operated(of.grid, of.meters, estimate.fitted), estimate, of.own
    ),
    "units": lambda of, estimate: unit_columns(of.grid, estimate),
    "interchange": lambda of, estimate: interchange_columns(of.grid, of.areas, estimate, of.own),
    "violations": lambda of, estimate: violation_columns(of.grid, of.areas, estimate, of.own),
    "residuals": lambda of, estimate: residual_columns(of.grid, of.meters, estimate),
    "findings": lambda of, estimate: finding_columns(of.grid, of.meters, of.areas, estimate),
}
