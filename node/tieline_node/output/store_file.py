"""Opening a store's SQLite file: its format, and the places where it may lie."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from tieline.errors import InputError

FORMAT_VERSION = 1
SMALLEST_PAGE, LARGEST_PAGE = 2**12, 2**16  # bytes
_APPLICATION_ID = int.from_bytes(b"TieL")
SCHEMA = f"""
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
_MOUNTS = Path("/proc/self/mounts")
_NETWORK_TYPES = ("nfs", "cifs", "smb", "9p", "afs", "ceph", "lustre", "glusterfs", "sshfs")


@contextmanager
def opened(path: Path, *, create: bool, page_size: int = SMALLEST_PAGE) -> Iterator[sqlite3.Connection]:
    """A connection to a store whose format we know, which only reads unless `create`. SQLite's errors become ours."""
    try:
        with ExitStack() as stack:
            connection = _connected(stack, path) if create else _for_reading(stack, path)
            application, version, tables = connection.execute(
                "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
            ).fetchone()
            if create and not tables:
                connection.executescript(f"PRAGMA page_size={page_size}; {SCHEMA}")
            elif application != _APPLICATION_ID:
                raise InputError(f"{path}: this is not a Tieline store. Choose another file.")
            elif version > FORMAT_VERSION:
                raise InputError(f"{path}: format version {version} is from a later release. Upgrade Tieline.")
            yield connection
    except sqlite3.Error as error:
        cure = "Check the path, or move it away."
        if _kind(error) == sqlite3.SQLITE_CORRUPT:
            cure = "Move it away: `tieline export` gives what can still be read." if create else "Use a backup."
        elif create and os.access(path.parent, os.F_OK) and not os.access(path.parent, os.W_OK | os.X_OK):
            cure = (
                f"This user cannot write to {path.parent}. Give the folder or volume to the node's user, "
                "which is 10001 in the image, or set `store` to another place."
            )
        raise InputError(f"{path}: cannot be used as a store ({error}). {cure}") from None


def _connected(stack: ExitStack, name: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(name, isolation_level=None, check_same_thread=False, uri=isinstance(name, str))
    return stack.enter_context(closing(connection))


def _for_reading(stack: ExitStack, path: Path) -> sqlite3.Connection:
    if not path.is_file():
        raise InputError(f"{path}: no such store.")
    try:
        return _reader(stack, path)
    except sqlite3.Error as error:
        if _kind(error) not in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN):
            raise
    # SQLite could not make the log's index beside the file. A running node would have one, so nothing is writing.
    path = path.resolve()
    if not (log := Path(f"{path}-wal")).exists():
        return _reader(stack, f"{path.as_uri()}?immutable=1")
    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tieline-")))
    for file in (path, log):
        shutil.copyfile(file, scratch / file.name)
    return _reader(stack, scratch / path.name)


def _reader(stack: ExitStack, name: Path | str) -> sqlite3.Connection:
    connection = _connected(stack, name)
    # Without `writable_schema`, SQLite reads nothing at all of a file that was cut short.
    connection.executescript("PRAGMA query_only=ON; PRAGMA writable_schema=ON; SELECT count(*) FROM sqlite_master")
    return connection


def _kind(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def network_file_system(path: Path) -> str | None:
    """The type of the file system, if it is one on which SQLite's log is unsafe. Only Linux tells."""
    try:
        lines = _MOUNTS.read_text(errors="replace").splitlines()
    except OSError:
        return None
    types = {Path(place.replace("\\040", " ")): kind for _, place, kind, *_ in (line.split(" ") for line in lines)}
    path = path.resolve()
    kind = next((types[place] for place in (path, *path.parents) if place in types), "")
    return kind if kind.removeprefix("fuse.").startswith(_NETWORK_TYPES) else None
