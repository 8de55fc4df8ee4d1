"""Storing and publishing beside the estimator, on a disk that stalls."""

import sqlite3
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import timedelta
from threading import Event

import numpy as np
import pytest

from support.running import eventually, publication_of, small_job, split_live, store_of
from support.simulated import START
from tieline.estimates import BusStatus
from tieline_node.group.session import Estimated
from tieline_node.health.metrics import NodeHealth, Parts
from tieline_node.output.publication import Publication
from tieline_node.output.publisher import Output
from tieline_node.output.writer import Writer
from tieline_node.sockets import Sockets

ROOM = 66  # five seconds of frames, and a burst


@pytest.fixture
def bundle(tmp_path):
    return split_live(small_job(areas=1), tmp_path, publish="", stale_seconds=10, step_timeout=0.01)[0]


@contextmanager
def stalled(bundle, count):
    """An output whose disk hangs on the first of `count` estimates, until the context is left."""
    estimate, health, hanging, freed = (
        publication_of(small_job(areas=1)).report.estimate,
        NodeHealth(bundle),
        Event(),
        Event(),
    )
    with Sockets(None) as sockets, store_of(bundle) as store:
        append, output = store.append, Output(bundle, 0.1, sockets, store, health.count)
        store.append = lambda *what: (hanging.set(), freed.wait(), append(*what))
        with output.writer:
            health.parts = Parts(None, None, None, None, output)
            try:
                for number in range(count):
                    frame = replace(estimate.frame, time=START + timedelta(seconds=number))
                    done = Estimated(replace(estimate, frame=frame), bundle.area, (), True, 0, 0, 1)
                    output.emit(done, {"number": np.array([number])}, 0, 3)
                    assert hanging.wait(60)
                yield health
            finally:
                freed.set()


def stored(bundle):
    with closing(sqlite3.connect(bundle.folder / "store.sqlite")) as db:
        found = [Publication.decoded(data) for (data,) in db.execute("SELECT publication FROM estimates")]
    assert [one.sequence for one in found] == list(range(1, len(found) + 1))
    return [((one.report.estimate.frame.time - START).seconds, one.skipped) for one in found]


def test_a_stall_delays_estimates_and_a_stop_loses_none(bundle):
    with stalled(bundle, 1 + ROOM) as health:
        assert health.last is None
    assert stored(bundle) == [(number, 3) for number in range(1 + ROOM)]
    with store_of(bundle) as store:
        assert store.snapshot(health.last.published_at)["number"].tolist() == [ROOM]


def test_a_full_queue_skips_to_the_newest_and_counts(bundle):
    with stalled(bundle, 3 + 2 * ROOM):
        pass
    assert stored(bundle) == [(0, 3), (1 + 2 * ROOM, 3 + 2 * ROOM), (2 + 2 * ROOM, 3 + 2 * ROOM)]


@pytest.mark.parametrize(("stops", "expected"), [(False, [0, 5]), (True, [0])])
def test_what_has_waited_too_long_gives_way_to_the_newest_and_holds_up_no_stop(stops, expected):
    written, freed = [], Event()
    with Writer(lambda number: (written.append(number), freed.wait()), 100, 0.001, 600) as writer:
        join = writer._thread.join
        writer._thread.join = lambda: (freed.set(), join())
        writer.put(0)
        eventually(lambda: written)
        for number in range(1, 6):
            writer.put(number)
        time.sleep(0.002)
        if not stops:
            freed.set()
            eventually(lambda: len(written) > 1)
    assert (written, writer.skipped) == (expected, 6 - len(expected))


def test_a_disk_that_hangs_fails_the_health_check(bundle):
    with stalled(bundle, 1) as health:
        health.turned_at = np.inf
        eventually(lambda: not health.is_alive)
    assert health.is_alive


@pytest.mark.parametrize(
    ("status", "counted"),
    [(BusStatus.UNOBSERVABLE, 2), (BusStatus.LOST, 2), (BusStatus.DEAD, 0), (BusStatus.NO_REFERENCE, 0)],
)
def test_buses_without_an_estimate_are_counted(bundle, status, counted):
    health, one = NodeHealth(bundle), publication_of(small_job(areas=1), fresh_for=np.inf)
    one.report.estimate.bus_status[:2] = status
    health.last = one
    [metric] = [metric for metric in health.collect() if metric.name == "tieline_buses_without_estimate"]
    assert metric.samples[0].value == counted


def test_an_idle_writer_gives_signs_of_life():
    written = []
    with Writer(written.append, 4, 60, 0.001):
        eventually(lambda: len(written) > 2)
    assert set(written) == {None}


def test_an_error_in_the_writer_is_not_lost():
    with pytest.raises(ZeroDivisionError), Writer(lambda number: 1 / number, 4, 60, 60) as writer:
        writer.put(0)
    with pytest.raises(ZeroDivisionError):
        writer.check()
