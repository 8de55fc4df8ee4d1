"""One frame's estimate, for an area or, merged, for the whole grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Codes, Complexes, Floats, Ints, Objects, objects
from tieline.measurements.meters import Frame
from tieline.model_errors import Finding, distinct, relocated
from tieline.values import made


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
        return made(Estimate, self.__dict__ | fields)

    def has_bus(self, status: int) -> bool:
        """Whether any bus has this `BusStatus`."""
        codes = self.bus_status
        return status in (codes.tobytes() if codes.itemsize == 1 else codes)

    @property
    def voltage(self) -> Complexes:
        """The phasor at each bus."""
        return np.asarray(self.state[:, 0] * np.exp(1j * self.state[:, 1]))


def merge(areas: Sequence[Area], parts: Sequence[Estimate]) -> Estimate:
    """The grid's estimate from those of all its areas. For many frames, keep a `Merger`."""
    return parts[0] if len(areas) == 1 else _merger(tuple(areas)).merged(parts)


@lru_cache(maxsize=1)  # a run merges the same areas in every frame
def _merger(areas: tuple[Area, ...]) -> "Merger":
    return Merger(areas)


def merge_frames(areas: Sequence[Area], parts: Sequence[Frame]) -> Frame:
    """The grid's readings from those of all its areas."""
    return _merged_frames(areas, _Places([area.meters.rows for area in areas]), parts)


class _Places:
    """Where the areas' rows stand in a table of the grid. Of a row that several have, the last one's counts."""

    def __init__(self, rows: Sequence[Ints]) -> None:
        self.rows = rows
        self._counts = [len(where) for where in rows]
        every = np.concatenate([np.zeros(0, np.int64), *rows])
        self._sources = np.zeros(every.max(initial=-1) + 1, np.int64)
        self._sources[every] = np.arange(len(every))

    def whole(self, pieces: Sequence[Array]) -> Array:
        """The table, from each area's piece. That may go on with rows which are not the area's own."""
        own = [piece[:count] for piece, count in zip(pieces, self._counts, strict=True)]
        return np.concatenate(own).take(self._sources, axis=0)

    def whole_if_any(self, pieces: Sequence[Array | None]) -> Array | None:
        """With NaN for the areas that have no piece."""
        present = [piece for piece in pieces if piece is not None]
        if len(present) in (0, len(pieces)):
            return self.whole(present) if present else None
        blank = np.full((max(self._counts), *present[0].shape[1:]), np.nan, present[0].dtype)
        return self.whole([blank if piece is None else piece for piece in pieces])


class Merger:
    """Makes the grid's estimates from those of all its areas."""

    def __init__(self, areas: Sequence[Area]) -> None:
        self._areas = areas
        self._buses = _Places([area.grid.buses.rows[: area.own] for area in areas])
        self._meters = _Places([area.meters.rows for area in areas])
        self._branches = _Places([area.grid.branches.numbers - 1 for area in areas])
        self._units = _Places([area.grid.equipment.units.rows for area in areas if area.grid.equipment])
        self._usually_closed = np.concatenate([area.grid.branches.closed for area in areas])
        self._closed = self._branches.whole([area.grid.branches.closed for area in areas])
        self._branch_rows = np.concatenate(self._branches.rows)

    def merged(self, parts: Sequence[Estimate]) -> Estimate:
        """One frame's."""
        areas, buses, meters, branches = self._areas, self._buses, self._meters, self._branches
        has_flows = any(part.flows is not None for part in parts)
        columns = dict.fromkeys(name for part in parts for name in part.columns)
        failures_first = sorted(parts, key=lambda part: part.converged)
        return Estimate(
            frame=_merged_frames(areas, meters, [part.frame for part in parts]),
            state=buses.whole([part.state for part in parts]),
            bus_status=buses.whole([part.bus_status for part in parts]),
            closed=self._switches(parts),
            flows=branches.whole(list(map(_flows, areas, parts))) if has_flows else None,
            flow_std=branches.whole_if_any([part.flow_std for part in parts]),
            injection_std=buses.whole_if_any([part.injection_std for part in parts]),
            unit_powers=self._units.whole_if_any([part.unit_powers for part in parts]),
            fitted=meters.whole([part.fitted for part in parts]),
            meter_status=meters.whole([part.meter_status for part in parts]),
            objective=sum(part.objective for part in parts),
            degrees_of_freedom=sum(part.degrees_of_freedom for part in parts),
            converged=all(part.converged for part in parts),
            least_squares=all(part.least_squares for part in parts),
            iterations=max(part.iterations for part in parts),
            rounds=max(part.rounds for part in parts),
            state_std=buses.whole_if_any([part.state_std for part in parts]),
            normalized_residual=meters.whole_if_any([part.normalized_residual for part in parts]),
            dropped=self._dropped(parts),
            findings=self._findings(parts),
            columns={name: self._column(name, parts) for name in columns},
            warnings=tuple(dict.fromkeys(warning for part in failures_first for warning in part.warnings)),
        )

    def _switches(self, parts: Sequence[Estimate]) -> Bools:
        """Areas that do not talk know only their own switch on a tie line."""
        said = np.concatenate([part.closed for part in parts])
        closed, moved = self._closed.copy(), said != self._usually_closed
        closed[self._branch_rows[moved]] = said[moved]
        return closed

    def _dropped(self, parts: Sequence[Estimate]) -> Ints:
        found = [
            np.column_stack([part.dropped[:, 0], rows[part.dropped[:, 1]]])
            for part, rows in zip(parts, self._meters.rows, strict=True)
            if len(part.dropped)
        ]
        if not found:
            return parts[0].dropped
        dropped = np.concatenate(found)
        return dropped[np.lexsort(dropped.T[::-1])]

    def _findings(self, parts: Sequence[Estimate]) -> tuple[Finding, ...]:
        return distinct(
            finding
            for area, part, branches in zip(self._areas, parts, self._branches.rows, strict=True)
            if part.findings
            for finding in relocated(part.findings, area.grid.buses.rows, branches, area.meters.rows)
        )

    def _column(self, name: str, parts: Sequence[Estimate]) -> Floats:
        column = self._buses.whole_if_any([part.columns.get(name) for part in parts])
        assert column is not None
        return column


def _merged_frames(areas: Sequence[Area], meters: _Places, parts: Sequence[Frame]) -> Frame:
    ids = None
    if any(part.ids is not None for part in parts):
        pairs = zip(areas, parts, strict=True)
        ids = meters.whole([area.meters.ids if part.ids is None else part.ids for area, part in pairs])
    values, stds = meters.whole([part.values for part in parts]), meters.whole([part.stds for part in parts])
    return Frame(values, stds, parts[0].time, ids)


def _flows(area: Area, part: Estimate) -> Complexes:
    """An area has flows of its own only where its model differs from the file's, as after a correction."""
    return area.grid.branches.flows(part.voltage, part.closed) if part.flows is None else part.flows


def largest_gap(one: Estimate, other: Estimate) -> float:
    """The largest distance between the two phasors of a bus, in per unit. It is infinite if only one has it."""
    first, second = one.voltage, other.voltage
    if not np.array_equal(np.isnan(first), np.isnan(second)):
        return float("inf")
    return float(np.nanmax(np.abs(first - second), initial=0))
