"""A node's store, and the result files from stores."""

import json
import sqlite3
import time
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from support.cases import read_rows
from support.running import eventually, fill, publication_of, small_job, split_live, store_of
from support.simulated import START
from tieline.errors import InputError
from tieline_node.output.publication import Publication
from tieline_node.output.store import Store, claimed
from tieline_node.wire.checksums import sealed
from tieline_orchestrator.results.collect import deliver
from tieline_orchestrator.results.stored import export_stores
from tieline_orchestrator.runtimes.choice import reports_of


def sequences(bundle):
    with closing(sqlite3.connect(bundle.folder / "store.sqlite")) as db:
        return [number for (number,) in db.execute("SELECT sequence FROM estimates")]


@pytest.fixture
def job():
    return small_job()


@pytest.fixture
def bundles(job, tmp_path):
    return split_live(job, tmp_path / "site")


def test_an_export_equals_the_files_of_an_estimate(job, bundles, tmp_path):
    fill(job, bundles)
    deliver(job, reports_of(job, "inline"), "inline", tmp_path / "direct", verify=False)
    stores = [bundle.folder / "store.sqlite" for bundle in reversed(bundles)]
    for bundle in bundles:
        (bundle.folder / "bundle.pb").unlink()
    export_stores(stores, tmp_path / "out", None, None)
    for name in ("state.csv", "flows.csv", "residuals.csv"):
        assert (tmp_path / "out" / name).read_text() == (tmp_path / "direct" / name).read_text()
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["frames"], summary["frames_by_health"]) == (3, {"complete": 3})


def test_a_frame_that_an_area_lacks_is_lost_and_never_filled_in(job, bundles, tmp_path):
    fill(job, bundles, leave_out=[(1, 1)])
    when = (START + timedelta(seconds=0.1)).isoformat()
    export_stores([tmp_path / "site"], tmp_path / "out", when, when)
    rows = read_rows(tmp_path / "out" / "state.csv")
    assert len(rows) == len(job.grid.buses)
    assert {(row["area"], row["vm_pu"]) for row in rows if row["status"] != "ok"} == {(bundles[1].area.name, "")}
    assert [row["health"] for row in read_rows(tmp_path / "out" / "health.csv")] == ["complete", "lost", "complete"]


def test_one_operator_exports_alone(job, bundles, capsys):
    fill(job, bundles)
    export_stores([bundles[1].folder], None, None, None)
    assert len(capsys.readouterr().out.splitlines()) == 1 + 3 * len(bundles[1].area.grid.buses)
    with pytest.raises(InputError, match="all areas, or of one"):
        export_stores([bundles[0].folder, bundles[1].folder], None, None, None)
    with pytest.raises(InputError, match="no estimates are stored for that time"):
        export_stores([bundles[1].folder], None, "2030-01-01", None)


def test_estimates_outlive_a_new_split_but_a_snapshot_does_not(job, bundles, tmp_path, capsys):
    fill(job, bundles)
    with store_of(bundles[0]) as store:
        store.save({"level": np.ones(2)}, 0)
    later = small_job(algorithm="map")
    later = replace(later, frames=[replace(frame, time=frame.time + timedelta(days=1)) for frame in later.frames])
    bundles = split_live(later, tmp_path / "site")
    fill(later, bundles)
    with store_of(bundles[0]) as store:
        assert store.snapshot(0) is None
    for until, algorithm in ((None, "map"), ("2026-01-01T12:00Z", "wls")):
        export_stores([tmp_path / "site"], tmp_path / "out", None, until)
        assert json.loads((tmp_path / "out" / "summary.json").read_text())["algorithm"] == algorithm
    assert "3 estimates are of an earlier bundle" in capsys.readouterr().err


def test_an_area_that_was_not_restarted_after_a_new_split_is_lost(job, bundles, tmp_path):
    fill(job, bundles)
    later = small_job(algorithm="map")
    later = replace(later, frames=[replace(frame, time=frame.time + timedelta(days=1)) for frame in later.frames])
    fill(later, split_live(later, tmp_path / "site")[:2])
    export_stores([tmp_path / "site"], tmp_path / "out", "2026-01-01T12:00Z", None)
    assert [row["health"] for row in read_rows(tmp_path / "out" / "health.csv")] == ["complete", "complete", "lost"] * 3
    with pytest.raises(InputError, match="different splits"):
        export_stores([tmp_path / "site"], tmp_path / "out", None, None)


def test_an_export_beside_running_nodes_ends_with_a_whole_frame(job, bundles, tmp_path, monkeypatch):
    def add(area, number):
        with store_of(bundles[area]) as store:
            when = START + timedelta(seconds=number)
            one = publication_of(job, area, when, sequence=number, published_at=time.time() + 60)
            store.append(one, one.encoded(), None)

    for area, number in [(0, 1), (1, 1), (2, 1), (2, 2)]:
        add(area, number)
    meanwhile = [(0, 2), (1, 2), (0, 3)]
    monkeypatch.setattr("tieline_orchestrator.results.store_sources.sleep", lambda _: [add(*one) for one in meanwhile])
    export_stores([tmp_path / "site"], tmp_path / "out", None, None)
    assert [row["health"] for row in read_rows(tmp_path / "out" / "health.csv")] == ["complete"] * 6


def test_a_store_that_is_deleted_under_its_node_says_so(job, bundles):
    one, numbers = publication_of(job), count(1)
    with store_of(bundles[0]) as store:
        store.append(replace(one, sequence=next(numbers)), b"", None)
        (bundles[0].folder / "store.sqlite").unlink()
        with pytest.raises(sqlite3.Error, match=r"store\.sqlite was moved or deleted"):
            eventually(lambda: store.append(replace(one, sequence=next(numbers)), b"", None))


def test_a_store_takes_one_node_at_a_time_by_whatever_path(job, bundles, tmp_path):
    fill(job, bundles)
    (link := tmp_path / "link").symlink_to(store := bundles[0].folder / "store.sqlite")
    with claimed(store):
        with pytest.raises(InputError, match="link: another node is running on this store"), claimed(link):
            pass
        export_stores([tmp_path / "site"], tmp_path / "out", None, None)
    with claimed(link):
        assert sequences(bundles[0]) == [1, 2, 3]


def test_the_snapshot_is_that_of_the_last_estimate_unless_it_is_too_old(job, bundles):
    one = publication_of(job)
    with store_of(bundles[0]) as store:
        for number in range(1, 4):
            store.append(replace(one, sequence=number, published_at=number / 60), b"", {"level": np.full(2, number)})
        with store_of(bundles[0], resume_seconds=10) as again:
            assert (again.last_sequence, again.snapshot(5)["level"].tolist()) == (3, [3, 3])
            assert again.snapshot(11) is None


def test_a_large_area_gets_large_pages_and_an_existing_store_keeps_its_own(job, bundles, tmp_path):
    def page_size(name, model):
        with Store(tmp_path / name, "a", model, bundles[0].config) as store:
            store.append(
                publication := publication_of(job, sequence=store.last_sequence + 1), publication.encoded(), None
            )
        with closing(sqlite3.connect(tmp_path / name)) as db:
            return db.execute("PRAGMA page_size").fetchone()[0]

    small, large = sealed(bytes(9000)), sealed(bytes(2**21))
    assert (page_size("small", small), page_size("large", large)) == (4096, 65536)
    assert (page_size("small", large), page_size("large", small)) == (4096, 65536)


def test_retention_by_age_and_by_size(job, bundles):
    one = publication_of(job)
    with store_of(bundles[0], retention_seconds=10) as store:
        for number in range(1, 101):
            store.append(replace(one, sequence=number, published_at=number), b"", None)
    assert sequences(bundles[0]) == list(range(90, 101))
    with store_of(bundles[1], retention_mb=1) as store:
        for number in range(1, 501):
            store.append(replace(one, sequence=number, published_at=number / 60), bytes(10_000), None)
    kept = sequences(bundles[1])
    assert kept == list(range(kept[0], 501))
    assert len(kept) > 80
    assert (bundles[1].folder / "store.sqlite").stat().st_size < 1.25 * 2**20


@pytest.mark.parametrize(
    ("statement", "complaint"),
    [
        ("PRAGMA user_version = 2", "later release"),
        ("PRAGMA application_id = 0", "not a Tieline store"),
        ("UPDATE models SET area = 'z'", "store of area z"),
        (None, "cannot be used as a store"),
    ],
)
def test_a_file_that_is_not_this_nodes_store_is_refused_and_left_alone(bundles, statement, complaint):
    path = bundles[0].folder / "store.sqlite"
    if statement:
        with store_of(bundles[0]), closing(sqlite3.connect(path, isolation_level=None)) as db:
            db.execute(statement)
    else:
        path.write_text("somebody's notes, which are long enough to be taken for a header")
    before = path.read_bytes()
    with pytest.raises(InputError, match=complaint), store_of(bundles[0]):
        pass
    assert path.read_bytes() == before


def test_a_store_of_format_1_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "store.sqlite")) as db:
        db.executescript((Path(__file__).with_name("store-format-1.sql")).read_text())
        [publication] = [Publication.decoded(data) for (data,) in db.execute("SELECT publication FROM estimates")]
    export_stores([tmp_path / "store.sqlite"], tmp_path / "out", None, None)
    assert (publication.health, publication.missing) == ("degraded", ("z",))
    assert float(read_rows(tmp_path / "out" / "state.csv")[0]["vm_pu"]) == pytest.approx(1.015076714)
