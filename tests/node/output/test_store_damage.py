"""A store that is damaged, read-only, too large or on the wrong disk loses no more than it must, and says so."""

import os
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from support.running import publication_of, small_job, split_live, store_of
from support.simulated import START
from tieline.errors import InputError
from tieline_node.output import store as store_module
from tieline_node.output import store_file
from tieline_node.wire.checksums import unsealed
from tieline_orchestrator.results.stored import export_stores

ROWS, PAGE = 120, 4096


@pytest.fixture(scope="module")
def job():
    return small_job(areas=1)


@pytest.fixture
def bundle(job, tmp_path):
    return split_live(job, tmp_path / "site")[0]


@pytest.fixture
def path(bundle):
    return bundle.folder / "store.sqlite"


def write(job, store, rows=ROWS, first=1):
    blank = publication_of(job)
    for number in range(rows):
        frame = replace(blank.report.estimate.frame, time=START + timedelta(seconds=number))
        report = replace(blank.report, estimate=replace(blank.report.estimate, frame=frame))
        one = replace(blank, report=report, sequence=first + number)
        store.append(one, one.encoded(), None)


def exported(path, capsys):
    """The rows of state.csv by their time, and standard error."""
    export_stores([path], None, None, None)
    output, frames = capsys.readouterr(), {}
    for line in output.out.splitlines()[1:]:
        frames.setdefault(line.partition(",")[0], []).append(line)
    return frames, output.err


def change(path, statement, *values):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement, values).fetchall()


def flipped(data, place):
    return data[:place] + bytes([data[place] ^ 1]) + data[place:][1:]


@pytest.mark.parametrize("first", [1, 10**9])
def test_zeroed_pages_cost_only_their_own_rows(job, bundle, path, capsys, first):
    with store_of(bundle) as store:
        write(job, store, first=first)
    (whole, _), data = exported(path, capsys), path.read_bytes()
    model_pages = 5 + len((bundle.folder / "bundle.pb").read_bytes()) // PAGE
    pages = len(data) // PAGE
    most_lost = 2 * (ROWS // (pages - model_pages) + 1)
    for places in ([model_pages], [pages // 2], [pages - 2], [model_pages, pages // 2], [pages // 3, pages - 2]):
        damaged = bytearray(data)
        for page in places:
            damaged[page * PAGE : (page + 2) * PAGE] = bytes(2 * PAGE)
        path.write_bytes(damaged)
        frames, messages = exported(path, capsys)
        assert ROWS - most_lost * len(places) <= len(frames) < ROWS
        assert frames.items() <= whole.items()
        assert "damaged" in messages
        assert path.read_bytes() == damaged


def test_a_store_that_is_cut_short_gives_its_beginning(job, bundle, path, capsys):
    with store_of(bundle) as store:
        write(job, store)
    whole, _ = exported(path, capsys)
    os.truncate(path, path.stat().st_size * 3 // 4)
    frames, messages = exported(path, capsys)
    assert len(frames) > ROWS // 2
    assert list(frames.items()) == list(whole.items())[: len(frames)]
    assert "the store is damaged" in messages
    with pytest.raises(InputError, match="`tieline export` gives what can still be read"), store_of(bundle):
        pass


def test_a_flipped_bit_in_an_estimate_or_its_time_leaves_that_one_out(job, bundle, path, capsys):
    with store_of(bundle) as store:
        write(job, store, 4)
    [(data,)] = change(path, "SELECT publication FROM estimates WHERE sequence = 2")
    change(path, "UPDATE estimates SET publication = ? WHERE sequence = 2", flipped(data, len(data) - 3))
    change(path, "UPDATE estimates SET time_us = time_us + 64 WHERE sequence = 3")
    frames, messages = exported(path, capsys)
    assert len(frames) == 2
    assert "estimate 2 is damaged, and left out (its checksum is wrong)" in messages
    assert "estimate 3 is damaged" in messages


def test_a_snapshot_with_any_flipped_bit_is_logged_and_not_used(bundle, path, caplog):
    with store_of(bundle) as store:
        store.save({"level": np.ones(2)}, 0)
        [(data,)] = change(path, "SELECT arrays FROM snapshots")
        for place in range(len(data)):
            change(path, "UPDATE snapshots SET arrays = ?", flipped(data, place))
            assert store.snapshot(0) is None
    assert sum("is damaged" in text for text in caplog.messages) == len(data)


def test_a_snapshot_and_a_model_without_checksums_serve_a_new_split_of_the_same_inputs(bundle, path):
    with store_of(bundle) as store:
        store.save({"level": np.ones(2)}, 0)
    for table, column in (("snapshots", "arrays"), ("models", "bundle")):
        [(data,)] = change(path, f"SELECT {column} FROM {table}")
        change(path, f"UPDATE {table} SET {column} = ?", unsealed(data))
    with store_of(bundle) as store:
        assert store.snapshot(0)["level"].tolist() == [1, 1]


@contextmanager
def read_only_copy(files):
    """Permissions do not bind root, who therefore becomes another user for the while."""
    with tempfile.TemporaryDirectory() as folder:
        for file in files:
            Path(shutil.copy(file, folder)).chmod(0o444)
        Path(folder).chmod(0o555)
        user = os.geteuid()
        os.seteuid(user or 65534)
        try:
            yield Path(folder)
        finally:
            os.seteuid(user)


@pytest.mark.parametrize("left_over", [(), ("-wal",), ("-wal", "-shm")])
def test_a_store_in_a_read_only_folder_exports_whole(job, bundle, path, capsys, tmp_path, left_over):
    with store_of(bundle) as store:
        write(job, store, 5)
        killed = [shutil.copy(f"{path}{ending}", tmp_path) for ending in ("", *left_over)]
    whole, _ = exported(path, capsys)
    with read_only_copy(killed if left_over else [path]) as folder:
        assert exported(folder / path.name, capsys)[0] == whole


def test_a_lowered_limit_shrinks_the_file_and_keeps_the_newest(job, bundle, path):
    one = publication_of(job)
    with store_of(bundle) as store:
        for number in range(1, 2001):
            store.append(replace(one, sequence=number), bytes(2500), None)
    with store_of(bundle, retention_mb=1) as store:
        assert sum(file.stat().st_size for file in path.parent.glob("store.sqlite*")) < 1.1 * 2**20
        assert store.last_sequence == 2000
    assert len(change(path, "SELECT sequence FROM estimates")) > 0.85 * 2**20 / PAGE


@pytest.mark.parametrize(("outer", "inner", "warned"), [("ext4", "nfs4", True), ("nfs4", "xfs", False)])
def test_a_network_file_system_is_logged(bundle, tmp_path, monkeypatch, caplog, outer, inner, warned):
    (mounts := tmp_path / "mounts").write_text(f"a / {outer} rw 0 0\nb {bundle.folder} {inner} rw 0 0\n")
    monkeypatch.setattr(store_file, "_MOUNTS", mounts)
    with store_of(bundle):
        assert ("network file system (nfs4)" in caplog.text) == warned


@pytest.mark.soak
def test_checkpoints_at_full_speed_lose_no_row(job, bundle, path, monkeypatch):
    """Without waits for the disk, a checkpoint that overlaps a commit soon corrupts a file of SQLite up to 3.51.2."""
    checkpoints, connect = [], sqlite3.connect

    def hasty(*arguments, **options):
        db = connect(*arguments, **options)
        db.execute("PRAGMA synchronous=OFF")
        if not options:  # the flusher's
            db.set_trace_callback(checkpoints.append)
        return db

    for name in ("_FLUSH_SECONDS", "_LOG_SECONDS"):
        monkeypatch.setattr(store_module, name, 0)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(sqlite3, "connect", hasty)
    one, count, deadline = publication_of(job), 0, time.monotonic() + 40
    with store_of(bundle, retention_mb=10**6) as store:
        store._db.execute("PRAGMA synchronous=OFF")
        while time.monotonic() < deadline:
            count += 1
            store.append(replace(one, sequence=count), count.to_bytes(8) * 40, {"count": np.array([count])})
    assert change(path, "PRAGMA integrity_check") == [("ok",)]
    rows = change(path, "SELECT sequence, publication FROM estimates")
    assert [unsealed(data, number) for number, data in rows] == [n.to_bytes(8) * 40 for n in range(1, count + 1)]
    assert min(count, len(checkpoints)) > 1000
    print(f"SQLite {sqlite3.sqlite_version}: {count} rows, {len(checkpoints)} checkpoints")
