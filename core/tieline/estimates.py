"""One frame's estimate, for an area or, merged, for the whole grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Codes, Complexes, Floats, Ints, Objects, objects
from tieline.measurements.meters import Frame
from tieline.model_errors import Finding, distinct, relocated


class _Status(IntEnum):
    @classmethod
    def words(cls, codes: Codes) -> list[str]:
        """The statuses as they are written in results."""
        words: list[str] = cls.column(codes).tolist()
        return words

    @classmethod
    def column(cls, codes: Codes) -> Objects:
        """`words`, as an array."""
        return _spellings(cls).take(codes)


@cache
def _spellings(kind: type[_Status]) -> Objects:
    return objects([kind(code).name.lower().replace("_", "-") for code in range(len(kind))])


class BusStatus(_Status):
    """Whether a bus has an estimate, and if not, why. The numbers are stored: add to them, change none."""

    OK = 0
    UNOBSERVABLE = 1
    ISOLATED = 2  # out of service, or without a closed branch
    DEAD = 3  # in an island that reads no voltage, or has neither a voltmeter nor a source
    NO_REFERENCE = 4  # estimated, but angles are relative to a bus of its island
    LOST = 5  # its area did not report
    IMPLAUSIBLE = 6  # estimated, but at a voltage that no grid in operation has


class MeterStatus(_Status):
    """What became of a reading. The numbers are stored: add to them, change none."""

    OK = 0
    BAD = 1
    CRITICAL = 2
    UNUSED = 3


class Fit(NamedTuple):
    """A sum of squared weighted residuals, and what clean readings make of it on average."""

    objective: float
    degrees_of_freedom: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """Bus arrays cover the area's whole `grid`, far ends included. NaN stands for what is unknown.

    `objective` and `degrees_of_freedom` are this area's share: the grid's are their sums.
    """

    frame: Frame
    state: Floats  # (vm, va) per bus
    bus_status: Codes
    closed: Bools  # per branch
    fitted: Floats  # per meter
    meter_status: Codes
    objective: float
    degrees_of_freedom: int
    converged: bool = True
    least_squares: bool = True  # the objective was minimized, so that the chi-square test applies
    iterations: int = 1
    rounds: int = 0  # the longest chain of messages that one linear solve took to reach this area
    state_std: Floats | None = None
    normalized_residual: Floats | None = None
    flows: Complexes | None = None  # per branch end, from a model in which they are not those of the AC state
    flow_std: Floats | None = None  # per branch and end: of P, Q, |S| and |I|
    injection_std: Floats | None = None  # per bus: of P and Q
    unit_powers: Complexes | None = None  # per unit of a grid's equipment: its output or its consumption
    dropped: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))  # rows of (turn, meter)
    columns: Mapping[str, Floats] = field(default_factory=dict)  # more results per bus, named with their unit
    warnings: tuple[str, ...] = ()  # if the run did not converge, the first says why
    group_fit: Fit | None = None  # summed over the areas that solved together, if the algorithm tells them
    findings: tuple[Finding, ...] = ()  # besides the `dropped` readings

    def amended(self, **fields: object) -> "Estimate":
        """`dataclasses.replace`, for the path of every live frame: this takes a tenth of the time."""
        other = object.__new__(Estimate)
        object.__setattr__(other, "__dict__", self.__dict__ | fields)
        return other

    @property
    def voltage(self) -> Complexes:
        """The phasor at each bus."""
        return np.asarray(self.state[:, 0] * np.exp(1j * self.state[:, 1]))


def merge(areas: Sequence[Area], parts: Sequence[Estimate]) -> Estimate:
    """The grid's estimate from those of all its areas."""
    if len(areas) == 1:
        return parts[0]
    bus_rows = [area.grid.buses.rows[: area.own] for area in areas]
    meter_rows = [area.meters.rows for area in areas]
    branch_rows = [area.grid.branches.numbers - 1 for area in areas]
    unit_rows = [area.grid.equipment.units.rows for area in areas if area.grid.equipment]
    pairs = list(zip(areas, parts, strict=True))

    def per_bus(pieces: Sequence[Array | None]) -> Array:
        return _placed(bus_rows, pieces)

    def per_meter(pieces: Sequence[Array | None]) -> Array:
        return _placed(meter_rows, pieces)

    dropped = np.concatenate(
        [np.stack([part.dropped[:, 0], area.meters.rows[part.dropped[:, 1]]], axis=1) for area, part in pairs]
    )
    columns = dict.fromkeys(name for part in parts for name in part.columns)
    # Areas that do not talk know only their own switch on a tie line.
    closed = _placed(branch_rows, [area.grid.branches.closed for area in areas])
    for rows, (area, part) in zip(branch_rows, pairs, strict=True):
        moved = part.closed != area.grid.branches.closed
        closed[rows[moved]] = part.closed[moved]
    failures_first = sorted(parts, key=lambda part: part.converged)
    return Estimate(
        frame=merge_frames(areas, [part.frame for part in parts]),
        state=per_bus([part.state for part in parts]),
        bus_status=per_bus([part.bus_status for part in parts]),
        closed=closed,
        flows=None
        if all(part.flows is None for part in parts)
        else _placed(branch_rows, list(map(_flows, areas, parts))),
        flow_std=_optional(branch_rows, [part.flow_std for part in parts]),
        injection_std=_optional(bus_rows, [part.injection_std for part in parts]),
        unit_powers=_optional(unit_rows, [part.unit_powers for part in parts]),
        fitted=per_meter([part.fitted for part in parts]),
        meter_status=per_meter([part.meter_status for part in parts]),
        objective=sum(part.objective for part in parts),
        degrees_of_freedom=sum(part.degrees_of_freedom for part in parts),
        converged=all(part.converged for part in parts),
        least_squares=all(part.least_squares for part in parts),
        iterations=max(part.iterations for part in parts),
        rounds=max(part.rounds for part in parts),
        state_std=_optional(bus_rows, [part.state_std for part in parts]),
        normalized_residual=_optional(meter_rows, [part.normalized_residual for part in parts]),
        dropped=dropped[np.lexsort(dropped.T[::-1])],
        findings=distinct(
            finding
            for (area, part), branches in zip(pairs, branch_rows, strict=True)
            for finding in relocated(part.findings, area.grid.buses.rows, branches, area.meters.rows)
        ),
        columns={name: per_bus([part.columns.get(name) for part in parts]) for name in columns},
        warnings=tuple(dict.fromkeys(warning for part in failures_first for warning in part.warnings)),
    )


def merge_frames(areas: Sequence[Area], parts: Sequence[Frame]) -> Frame:
    """The grid's readings from those of all its areas."""
    rows, ids = [area.meters.rows for area in areas], None
    if any(part.ids is not None for part in parts):
        ids = _placed(
            rows, [area.meters.ids if part.ids is None else part.ids for area, part in zip(areas, parts, strict=True)]
        )
    return Frame(
        _placed(rows, [part.values for part in parts]), _placed(rows, [part.stds for part in parts]), parts[0].time, ids
    )


def _flows(area: Area, part: Estimate) -> Complexes:
    """An area has flows of its own only where its model differs from the file's, as after a correction."""
    return area.grid.branches.flows(part.voltage, part.closed) if part.flows is None else part.flows


def _optional(rows: Sequence[Ints], pieces: Sequence[Array | None]) -> Array | None:
    return None if all(piece is None for piece in pieces) else _placed(rows, pieces)


def _placed(rows: Sequence[Ints], pieces: Sequence[Array | None]) -> Array:
    sample = next(piece for piece in pieces if piece is not None)
    whole = np.empty((max(where.max(initial=-1) for where in rows) + 1, *sample.shape[1:]), sample.dtype)
    for where, piece in zip(rows, pieces, strict=True):
        whole[where] = np.nan if piece is None else piece[: len(where)]
    return whole


def largest_gap(one: Estimate, other: Estimate) -> float:
    """The largest distance between the two phasors of a bus, in per unit. It is infinite if only one has it."""
    first, second = one.voltage, other.voltage
    if not np.array_equal(np.isnan(first), np.isnan(second)):
        return float("inf")
    return float(np.nanmax(np.abs(first - second), initial=0))
