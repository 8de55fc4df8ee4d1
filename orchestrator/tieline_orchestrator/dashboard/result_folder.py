"""Reading a result folder back, one frame in memory at a time."""

from codecs import BOM_UTF8
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain, groupby
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from tieline.arrays import Array, Floats, Ints, objects
from tieline.errors import InputError
from tieline.formats.files import read_bytes
from tieline.formats.results.files import FORMAT_VERSION
from tieline.formats.tables.headers import Wanted
from tieline.formats.tables.read_options import AS_MARKED
from tieline.formats.tables.table import Table, table_parts
from tieline.grid.partition import Partition
from tieline_orchestrator.dashboard.atlas import Atlas
from tieline_orchestrator.dashboard.views import FLOW_NUMBERS, STATE_NUMBERS, BusValues, Flows, ReadingColumns, Snapshot

# The most rows of state.csv that a report carries as history.
_HISTORY_ROWS = 120_000
_CURE = "Write the folder again with `tieline estimate --out`."


class AreaSummary(BaseModel):
    """An entry of `per_area`."""

    name: str
    tree_neighbours: list[str] = []
    rounds: int | None = None
    round_bound: int | None = None
    bytes_sent: int | None = None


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
    warnings: list[str] = []
    per_area: list[AreaSummary] = []


@dataclass(frozen=True, eq=False)
class Results:
    """The last frame in full, and evenly spaced frames of the state that end with it."""

    summary: RunSummary
    atlas: Atlas
    last: Snapshot
    times: Sequence[str]
    history: Floats  # (frames, STATE_NUMBERS, buses)


def read_results(folder: Path) -> Results:
    """Read and check the four files."""
    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder}: there is no summary.json here. Give the --out folder of `tieline estimate`.")
    summary = _summary(folder / "summary.json")
    kept = _thinned(_frames(folder / "state.csv", ["bus", "area", *STATE_NUMBERS, "status"]))
    state = kept[-1]
    if not len(state):
        raise InputError(f"{state.source}: the table has no rows. {_CURE}")
    for frame in kept:
        if frame.texts("bus") != state.texts("bus"):
            raise frame.error(0, f"this frame's buses are not those of the last frame. {_CURE}")
    reading_names = [field.name for field in fields(ReadingColumns)]
    (flows,) = deque(_frames(folder / "flows.csv", ["branch", "from_bus", "to_bus", *FLOW_NUMBERS, "status"]), 1)
    (readings,) = deque(_frames(folder / "residuals.csv", reading_names), 1)
    for table in (flows, readings):
        if len(table) and table.texts("time")[0] != state.texts("time")[0]:
            raise table.error(0, f"the last frame is not that of state.csv. {_CURE}")

    bus_at = {label: bus for bus, label in enumerate(state.texts("bus"))}
    branch_at = {number: branch for branch, number in enumerate(flows.texts("branch"))} | {"": -1}
    atlas = Atlas(
        state.texts("bus"),
        [name or number for name, number in zip(flows.texts("name"), flows.texts("branch"), strict=True)],
        np.stack([_positions(flows, end, bus_at) for end in ("from_bus", "to_bus")], axis=1),
        Partition.from_names(state.texts("area")),
    )
    history = np.array([[frame.numbers(name) for name in STATE_NUMBERS] for frame in kept])
    columns: dict[str, Array] = {
        "bus": _positions(readings, "bus", bus_at),
        "branch": _positions(readings, "branch", branch_at),
        **{name: objects(readings.texts(name)) for name in ("id", "type", "unit", "status")},
        **{name: readings.numbers(name) for name in ("value", "std", "estimate", "normalized_residual")},
    }
    last = Snapshot(
        BusValues(**dict(zip(STATE_NUMBERS, history[-1], strict=True)), status=objects(state.texts("status"))),
        Flows(**{name: flows.numbers(name) for name in FLOW_NUMBERS}, status=objects(flows.texts("status"))),
        ReadingColumns(**columns),
    )
    return Results(summary, atlas, last, [frame.texts("time")[0] for frame in kept], history)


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
    """The rows of each time. A file without rows gives one empty table."""
    with table_parts(path, Wanted([[name] for name in required]), AS_MARKED) as parts:
        pieces: list[Table] = []
        for part in parts:
            # Every row that we write has a status, so one without was cut short.
            if "" in (statuses := part.texts("status")):
                raise part.error(statuses.index(""), f"the row has no status. {_CURE}")
            for time, rows in groupby(range(len(part)), part.texts("time").__getitem__):
                if pieces and pieces[0].texts("time")[0] != time:
                    yield _joined(pieces)
                    pieces = []
                pieces.append(part.take(list(rows)))
    yield _joined(pieces or [part])


def _joined(pieces: Sequence[Table]) -> Table:
    columns: dict[str, Sequence[str]] = {
        name: list(chain.from_iterable(piece.columns[name] for piece in pieces)) for name in pieces[0].columns
    }
    lines = list(chain.from_iterable(piece.lines for piece in pieces))
    return replace(pieces[0], columns=columns, lines=lines, problems=None)


def _thinned(frames: Iterator[Table]) -> list[Table]:
    """Every frame, or every second, fourth and so on, to stay within the limit; and always the last."""
    kept: list[Table] = []
    stride = 1
    for count, frame in enumerate(frames):
        if count % stride == 0:
            kept.append(frame)
        if len(kept) > max(2, min(1000, _HISTORY_ROWS // max(len(frame), 1))):
            kept, stride = kept[::2], stride * 2
    return kept if kept[-1] is frame else [*kept, frame]


def _positions(table: Table, column: str, position: Mapping[str, int]) -> Ints:
    texts = table.texts(column)
    try:
        return np.array([position[text] for text in texts], np.int64)
    except KeyError as error:
        cause = f"{column} {error.args[0]!r} is not in the folder's other tables. {_CURE}"
        raise table.error(texts.index(error.args[0]), cause) from None
