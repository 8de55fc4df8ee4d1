"""Reading a result folder back, one frame in memory at a time."""

from codecs import BOM_UTF8
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain, pairwise, starmap
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from tieline.analysis.violations import Violation
from tieline.arrays import Array, Floats, Ints, objects, rows_where
from tieline.errors import InputError
from tieline.formats.files import read_bytes
from tieline.formats.results.folder import FORMAT_VERSION
from tieline.formats.tables.headers import Wanted
from tieline.formats.tables.labels import coded
from tieline.formats.tables.read_options import AS_MARKED
from tieline.formats.tables.table import Table, table_parts
from tieline.grid.partition import Partition
from tieline.model_errors import ON_BRANCHES, FindingKind
from tieline_orchestrator.dashboard.atlas import Atlas
from tieline_orchestrator.dashboard.timeline import Timeline
from tieline_orchestrator.dashboard.views import FLOW_NUMBERS, STATE_NUMBERS, BusValues, Flows, ReadingColumns, Snapshot

# The most rows of state.csv that a report carries as history.
_HISTORY_ROWS = 120_000
_TABLES = ("state", "flows", "residuals", "violations", "findings")
_PINNED = 20  # frames that are kept for being the worst of some violation
_FLOW_COLUMNS = ("branch", "from_bus", "to_bus", *FLOW_NUMBERS[:4], "status")  # the release wrote no more
_VIOLATION_COLUMNS = ("kind", "element", "value", "limit", "unit", "std")
_Piece = tuple[Table, range]  # a stretch of a part of a table
_CURE = "Write the folder again with `tieline estimate --out`."


class AreaSummary(BaseModel):
    """An entry of `per_area`."""

    name: str
    tree_neighbours: list[str] = []
    rounds: int | None = None
    round_bound: int | None = None
    bytes_sent: int | None = None


class VoltageRange(BaseModel):
    """An entry of `voltage_limits`."""

    min_pu: float | None
    max_pu: float | None
    buses: list[str] | None = None


class _Versioned(BaseModel):
    format_version: int


class RunSummary(BaseModel):
    """What a report uses of summary.json."""

    model_config = ConfigDict(allow_inf_nan=False)

    algorithm: str
    settings: dict[str, object] = {}
    runtime: str
    frames: int
    converged: bool
    iterations: int
    objective: float | None
    degrees_of_freedom: int
    chi_square_limit: float | None = None
    verdict_reason: str | None = None
    open_branches_with_flow: list[int] = []
    rounds: int
    round_bound: int
    solve_seconds: float
    max_gap_to_centralized: float | None = None
    max_gap_to_inline: float | None = None
    health: str = "complete"
    frames_by_health: dict[str, int] = {}
    model_errors: list[str] = []
    violations: int = 0
    frames_with_violations: int = 0
    voltage_limits: list[VoltageRange] = []
    warnings: list[str] = []
    per_area: list[AreaSummary] = []
    tables: dict[str, str] | None = None  # the release does not list them


class Moment(NamedTuple):
    """One of the frames that are kept."""

    time: str
    state: Floats  # (STATE_NUMBERS, buses)
    flows: Flows
    violations: Sequence[Violation]


@dataclass(frozen=True, eq=False)
class Results:
    """The last frame in full, evenly spaced frames and the worst ones that end with it, and the extremes of all."""

    summary: RunSummary
    atlas: Atlas
    last: Snapshot
    moments: Sequence[Moment]
    timeline: Timeline
    model_error_places: Sequence[tuple[int | None, int | None]]  # the bus and the branch of each in the summary

    @property
    def times(self) -> list[str]:
        """Those of the moments."""
        return [moment.time for moment in self.moments]


def read_results(folder: Path) -> Results:
    """Read and check the files. Those on violations and findings may be absent."""
    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder}: there is no summary.json here. Give the --out folder of `tieline estimate`.")
    summary, timeline = _summary(folder / "summary.json"), Timeline()
    ending = "parquet" if any(name.endswith(".parquet") for name in (summary.tables or {}).values()) else "csv"
    files = {name: folder / f"{name}.{ending}" for name in (_TABLES if summary.tables is None else summary.tables)}
    for name in (name for name in _TABLES[:3] if name not in files):
        raise InputError(f"{folder}: a report needs the table {name}, which --tables left out. {_CURE}")
    states = _frames(files["state"], ["bus", "area", *STATE_NUMBERS, "status"])
    kept = _thinned(timeline.through("vm_pu", states), _worst_times(files.get("violations"), timeline))
    state = kept[-1]
    if not len(state):
        raise InputError(f"{state.source}: the table has no rows. {_CURE}")
    for frame in kept:
        if list(frame.texts("bus")) != list(state.texts("bus")):
            raise frame.error(0, f"this frame's buses are not those of the last frame. {_CURE}")
    times, flows_at = [_time(frame) for frame in kept], dict[str, Flows]()
    wanted = set(times)
    for flows in timeline.through("loading_percent", _frames(files["flows"], _FLOW_COLUMNS)):
        flows_at |= {_time(flows): _flows(flows)} if _time(flows) in wanted or not len(flows) else {}
    readings = _joined(*deque(_pieces(files["residuals"], [field.name for field in fields(ReadingColumns)]), 1))
    for table in (flows, readings):
        if len(table) and _time(table) != times[-1]:
            raise table.error(0, f"the last frame is not that of state.csv. {_CURE}")
    if len(flows) and (any(len(flows_at.get(time, ())) != len(flows) for time in times)):
        raise InputError(f"{flows.source}: its frames are not those of state.csv. {_CURE}")

    bus_at = {label: bus for bus, label in enumerate(state.texts("bus"))}
    branch_at = {number: branch for branch, number in enumerate(flows.texts("branch"))} | {"": -1}
    atlas = Atlas(
        state.texts("bus"),
        [name or number for name, number in zip(flows.texts("name"), flows.texts("branch"), strict=True)],
        np.stack([_positions(flows, end, bus_at) for end in ("from_bus", "to_bus")], axis=1),
        Partition.from_names(state.texts("area")),
        _voltage_limits(summary, bus_at),
    )
    violations = {
        _time(table): _violations(table, atlas, bus_at, branch_at)
        for table in _optional_frames(files.get("violations"), _VIOLATION_COLUMNS)
        if _time(table) in wanted
    }
    moments = [
        Moment(
            time,
            np.array([frame.numbers(name) for name in STATE_NUMBERS]),
            flows_at[time if len(flows) else ""],
            violations.get(time, []),
        )
        for time, frame in zip(times, kept, strict=True)
    ]
    columns: dict[str, Array] = {
        "bus": _positions(readings, "bus", bus_at),
        "branch": _positions(readings, "branch", branch_at),
        **{name: objects(readings.texts(name)) for name in ("id", "type", "unit", "status")},
        **{name: readings.numbers(name) for name in ("value", "std", "estimate", "normalized_residual")},
    }
    buses = BusValues(**dict(zip(STATE_NUMBERS, moments[-1].state, strict=True)), status=objects(state.texts("status")))
    last = Snapshot(buses, moments[-1].flows, ReadingColumns(**columns), moments[-1].violations)
    findings = deque(timeline.counting("findings", _optional_frames(files.get("findings"), ["kind", "element"])), 1)
    places = [
        place for table in findings if _time(table) == times[-1] for place in _places(table, atlas, last, branch_at)
    ]
    return Results(summary, atlas, last, moments, timeline, places)


def _time(frame: Table) -> str:
    return frame.first("time") if len(frame) else ""


def _flows(frame: Table) -> Flows:
    return Flows(**{name: frame.numbers(name) for name in FLOW_NUMBERS}, status=objects(frame.texts("status")))


def _voltage_limits(summary: RunSummary, bus_at: Mapping[str, int]) -> Floats:
    limits = np.full((len(bus_at), 2), np.nan)
    for one in summary.voltage_limits:
        rows = list(bus_at.values()) if one.buses is None else [bus_at[bus] for bus in one.buses if bus in bus_at]
        limits[rows] = one.min_pu or np.nan, one.max_pu or np.nan
    return limits


def _worst_times(path: Path | None, timeline: Timeline) -> set[str]:
    """The frames in which the gravest violations were at their worst."""
    worst: dict[tuple[str, str], tuple[float, str]] = {}
    for table in timeline.counting("violations", _optional_frames(path, _VIOLATION_COLUMNS)):
        with np.errstate(all="ignore"):
            excess, time = np.abs(table.numbers("value") / table.numbers("limit") - 1).tolist(), _time(table)
        for key, size in zip(zip(table.texts("kind"), table.texts("element"), strict=True), excess, strict=True):
            worst[key] = max(worst.get(key, (0.0, time)), (size, time))
    return set(list(dict.fromkeys(time for _, time in sorted(worst.values(), reverse=True)))[:_PINNED])


def _violations(table: Table, atlas: Atlas, bus_at: Mapping[str, int], branch_at: Mapping[str, int]) -> list[Violation]:
    found = []
    texts, values = map(table.texts, ("kind", "element", "unit")), map(table.numbers, ("value", "limit", "std"))
    for row, (kind, element, unit, value, limit, std) in enumerate(
        zip(*texts, *(one.tolist() for one in values), strict=True)
    ):
        at = (branch_at if kind == "overload" else bus_at).get(element, -1)
        if at < 0 or not (limit > 0 and value >= 0):
            raise table.error(row, f"this is no violation in the grid of the folder's other tables. {_CURE}")
        place = (int(atlas.ends[at, 0]), at) if kind == "overload" else (at, -1)
        found.append(Violation(kind, element, value, limit, unit, std, *place))
    return found


def _places(
    findings: Table, atlas: Atlas, last: Snapshot, branch_at: Mapping[str, int]
) -> Iterator[tuple[int | None, int | None]]:
    """The bus and the branch of each finding about the model, as far as its element tells them."""
    branches = {name: at for at, name in enumerate(atlas.branch_names)} | dict(branch_at)
    of_meter = dict(zip(last.readings.id.tolist(), last.readings.bus.tolist(), strict=True))
    bus_at = {label: bus for bus, label in enumerate(atlas.labels)}
    for kind, element in zip(findings.texts("kind"), findings.texts("element"), strict=True):
        if kind in ON_BRANCHES and (branch := branches.get(element, -1)) >= 0:
            yield int(atlas.ends[branch, 0]), branch
        elif kind != FindingKind.METER:
            yield (of_meter if kind == FindingKind.BIAS else bus_at).get(element.rpartition(" at bus ")[2]), None


def _summary(path: Path) -> RunSummary:
    text = read_bytes(path).removeprefix(BOM_UTF8)
    try:
        if (version := _Versioned.model_validate_json(text).format_version) > FORMAT_VERSION:
            raise InputError(f"{path}: format {version} comes from a later release. Upgrade Tieline.")
        return RunSummary.model_validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        place = "".join(f"{part}: " for part in first["loc"])
        raise InputError(f"{path}: {place}{first['msg']}. {_CURE}") from None


def _frames(path: Path, required: Sequence[str]) -> Iterator[Table]:
    return map(_joined, _pieces(path, required))


def _pieces(path: Path, required: Sequence[str]) -> Iterator[list[_Piece]]:
    """The rows of each time. A file without rows gives one empty frame."""
    with table_parts(path, Wanted([[name] for name in required]), AS_MARKED) as parts:
        pieces, last = list[_Piece](), None
        for part in parts:
            # Every row that we write has a status, so one without was cut short.
            if "status" in required and "" in (statuses := part.texts("status")):
                raise part.error(statuses.index(""), f"the row has no status. {_CURE}")
            times, time_of = coded(part.texts("time"))
            for rows in starmap(range, pairwise(rows_where(np.diff(time_of, prepend=-1, append=-1)))):
                if pieces and last != times[time_of[rows[0]]]:
                    yield pieces
                    pieces = []
                pieces.append((part, rows))
                last = times[time_of[rows[0]]]
    yield pieces or [(part, range(0))]


def _optional_frames(path: Path | None, required: Sequence[str]) -> Iterator[Table]:
    return filter(len, _frames(path, required)) if path and path.is_file() else iter(())


def _joined(frame: Sequence[_Piece]) -> Table:
    pieces = [part.span(rows.start, rows.stop) for part, rows in frame]
    if len(pieces) == 1:
        return replace(pieces[0], problems=None)
    columns: dict[str, Sequence[str]] = {
        name: list(chain.from_iterable(piece.columns[name] for piece in pieces)) for name in pieces[0].columns
    }
    lines = list(chain.from_iterable(piece.lines for piece in pieces))
    return replace(pieces[0], columns=columns, lines=lines, problems=None)


def _thinned(frames: Iterator[Table], pinned: Collection[str]) -> list[Table]:
    """Every frame, or every second, fourth and so on, to stay within the limit; and the `pinned` and the last."""
    kept: dict[int, Table] = {}
    others, stride = dict[int, Table](), 1
    for count, frame in enumerate(frames):
        if count % stride == 0:
            kept[count] = frame
        if _time(frame) in pinned:
            others[count] = frame
        if len(kept) > max(2, min(1000, _HISTORY_ROWS // max(len(frame), 1))):
            kept, stride = dict(list(kept.items())[::2]), stride * 2
    return [one for _, one in sorted((kept | others | {count: frame}).items())]


def _positions(table: Table, column: str, position: Mapping[str, int]) -> Ints:
    texts = table.texts(column)
    try:
        return np.array([position[text] for text in texts], np.int64)
    except KeyError as error:
        cause = f"{column} {error.args[0]!r} is not in the folder's other tables. {_CURE}"
        raise table.error(texts.index(error.args[0]), cause) from None
