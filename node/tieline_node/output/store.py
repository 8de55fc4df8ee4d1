"""A node's SQLite file: its publications, the models that they belong to, and its filter's last snapshot."""

import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Self

from google.protobuf.message import DecodeError

from tieline.arrays import Array
from tieline.errors import InputError
from tieline_node.config import NodeConfig
from tieline_node.feeds.slots import microseconds
from tieline_node.output.publication import Publication
from tieline_node.wire import codec, publication_pb2

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"TieL")
_SCHEMA = f"""
BEGIN;
CREATE TABLE models (id INTEGER PRIMARY KEY, area TEXT NOT NULL, bundle BLOB NOT NULL);
CREATE TABLE estimates (
    sequence INTEGER PRIMARY KEY,
    model INTEGER NOT NULL REFERENCES models,
    time_us INTEGER NOT NULL,
    published_at REAL NOT NULL,
    health TEXT NOT NULL,
    publication BLOB NOT NULL
);
CREATE TABLE snapshots (model INTEGER PRIMARY KEY REFERENCES models, saved_at REAL NOT NULL, arrays BLOB NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
# A large filter's snapshot is saved less often than every frame.
_SNAPSHOT_BYTES_PER_SECOND, _SMALL_SNAPSHOT = 4e6, 2**16
_TIDY_BYTES = 2**17
_LOG_BYTES, _LOG_SECONDS = 2**24, 60


@contextmanager
def opened(path: Path, *, create: bool) -> Iterator[sqlite3.Connection]:
    """A connection to a store whose format we know. SQLite's errors become ours."""
    try:
        if not create and not path.is_file():
            raise InputError(f"{path}: no such store.")
        if create and os.access(path.parent, os.F_OK) and not os.access(path.parent, os.W_OK | os.X_OK):
            raise InputError(
                f"{path}: this user cannot write to {path.parent}. Give the folder or volume to the node's user, "
                "which is 10001 in the image, or set `store` to another place."
            )
        with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as connection:
            application, version, tables = connection.execute(
                "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
            ).fetchone()
            if create and not tables:
                connection.executescript(_SCHEMA)
            elif application != _APPLICATION_ID:
                raise InputError(f"{path}: this is not a Tieline store. Choose another file.")
            elif version > FORMAT_VERSION:
                raise InputError(f"{path}: format version {version} is from a later release. Upgrade Tieline.")
            yield connection
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be used as a store ({error}). Check the path, or move it away.") from None


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Keep other nodes from a store. The lock is SQLite's on an empty file beside it, and ends with the process."""
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(closing(sqlite3.connect(f"{path.resolve()}-lock", 1, isolation_level=None)))
            lock.executescript("PRAGMA journal_mode=OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            # Any other fault is also one of the store, which will name it.
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(f"{path}: another node is running on this store. Stop it first.") from None
        yield


def _content(snapshot: Mapping[str, Array]) -> list[bytes]:
    return [array.tobytes() for array in snapshot.values()]


def _is_at(path: Path, file: os.stat_result) -> bool:
    try:
        return os.path.samestat(path.stat(), file)
    except OSError:
        return False


class Store:
    """What `append` has returned from survives any end of the process. A power cut may cost the last second.

    Use it in one thread at a time.
    """

    def __init__(self, path: Path, area: str, model: bytes, config: NodeConfig) -> None:
        self._path, self._area, self._bundle, self._config = path, area, model, config
        self._snapshot_due = self._tidy_at = 0.0
        self._added, self._saved = 0, list[bytes]()
        self._logged = 0  # about how many bytes have gone into the write-ahead log
        self._closing, self._is_gone = threading.Event(), False
        self._flusher = threading.Thread(target=self._flush, daemon=True)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._db = db = stack.enter_context(opened(self._path, create=True))
            for (other,) in db.execute("SELECT area FROM models WHERE area != ?", [self._area]):
                raise InputError(f"{self._path}: this is the store of area {other}. Give each node its own.")
            # The flusher does the checkpoints, which wait for the disk. SQLite steps in only if it falls behind.
            for pragma in ("journal_mode=WAL", "synchronous=NORMAL", "wal_autocheckpoint=8192", "cache_size=-512"):
                db.execute(f"PRAGMA {pragma}")
            db.execute("PRAGMA secure_delete=OFF")
            db.execute(f"PRAGMA journal_size_limit={2**25}")
            found = db.execute("SELECT id FROM models WHERE bundle = ?", [self._bundle]).fetchone()
            insert = "INSERT INTO models (area, bundle) VALUES (?, ?)"
            self._model = found[0] if found else db.execute(insert, [self._area, self._bundle]).lastrowid
            self.last_sequence: int = db.execute("SELECT coalesce(max(sequence), 0) FROM estimates").fetchone()[0]
            self._page_size: int = db.execute("PRAGMA page_size").fetchone()[0]
            self._file = self._path.stat()
            self._flusher.start()
            stack.callback(self._flusher.join)
            stack.callback(self._closing.set)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def snapshot(self, now: float) -> Mapping[str, Array] | None:
        """The filter's last state, unless it is of another model or too old to be a prior."""
        row = self._db.execute("SELECT saved_at, arrays FROM snapshots WHERE model = ?", [self._model]).fetchone()
        if row and now - row[0] <= self._config.resume_seconds:
            with suppress(DecodeError, ValueError):
                return codec.get_arrays(publication_pb2.Snapshot.FromString(row[1]).arrays)
        return None

    def append(self, publication: Publication, data: bytes, snapshot: Mapping[str, Array] | None) -> None:
        """Keep a publication, given with its bytes, and the filter's newest snapshot. Raises `sqlite3.Error`."""
        taken, now, db = publication.report.estimate.frame.time, publication.published_at, self._db
        assert taken is not None
        insert = "INSERT INTO estimates VALUES (?, ?, ?, ?, ?, ?)"
        row = (publication.sequence, self._model, microseconds(taken), now, publication.health, data)
        if now >= self._tidy_at or self._added > _TIDY_BYTES:
            self._prune(now)
            self._tidy_at, self._added, self._saved = now + 1, 0, []
        self._added, self._logged = self._added + len(data), self._logged + len(data) + 3 * self._page_size
        if not snapshot or now < self._snapshot_due or (content := _content(snapshot)) == self._saved:
            db.execute(insert, row)
        else:
            with db:
                db.execute("BEGIN")
                db.execute(insert, row)
                self.save(snapshot, now)
            self._saved = content
        if self._is_gone:
            raise sqlite3.OperationalError(f"{self._path} was moved or deleted. Restart the node to begin a new store")

    def save(self, snapshot: Mapping[str, Array], now: float) -> None:
        """Keep a snapshot in place of the last."""
        wire = publication_pb2.Snapshot()
        codec.put_arrays(wire.arrays, snapshot)
        data = wire.SerializeToString()
        self._db.execute("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?)", (self._model, now, data))
        self._logged += len(data)
        self._snapshot_due = now + len(data) / _SNAPSHOT_BYTES_PER_SECOND if len(data) > _SMALL_SNAPSHOT else 0

    def _prune(self, now: float) -> None:
        """Drop the oldest estimates while a limit is passed, but never the newest, which keeps the sequence going.

        Only a little more goes at once than has come since last time, so that no frame is held up for long.
        """
        db, config = self._db, self._config
        pages = db.execute("PRAGMA page_count").fetchone()[0] - db.execute("PRAGMA freelist_count").fetchone()[0]
        excess, freed, last = pages * self._page_size - config.retention_mb * 2**20, 0, None
        oldest = "SELECT sequence, published_at, length(publication) FROM estimates ORDER BY sequence"
        with closing(db.execute(oldest)) as rows:
            for (sequence, published_at, size), _ in pairwise(rows):
                if freed > 2 * self._added + _TIDY_BYTES:
                    break
                if freed >= excess and published_at >= now - config.retention_seconds:
                    break
                freed, last = freed + size, sequence
        if last is not None:
            db.execute("DELETE FROM estimates WHERE sequence <= ?", [last])

    def _flush(self) -> None:
        """Bring the log to the disk each second, but seldom into the file.

        After that the log starts over, for which the next frame's write has to wait for the disk.
        """
        moved, moved_at = 0, time.monotonic()
        with suppress(sqlite3.Error), closing(sqlite3.connect(self._path)) as db:
            while not self._closing.wait(1):
                self._is_gone = not _is_at(self._path, self._file)
                if self._logged - moved < _LOG_BYTES and time.monotonic() - moved_at < _LOG_SECONDS:
                    # SQLite keeps no lock on this file, so closing it here releases none.
                    with suppress(OSError), Path(f"{self._path.resolve()}-wal").open("rb+") as log:
                        os.fsync(log)
                        continue
                moved, moved_at = self._logged, time.monotonic()
                # The second pass takes what was written during the first.
                for _ in range(2):
                    with suppress(sqlite3.Error):
                        db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
