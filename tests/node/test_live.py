"""Real node processes on a live C37.118 stream, which are killed, paused, restarted and stopped."""

import json
import shutil
import signal
import sqlite3
import subprocess
import time
from collections import defaultdict
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from support.commands import command
from support.running import eventually, nodes_of, small_job, split_live
from tieline.arrays import wrapped
from tieline.errors import LinkError
from tieline.estimates import merge
from tieline.formats.grids.any_format import read_grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame
from tieline.runs import InlineRun, make_plan
from tieline_node.feeds import FeedsConfig
from tieline_node.keys import KeyPair
from tieline_node.output.publication import Publication
from tieline_node.sockets import Sockets
from tieline_node.terminal import note
from tieline_node.wire import envelope
from tieline_node.wire.packets import Packet
from tieline_orchestrator.bundles import loopback, read_bundles, split_job
from tieline_orchestrator.job import make_job
from tieline_orchestrator.runtimes.launch import launch, link_options, reserve_port
from tieline_orchestrator.runtimes.live import LiveNodes
from tieline_orchestrator.runtimes.subscriber import Subscriber
from tieline_orchestrator.simulation.live import LiveGrid
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.serving import Serving

pytestmark = pytest.mark.faults


class Site:
    def __init__(self, job, nodes, subscriber):
        self.job, self.nodes, self.subscriber = job, nodes, subscriber
        self.areas, self.received = {area.name: area for area in job.plan.areas}, []

    def until(self, names, health, missing=(), count=1):
        """Wait for so many new publications of this kind from each of these areas. Returns when the last was made."""
        since, made = time.time(), defaultdict(list)
        while min(len(made[name]) for name in names) < count:
            assert time.time() < since + 180
            if one := self.subscriber.receive(1):
                self.received.append(one)
                if (one.health, one.missing) == (health, missing) and one.published_at > since:
                    made[one.area].append(one.published_at)
        return max(made[name][count - 1] for name in names)

    def metric(self, name, sample, **labels):
        families = text_string_to_metric_families(self.nodes.get(name, "/metrics")[1])
        return sum(
            one.value for family in families for one in family.samples if (one.name, one.labels) == (sample, labels)
        )

    def compare_with_central(self):
        """Each group's estimates against one solve of the readings that they state. Returns the healths seen."""
        job, groups, healths = self.job, defaultdict(dict), set()
        central = InlineRun(job.plan.centralized(job.grid, job.meters, job.partition))
        for one in self.received:
            groups[one.report.estimate.frame.time, one.missing][one.area] = one
        for (when, missing), group in groups.items():
            if len(group) + len(missing) == len(self.areas):
                values, stds = np.full((2, len(job.meters)), np.nan)
                for name, one in group.items():
                    rows, frame = self.areas[name].meters.rows, one.report.estimate.frame
                    values[rows], stds[rows] = frame.values, frame.stds
                [expected] = central.step([Frame(values, stds, when)])
                for name, one in group.items():
                    own = self.areas[name].grid.buses.rows[: self.areas[name].own]
                    np.testing.assert_allclose(
                        one.report.estimate.voltage[: len(own)], expected.voltage[own], rtol=0, atol=1e-7
                    )
                    healths.add(one.health)
        return healths


@contextmanager
def running(folder, algorithm="wls", areas=3, rate=10, **settings):
    grid = read_grid("case14")
    with LiveGrid(grid, meter_plan(grid, "pmu", range(14)), areas, serving=Serving(rate=rate)) as live:
        job = make_job(grid, live.measurements, live.partition, algorithm, {})
        split_job(job, folder, settings=settings, feeds=FeedsConfig(period=1 / rate, devices=live.devices))
        with LiveNodes(read_bundles(folder)) as nodes, nodes.subscriber() as subscriber:
            nodes.wait_ready()
            site = Site(job, nodes, subscriber)
            site.until(site.areas, "complete", count=3)
            yield site


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with running(tmp_path_factory.mktemp("site")) as site:
        yield site


@pytest.mark.parametrize("fault", ["kill", "pause", "stop"])
def test_the_rest_keep_publishing_and_all_are_exact_within_two_seconds(site, fault):
    nodes, process = site.nodes, site.nodes.processes["2"]
    site.received.clear()
    process.send_signal({"kill": signal.SIGKILL, "pause": signal.SIGSTOP, "stop": signal.SIGTERM}[fault])
    site.until("13", "degraded", ("2",), count=5)
    assert site.metric("1", "tieline_neighbour_up", neighbour="2") == 0
    assert json.loads(nodes.get("1", "/readyz")[1])["missing"] == ["2"]
    if fault == "pause":
        process.send_signal(signal.SIGCONT)
    else:
        assert process.wait(30) == (0 if fault == "stop" else -9)
        nodes.start("2")
        nodes.wait_ready("2")
    ready = time.time()
    took = site.until("123", "complete") - ready
    print(f"\nExact again {took:.2f} s after a {fault}.")
    assert took < 2, nodes.log("2")
    site.until("123", "complete", count=3)
    assert site.compare_with_central() == {"complete", "degraded"}


def test_steady_frames_take_the_prepared_plan_before_a_kill_without_the_area_and_after_its_return(tmp_path):
    def goes_steadily(names, *state):
        before = [site.metric(name, "tieline_prepared_frames_total") for name in names]
        site.until(names, *state, count=90)
        assert all(
            site.metric(one, "tieline_prepared_frames_total") > at for one, at in zip(names, before, strict=True)
        )

    with running(tmp_path, "linear", rate=30) as site:
        goes_steadily("123", "complete")
        site.nodes.kill("2")
        site.until("13", "degraded", ("2",))
        goes_steadily("13", "degraded", ("2",))
        site.nodes.start("2")
        site.nodes.wait_ready("2")
        goes_steadily("123", "complete")
        assert site.compare_with_central() == {"complete", "degraded"}
        assert not any(site.metric(name, "tieline_step_errors_total") for name in "123")


def test_a_peer_without_an_allowed_key_gets_nothing_and_changes_nothing(site, tmp_path):
    nodes, stranger, bundle = site.nodes, KeyPair.new(), site.nodes.bundles["1"]
    stranger.write(tmp_path / "stranger.key")
    before = site.metric("1", "tieline_handshakes_refused_total")
    site.received.clear()
    with (
        Sockets(stranger) as sockets,
        Subscriber([bundle], {"1": nodes.publish["1"]}, tmp_path / "stranger.key") as nosy,
    ):
        socket = sockets.connected(zmq.PUSH, nodes.listen["1"], bundle.config.public_keys["1"], {})
        socket.send(envelope.encode(Packet("2", 1, b"", 0, 1.0, farewell=""), bundle.plan_id))
        eventually(lambda: site.metric("1", "tieline_handshakes_refused_total") >= before + 2)
        site.until("123", "complete", count=10)
        assert nosy.receive(0.2) is None
    assert "tieline_messages_refused_total{" not in nodes.get("1", "/metrics")[1]
    assert site.compare_with_central() == {"complete"}


def test_health_checks_metrics_and_logs(site):
    site.until("123", "complete")
    assert [site.nodes.get("1", path)[0] for path in ("/healthz", "/readyz", "/metrics", "/other")] == [
        200,
        200,
        200,
        404,
    ]
    for sample in ("latency_seconds_count", "rounds", "sent_bytes_total", "objective", "estimate_fresh"):
        assert site.metric("1", f"tieline_{sample}") > 0
    assert site.metric("1", "tieline_neighbour_up", neighbour="2") == 1
    assert 'tieline_feed_events_total{event="flagged"} 0' in site.nodes.get("1", "/metrics")[1]
    lines = [json.loads(line) for line in site.nodes.log("1").splitlines()]
    assert {line["area"] for line in lines} == {"1"}
    assert any(line.get("health") == "complete" for line in lines)


def test_a_second_node_on_a_store_is_refused_and_changes_nothing(site):
    site.received.clear()
    second = subprocess.run(
        command(*site.nodes.processes["1"].arguments, program="tieline_node"),
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert second.returncode == 2
    assert "another node is running on this store" in second.stderr
    site.until("123", "complete", count=3)
    assert site.compare_with_central() == {"complete"}


def test_of_two_nodes_with_one_name_the_addressed_one_is_kept_and_the_log_names_the_other(tmp_path):
    with running(tmp_path / "site") as site, ExitStack() as stack:
        nodes, bundle = site.nodes, site.nodes.bundles["2"]
        copy = shutil.copytree(bundle.folder, tmp_path / "copy", ignore=shutil.ignore_patterns("store.*"))
        options = link_options(bundle, nodes.listen | {"2": loopback(reserve_port(stack))})
        options += [f"--publish={loopback(reserve_port(stack))}", f"--http=127.0.0.1:{reserve_port(stack)}"]
        twin = launch(replace(bundle, folder=copy), ["--live", *options], tmp_path / "twin.log", {})
        stack.callback(twin.kill)
        eventually(lambda: "a second node, on host 127.0.0.1, also calls itself area 2" in nodes.log("1"))
        site.until("123", "complete", count=3)
        before = site.metric("1", "tieline_regroupings_total")
        site.until("123", "complete", count=30)
        assert site.metric("1", "tieline_regroupings_total") <= before + 1
        assert site.metric("1", "tieline_messages_refused_total", reason="twin") > 0
        assert twin.poll() is None
        nodes.start("2")
        nodes.wait_ready("2")
        site.until("123", "complete", count=10)
        assert "complete" in site.compare_with_central()


def test_frames_in_flight_overlap_and_lose_nothing_to_a_gap_or_a_pause(tmp_path):
    job, period = small_job(frames=40, period=0.1), 0.1
    silent = job.plan.areas[1]
    job.frames[25].values[silent.meters.rows] = np.nan
    bundles = split_live(job, tmp_path, period, frames_in_flight=4, max_backlog=8, link_timeout=5, feed_timeout=3)
    with LiveNodes(bundles) as nodes, nodes.subscriber() as subscriber:
        nodes.wait_ready()
        site = Site(job, nodes, subscriber)
        site.until(site.areas, "complete", count=3)
        site.received.clear()
        for _ in range(3):  # frames pile up behind a pause, and then go out together
            nodes.processes[silent.name].send_signal(signal.SIGSTOP)
            time.sleep(4 * period)
            nodes.processes[silent.name].send_signal(signal.SIGCONT)
            site.until(site.areas, "degraded")
        site.until(site.areas, "complete", count=5)
        assert not any('"error"' in nodes.log(name) for name in site.areas)
    assert site.compare_with_central() == {"complete", "degraded"}
    for name in site.areas:
        own = [one for one in site.received if one.area == name]
        steps = np.diff([one.report.estimate.frame.time.timestamp() for one in own])
        np.testing.assert_allclose(steps, period, atol=1e-4)
        assert any(later.published_at - later.report.seconds < one.published_at for one, later in pairwise(own))


def test_a_store_that_is_held_up_delays_only_its_own_area_and_loses_nothing(tmp_path):
    with running(tmp_path, stale_seconds=10, max_backlog=5) as site:
        site.received.clear()
        with closing(sqlite3.connect(tmp_path / "area-2" / "store.sqlite", isolation_level=None)) as db:
            db.execute("BEGIN IMMEDIATE")
            [(last,)] = db.execute("SELECT max(sequence) FROM estimates")
            site.until("13", "complete", count=12)  # longer than link_timeout
            assert all(one.sequence <= last for one in site.received if one.area == "2")
        site.until("123", "complete", count=15)
    own = [one for one in site.received if one.area == "2"]
    np.testing.assert_allclose(np.diff([one.report.estimate.frame.time.timestamp() for one in own]), 0.1, atol=1e-4)
    assert max(one.latency for one in own) > 0.5
    assert not any(one.report.estimate.warnings for one in own)
    assert site.compare_with_central() == {"complete"}


def test_tracking_nodes_beat_least_squares_before_and_after_one_is_killed(tmp_path):
    with running(tmp_path, "track") as site:
        site.until("123", "complete", count=15)
        site.nodes.kill("2")
        site.until("13", "degraded", ("2",), count=2)
        site.nodes.start("2")
        site.nodes.wait_ready("2")
        site.until("123", "complete", count=10)
    job, groups, ratios = site.job, defaultdict(dict), []
    static = InlineRun(make_plan(job.grid, job.meters, Partition.from_names("a" * 14)))
    for one in site.received:
        groups[one.report.estimate.frame.time][one.area] = one
    for group in groups.values():
        if [one.health for one in group.values()] == ["complete"] * 3:
            ours = merge(job.plan.areas, [group[name].report.estimate for name in site.areas])
            [alone] = static.assess(static.step([ours.frame]))
            assert np.all(np.abs(wrapped(ours.state - alone.state)) < 6 * alone.state_std)
            ratios.append(ours.state_std[:, 0].mean() / alone.state_std[:, 0].mean())
    assert max(ratios[10], ratios[-1]) < 0.9


@pytest.mark.parametrize("algorithm", ["map", "track"])
def test_after_kill_9_the_store_has_all_that_was_published_and_the_filter_goes_on(algorithm, tmp_path):
    with running(tmp_path, algorithm, areas=1) as site:
        site.until("1", "complete", count=10)
        site.nodes.kill("1")
        site.received.extend(iter(lambda: site.subscriber.receive(0.3), None))
        with closing(sqlite3.connect(tmp_path / "area-1" / "store.sqlite")) as db:
            before = db.execute("SELECT max(sequence) FROM estimates").fetchone()[0]
            site.nodes.start("1")
            site.nodes.wait_ready()
            site.until("1", "complete", count=3)
            stored = [Publication.decoded(data) for (data,) in db.execute("SELECT publication FROM estimates")]
    assert [one.sequence for one in stored] == list(range(1, len(stored) + 1))
    assert len(stored) > before > 10
    for one in site.received:
        np.testing.assert_array_equal(stored[one.sequence - 1].report.estimate.state, one.report.estimate.state)
    # A filter that was never stopped, and only heeds the gaps, gives the same states from the same frames.
    unbroken = InlineRun(site.job.plan)
    for one in stored:
        unbroken.estimators[0].interrupt(0.1)
        [expected] = unbroken.step([one.report.estimate.frame])
        assert not one.report.estimate.warnings
        np.testing.assert_allclose(one.report.estimate.voltage, expected.voltage, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("sends", "receives"), [(zmq.PUB, zmq.SUB), (zmq.PUSH, zmq.PULL)])
def test_a_receiver_that_stalls_with_a_full_queue_survives_and_catches_up(sends, receives):
    """With heartbeats on the receiving socket, libzmq would abort this process."""
    key, limits = KeyPair.new(), {zmq.RCVHWM: 8, zmq.SNDHWM: 8, zmq.MAXMSGSIZE: 10**6}
    with Sockets(key) as sockets:
        bound = sockets.bound(sends if sends == zmq.PUB else receives, "tcp://127.0.0.1:*", {"own": key.public}, limits)
        kind = receives if sends == zmq.PUB else sends
        connected = sockets.connected(kind, bound.last_endpoint.decode(), key.public, limits)
        sender, receiver = (bound, connected) if sends == zmq.PUB else (connected, bound)
        if receives == zmq.SUB:
            receiver.subscribe(b"")

        def send(data):
            with suppress(zmq.Again):
                sender.send(data, zmq.DONTWAIT)

        end = time.monotonic() + 8
        eventually(lambda: send(bytes(5000)) or time.monotonic() > end)
        eventually(lambda: send(b"new") or b"new" in iter(lambda: receiver.poll(0) and receiver.recv(), 0))


def test_whoever_waits_for_the_nodes_is_told_when_one_ends(tmp_path, capsys, monkeypatch):
    with LiveNodes(split_live(small_job(areas=2), tmp_path)) as nodes:
        nodes.wait_ready()
        first, second = nodes.bundles
        nodes.kill(first)
        monkeypatch.setattr("tieline_orchestrator.runtimes.live.note", lambda text: (note(text), nodes.stop(second)))
        with pytest.raises(LinkError):
            nodes.wait()
    assert f"the node of area {first} has ended with status -9" in capsys.readouterr().err


def test_nodes_outlive_the_orchestrator(tmp_path):
    with ExitStack() as stack:
        bundles = split_live(small_job(areas=2), tmp_path, http="")
        address = {bundle.area.name: loopback(reserve_port(stack)) for bundle in bundles}
        for index, bundle in enumerate(bundles):
            neighbours = {name: address[name] for name in bundle.area.neighbours}
            new = {
                "listen": address[bundle.area.name],
                "neighbours": neighbours,
                "publish": loopback(reserve_port(stack)),
            }
            bundles[index] = replace(bundle, config=bundle.config.changed("", new))
            bundles[index].config.write(bundle.folder)
        up = stack.enter_context(subprocess.Popen(command("up", tmp_path), stderr=subprocess.PIPE))
        stack.callback(up.terminate)
        site = Site(small_job(areas=2), None, stack.enter_context(Subscriber(bundles)))
        site.until(site.areas, "complete")
        nodes = nodes_of(up)
        for node in nodes:
            stack.callback(node.kill)
        up.kill()
        up.stderr.close()
        site.until(site.areas, "complete", count=10)
        assert len(nodes) == 2
