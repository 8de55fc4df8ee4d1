"""Copying a store while it is written, pruned and checkpointed."""

import sqlite3
import subprocess
import sys
import tarfile
import threading
from contextlib import closing

from tieline_orchestrator.deploy.kubernetes import send_store

ROWS = 300


def copied(path, folder):
    folder.mkdir()
    with (folder / "archive").open("wb") as file:
        subprocess.run([sys.executable, "-S", send_store.__file__, path], stdout=file, check=True)
    with tarfile.open(folder / "archive") as archive:
        archive.extractall(folder, filter="data")
    return folder / "store"


def test_every_copy_is_one_committed_state(tmp_path):
    path, stop = tmp_path / "live", threading.Event()
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    db.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF; PRAGMA wal_autocheckpoint=8")
    db.execute("CREATE TABLE rows (number INTEGER PRIMARY KEY, data BLOB)")
    db.executemany("INSERT INTO rows (data) VALUES (randomblob(?))", [[9000]] * ROWS)

    def write():
        turn = "INSERT INTO rows (data) VALUES (randomblob(9000)); DELETE FROM rows WHERE number = "
        while not stop.wait(0.0002):
            db.executescript(f"BEGIN; {turn} (SELECT min(number) FROM rows); COMMIT")

    writer, newest = threading.Thread(target=write), []
    writer.start()
    try:
        for number in range(12):
            with closing(sqlite3.connect(copied(path, tmp_path / str(number)))) as copy:
                assert copy.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
                count, first, last = copy.execute("SELECT count(*), min(number), max(number) FROM rows").fetchone()
            assert count == last - first + 1 == ROWS
            newest.append(last)
    finally:
        stop.set()
        writer.join()
        db.close()
    assert newest == sorted(newest)
    assert newest[-1] > newest[0]


def test_a_missing_store_is_not_made(tmp_path):
    assert not copied(tmp_path / "live", tmp_path / "copy").exists()
    assert not (tmp_path / "live").exists()


def test_a_damaged_store_is_copied_as_it_is(tmp_path):
    (tmp_path / "live").write_bytes(content := b"no header" * 1000)
    assert copied(tmp_path / "live", tmp_path / "copy").read_bytes() == content
