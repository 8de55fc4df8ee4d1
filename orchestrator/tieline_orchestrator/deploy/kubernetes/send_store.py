"""A program that is given to a pod's Python: it writes a store, which may be in use, to standard output as a tar file.

It needs no room on the volume, and nothing of Tieline, so it runs in the image of any release.
"""

import io
import sqlite3
import sys
import tarfile
import time
from pathlib import Path


def send(path: Path) -> None:
    """The database, and then its log. An empty archive says that there is no store.

    While we hold a read transaction, each page that is written to the database also stays in the log.
    """
    with tarfile.open(fileobj=sys.stdout.buffer, mode="w|") as archive:
        if not path.exists():
            return
        began, reader = time.time(), sqlite3.connect(path, isolation_level=None, timeout=60)
        try:
            reader.execute("BEGIN")
            reader.execute("SELECT count(*) FROM sqlite_master").fetchall()
        except sqlite3.DatabaseError as error:
            # A store that SQLite cannot open has no node writing to it, and may yet be salvaged.
            if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise
        # Closing this file would release SQLite's lock on it, so it stays open until the log is read.
        with path.open("rb") as file:
            entry = tarfile.TarInfo("store")
            entry.size, entry.mtime = path.stat().st_size, began
            archive.addfile(entry, file)
            log = _whole_log(Path(f"{path}-wal"))
            reader.close()
        entry = tarfile.TarInfo("store-wal")
        entry.size = len(log)
        archive.addfile(entry, io.BytesIO(log))


def _whole_log(path: Path) -> bytes:
    """A log that was all in the database when we began may start over once, which changes its header."""
    while path.exists():
        log = path.read_bytes()
        with path.open("rb") as file:
            if file.read(32) == log[:32]:
                return log
    return b""


if __name__ == "__main__":
    send(Path(sys.argv[1]))
