"""Saving what can still be read of a store whose pages are damaged."""

import sqlite3
from collections.abc import Iterator
from typing import Any

from tieline_node.output.store_file import SCHEMA

_LARGEST_KEY = 2**62
# Within damage, each try lies this share of the way so far beyond the last.
_STRIDE = 64


def is_intact(db: sqlite3.Connection) -> bool:
    """Whether all rows can be listed. A row's own bytes may be damaged all the same."""
    try:
        db.execute("SELECT max(time_us) FROM estimates").fetchall()
        db.execute("SELECT bundle FROM models").fetchall()
    except sqlite3.DatabaseError:
        return False
    return True


def salvaged(db: sqlite3.Connection) -> sqlite3.Connection:
    """A temporary store with the models and estimates that can be reached by their keys. Closing it deletes it."""
    copy = sqlite3.connect("", isolation_level=None)
    copy.executescript(f"{SCHEMA} BEGIN;")
    for table, columns in (("models", 3), ("estimates", 6)):
        insert = f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * columns)})"
        copy.executemany(insert, _rows(db, table, 0, 1))
        # The way back finds what a long stride has passed over.
        (last,) = copy.execute(f"SELECT coalesce(max(rowid), {_LARGEST_KEY}) FROM {table}").fetchone()
        copy.executemany(insert, _rows(db, table, last, -1))
    copy.execute("COMMIT")
    return copy


def _rows(db: sqlite3.Connection, table: str, key: int, direction: int) -> Iterator[Any]:
    """Each row is looked up afresh from the table's root, since a scan cannot get past a bad page."""
    nearest = "rowid >= ? ORDER BY rowid" if direction > 0 else "rowid <= ? ORDER BY rowid DESC"
    last_good = key
    while 0 <= key <= _LARGEST_KEY:
        try:
            row = db.execute(f"SELECT * FROM {table} WHERE {nearest} LIMIT 1", [key]).fetchone()
        except sqlite3.DatabaseError:
            key += direction * (1 + abs(key - last_good) // _STRIDE)
            continue
        if row is None:
            return
        yield row
        last_good = max(key, row[0]) if direction > 0 else min(key, row[0])
        key = last_good + direction
