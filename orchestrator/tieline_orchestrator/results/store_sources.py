"""Which rows of live nodes' stores belong together in an export."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from time import sleep
from time import time as now

from tieline.errors import InputError, listed
from tieline.joining.own_area import OwnArea
from tieline.runs import Plan
from tieline_node.bundle.folder import read_bundle
from tieline_node.bundle.model_file import MODEL_FILE, decode_model
from tieline_node.bundle.own_view import with_partners
from tieline_node.feeds.slots import microseconds
from tieline_node.output.publication import Publication
from tieline_node.output.salvage import is_intact, salvaged
from tieline_node.output.store_file import opened
from tieline_node.terminal import note
from tieline_node.wire.checksums import unsealed
from tieline_node.wire.codec import check_fit
from tieline_orchestrator.bundles import operators_in

_Range = tuple[int, int]  # of times in microseconds, with both ends
_CATCHING_UP = 1.0  # seconds


@dataclass(frozen=True)
class Source:
    """An area's model, and the rows of its store that belong to it."""

    path: Path
    plan: Plan
    plan_id: bytes
    own: OwnArea | None
    db: sqlite3.Connection | None = None  # None if it has no rows in those times
    model: int = 0
    times: _Range = 0, 0

    def publications(self) -> Iterator[tuple[int, Publication]]:
        """In order, each with its time. A damaged one is left out, with a warning."""
        if self.db is None:
            return
        query = "SELECT time_us, sequence FROM estimates WHERE model = ? AND time_us BETWEEN ? AND ? ORDER BY 1, 2"
        for time, sequence in self.db.execute(query, (self.model, *self.times)):
            try:
                [(data,)] = self.db.execute("SELECT publication FROM estimates WHERE sequence = ?", [sequence])
                publication = Publication.decoded(unsealed(data, sequence))
                check_fit(estimate := publication.report.estimate, self.plan.areas[0])
                if estimate.frame.time is None or microseconds(estimate.frame.time) != time:
                    raise ValueError("it is filed under another time")
            except (sqlite3.DatabaseError, ValueError) as error:
                note(f"warning: {self.path}: estimate {sequence} is damaged, and left out ({error}).")
            else:
                yield time, publication


def open_sources(stack: ExitStack, paths: Sequence[Path], times: _Range) -> list[Source]:
    """One source per area, all of one split, from its folder or from bundles and stores."""
    stores = [_store(stack, place) for path in paths for place in _places(path)]
    times = _settled([db for _, db, _ in stores if db], times)
    choices = [(_choices(path, db, times) if db else []) + spare for path, db, spare in stores]
    # An area without estimates in that time may have several models, and takes that of the others' split.
    plan_id = next((first for first, *_ in choices if first.db), choices[0][0]).plan_id
    fitting = ([one for one in found if one.db or one.plan_id == plan_id] or found for found in choices)
    chosen = [found[0] for found in fitting]
    if len(chosen) > 1 and any(source.own for source in chosen):
        raise InputError(f"{listed(paths)}: each operator's results are in its own labels. Export them one by one.")
    # Only the bundle, and not the store, knows from the cards where the borders of a CGMES or UCTE file lead.
    named = [one.own for one in stores[0][2] if one.own and one.plan_id == chosen[0].plan_id]
    return [replace(chosen[0], own=named[0])] if named else _in_order(chosen)


def _places(path: Path) -> list[Path]:
    if not path.is_dir() or (path / MODEL_FILE).exists():
        return [path]
    if not (places := operators_in(path) or sorted(filter(Path.is_dir, path.glob("area-*")))):
        raise InputError(f"{path}: there are no bundles here. Give a split's folder, a bundle or a store.")
    return places


def _store(stack: ExitStack, path: Path) -> tuple[Path, sqlite3.Connection | None, list[Source]]:
    """A store's path, its connection if it exists, and its bundle's model if that was given."""
    if not path.is_dir():
        return path, _readable(stack, path), []
    bundle = read_bundle(path)
    if bundle.config.store and (path := path / bundle.config.store).exists():
        db = _readable(stack, path)
    else:
        db = None
        note(f"warning: {bundle.folder} has no store.")
    return path, db, [Source(path, bundle.plan, bundle.plan_id, bundle.own and with_partners(bundle))]


def _readable(stack: ExitStack, path: Path) -> sqlite3.Connection:
    """The store, or if its pages are damaged a copy of what is left."""
    if is_intact(db := stack.enter_context(opened(path, create=False))):
        return db
    copy = stack.enter_context(closing(salvaged(db)))
    count, span = copy.execute("SELECT count(*), max(sequence) - min(sequence) + 1 FROM estimates").fetchone()
    if not count:
        raise InputError(f"{path}: the store is damaged, and no estimate in it can be read. Use a backup.")
    lost = f"{span - count} between them are lost" if span > count else "older or newer ones may be lost"
    note(f"warning: {path}: the store is damaged. {count} estimates can be read, and {lost}.")
    return copy


def _settled(stores: Sequence[sqlite3.Connection], times: _Range) -> _Range:
    """Running nodes store a frame at different moments. So end at the newest now, and let all catch up with it."""
    newest = "SELECT published_at FROM estimates ORDER BY sequence DESC LIMIT 1"
    if len(stores) < 2 or all(now() - at > 2 * _CATCHING_UP for db in stores for (at,) in db.execute(newest)):
        return times
    ends = {end for db in stores for (end,) in db.execute("SELECT max(time_us) FROM estimates") if end is not None}
    if len(ends) > 1:
        sleep(_CATCHING_UP)
    return times[0], min(times[1], max(ends))


def _choices(path: Path, db: sqlite3.Connection, times: _Range) -> list[Source]:
    """The last estimates in that time that have one model. If there are none, each model, from the newest on."""
    db.execute("BEGIN")  # one state of the store, whatever its node adds or drops meanwhile
    query = "SELECT model, count(*) FROM estimates WHERE time_us BETWEEN ? AND ? GROUP BY 1 ORDER BY max(sequence)"
    if not (counts := db.execute(query, times).fetchall()):
        if not (models := db.execute("SELECT bundle FROM models ORDER BY id DESC").fetchall()):
            raise InputError(f"{path}: the store is empty.")
        return [Source(path, *decode_model(data, path)) for (data,) in models]
    *earlier, (model, _) = counts
    if earlier:
        count = sum(number for _, number in earlier)
        note(f"warning: {path}: {count} estimates are of an earlier bundle, and left out. Export them with --until.")
    if not (row := db.execute("SELECT bundle FROM models WHERE id = ?", [model]).fetchone()):
        raise InputError(f"{path}: the store is damaged, and the model of its estimates is lost. Use a backup.")
    return [Source(path, *decode_model(row[0], path), db, model, times)]


def _in_order(sources: Sequence[Source]) -> list[Source]:
    first, by_name = sources[0], {source.plan.areas[0].name: source for source in sources}
    names = first.plan.areas[0].graph.names
    if others := [source.path for source in sources if source.plan_id != first.plan_id]:
        raise InputError(f"{listed(others)} and {first.path} come from different splits. Export them one by one.")
    if len(by_name) < len(sources):
        raise InputError("Two of these stores are of the same area. Export them one by one.")
    if 1 < len(sources) < len(names):
        missing = listed([name for name in names if name not in by_name])
        raise InputError(f"There is no store or bundle for area {missing}. Give those of all areas, or of one.")
    return [by_name[name] for name in names if name in by_name]
