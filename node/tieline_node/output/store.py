"""A node's SQLite file: its publications, the models that they belong to, and its filter's last snapshot."""

import logging
import math
import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Self

import numpy as np
from google.protobuf.message import DecodeError

from tieline.arrays import Array
from tieline.errors import InputError
from tieline_node.config import NodeConfig
from tieline_node.feeds.slots import microseconds
from tieline_node.output.publication import Publication
from tieline_node.output.store_file import LARGEST_PAGE, SMALLEST_PAGE, network_file_system, opened
from tieline_node.wire import codec, publication_pb2
from tieline_node.wire.checksums import sealed, unsealed

# A large filter's snapshot is saved less often than every frame.
_SNAPSHOT_BYTES_PER_SECOND, _SMALL_SNAPSHOT = 4e6, 2**16
_TIDY_BYTES = 2**17
_LARGEST_LOG, _CACHED_PAGES = 2**25, 128
_LOG_BYTES, _LOG_SECONDS, _FLUSH_SECONDS = 2**22, 60, 1
# A file is rewritten if it is this many times its limit, which it never gets to while that limit holds.
_OVERSIZE = 1.25
_log = logging.getLogger(__name__)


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


def _page_for(model: bytes) -> int:
    """Each page costs system calls, and each row rewrites three. An estimate is a third as large as its model."""
    return min(max(1 << (len(model) // 16).bit_length(), SMALLEST_PAGE), LARGEST_PAGE)


def _are_same(one: Mapping[str, Array], other: Mapping[str, Array]) -> bool:
    return one is other or [*map(np.ndarray.tobytes, one.values())] == [*map(np.ndarray.tobytes, other.values())]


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
        self._snapshot_due = self._tidy_at = self._renew_at = 0.0
        self._added = 0
        self._saved: Mapping[str, Array] = {}
        self._logged = 0  # about how many bytes have gone into the write-ahead log
        self._closing, self._is_gone = threading.Event(), False
        # In SQLite 3.7.0 to 3.51.2, a checkpoint that overlaps a commit can corrupt the file.
        self._writing = threading.RLock()
        self._flusher = threading.Thread(target=self._flush, daemon=True)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._db = db = stack.enter_context(opened(self._path, create=True, page_size=_page_for(self._bundle)))
            for (other,) in db.execute("SELECT area FROM models WHERE area != ?", [self._area]):
                raise InputError(f"{self._path}: this is the store of area {other}. Give each node its own.")
            # The flusher does the checkpoints, which wait for the disk. SQLite steps in only if it falls behind.
            self._page_size: int = db.execute("PRAGMA page_size").fetchone()[0]
            sizes = f"wal_autocheckpoint={_LARGEST_LOG // self._page_size}", f"cache_size={_CACHED_PAGES}"
            for pragma in ("journal_mode=WAL", "synchronous=NORMAL", *sizes):
                db.execute(f"PRAGMA {pragma}")
            db.execute("PRAGMA secure_delete=OFF")
            db.execute(f"PRAGMA journal_size_limit={_LARGEST_LOG}")
            if kind := network_file_system(self._path):
                text = "%s is on a network file system (%s), where it can be corrupted. Set `store` to a local disk."
                _log.warning(text, self._path, kind)
            same = self._bundle, unsealed(self._bundle)  # the first release kept the model without its checksum
            found = db.execute("SELECT id FROM models WHERE bundle IN (?, ?)", same).fetchone()
            insert = "INSERT INTO models (area, bundle) VALUES (?, ?)"
            self._model = found[0] if found else db.execute(insert, [self._area, self._bundle]).lastrowid
            self.last_sequence: int = db.execute("SELECT coalesce(max(sequence), 0) FROM estimates").fetchone()[0]
            self._file = self._path.stat()
            if self._file.st_size > _OVERSIZE * self._config.retention_mb * 2**20 + 2 * _TIDY_BYTES:
                self._shrink()
            self._flusher.start()
            stack.callback(self._flusher.join)
            stack.callback(self._closing.set)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def snapshot(self, now: float) -> Mapping[str, Array] | None:
        """The filter's last state, unless it is of another model, damaged, or too old to be a prior."""
        query = "SELECT arrays FROM snapshots WHERE model = ? AND saved_at >= ?"
        try:
            for (data,) in self._db.execute(query, (self._model, now - self._config.resume_seconds)).fetchall():
                return codec.get_arrays(publication_pb2.Snapshot.FromString(unsealed(data)).arrays)
        except (sqlite3.DatabaseError, DecodeError, ValueError) as error:
            _log.warning("The state saved in %s is damaged (%s), so the estimator starts afresh.", self._path, error)
        return None

    def append(self, publication: Publication, data: bytes, snapshot: Mapping[str, Array] | None) -> None:
        """Keep a publication, given with its bytes, and the filter's newest snapshot. Raises `sqlite3.Error`."""
        with self._writing:
            self._append(publication, sealed(data, publication.sequence), snapshot)
        if self._is_gone:
            raise sqlite3.OperationalError(f"{self._path} was moved or deleted. Restart the node to begin a new store")

    def _append(self, publication: Publication, data: bytes, snapshot: Mapping[str, Array] | None) -> None:
        taken, now, db = publication.report.estimate.frame.time, publication.published_at, self._db
        assert taken is not None
        insert = "INSERT INTO estimates VALUES (?, ?, ?, ?, ?, ?)"
        row = (publication.sequence, self._model, microseconds(taken), now, publication.health, data)
        if now >= self._tidy_at or self._added > _TIDY_BYTES:
            # Only a little more goes at once than has come since last time, so that no frame is held up for long.
            self._prune(now, 2 * self._added + _TIDY_BYTES)
            self._tidy_at, self._added = now + 1, 0
        if now >= self._renew_at:  # a snapshot that has not changed is saved too, as its age counts
            self._renew_at, self._saved = now + 1, {}
        self._added, self._logged = self._added + len(data), self._logged + len(data) + 3 * self._page_size
        if not snapshot or now < self._snapshot_due or _are_same(snapshot, self._saved):
            db.execute(insert, row)
        else:
            with db:
                db.execute("BEGIN")
                db.execute(insert, row)
                self.save(snapshot, now)
            self._saved = snapshot

    def save(self, snapshot: Mapping[str, Array], now: float) -> None:
        """Keep a snapshot in place of the last."""
        wire = publication_pb2.Snapshot()
        codec.put_arrays(wire.arrays, snapshot)
        data = sealed(wire.SerializeToString())
        with self._writing:
            self._db.execute("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?)", (self._model, now, data))
        self._logged += len(data)
        self._snapshot_due = now + len(data) / _SNAPSHOT_BYTES_PER_SECOND if len(data) > _SMALL_SNAPSHOT else 0

    def _shrink(self) -> None:
        """Give the disk back what a lowered `retention_mb` frees. Deleting rows alone leaves the file as large."""
        try:
            # Rows take more room than their own bytes, so one pass for all of the excess would drop too many.
            while self._prune(-math.inf, max(self._config.retention_mb * 2**20 / 16, self._excess() / 4)):
                pass
            self._db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
        except sqlite3.Error as error:
            _log.warning("%s could not be made smaller (%s). It will not grow.", self._path, error)

    def _excess(self) -> float:
        pages, free = (self._db.execute(f"PRAGMA {name}_count").fetchone()[0] for name in ("page", "freelist"))
        return float((pages - free) * self._page_size - self._config.retention_mb * 2**20)

    def _prune(self, now: float, most_bytes: float) -> bool:
        """Drop the oldest estimates while a limit is passed, and say if any went. The newest keeps the sequence."""
        db, config = self._db, self._config
        excess, freed, last = self._excess(), 0, None
        oldest = "SELECT sequence, published_at, length(publication) FROM estimates ORDER BY sequence"
        with closing(db.execute(oldest)) as rows:
            for (sequence, published_at, size), _ in pairwise(rows):
                if freed > most_bytes:
                    break
                if freed >= excess and published_at >= now - config.retention_seconds:
                    break
                freed, last = freed + size, sequence
        if last is not None:
            db.execute("DELETE FROM estimates WHERE sequence <= ?", [last])
        return last is not None

    def _flush(self) -> None:
        """Bring the log to the disk each second, but seldom into the file.

        A frame's write has to wait for that, and the next one for the disk once more, as the log then starts over.
        """
        moved, moved_at, log_path = 0, time.monotonic(), Path(f"{self._path.resolve()}-wal")
        with suppress(sqlite3.Error), closing(sqlite3.connect(self._path)) as db:
            while not self._closing.wait(_FLUSH_SECONDS):
                self._is_gone = not _is_at(self._path, self._file)
                # SQLite keeps no lock on this file, so closing it here releases none.
                with suppress(OSError), log_path.open("rb+", 0) as log:
                    os.fsync(log)
                if self._logged - moved >= _LOG_BYTES or time.monotonic() - moved_at >= _LOG_SECONDS:
                    moved, moved_at = self._logged, time.monotonic()
                    with self._writing, suppress(sqlite3.Error):
                        db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
