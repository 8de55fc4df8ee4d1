"""Reports reach their reader whole and in order, without the recorded readings, however late it reads."""

import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tieline
from tieline.runs import InlineRun
from tieline_node.bundle.folder import read_bundle
from tieline_node.bundle.records import received_record
from tieline_node.group import report_stream
from tieline_node.group.replay import replay
from tieline_node.group.report_stream import ReportReceiver, sending_reports
from tieline_node.wire import report_pb2
from tieline_node.wire.codec import encode_report
from tieline_orchestrator.bundles import split_job
from tieline_orchestrator.job import make_job
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    grid = tieline.read_grid("case118")
    plan = meter_plan(grid, "scada")
    frames = [sample.frame for sample in simulate(grid, plan, Scenario(frames=40, drift=0.001))]
    job = make_job(grid, tieline.Measurements(plan.meters, frames), 1, "wls", {})
    return read_bundle(split_job(job, tmp_path_factory.mktemp("split"))[0])


@pytest.fixture(scope="module")
def reports(bundle):
    return [report for (report,) in InlineRun(bundle.plan).reports(bundle.frames())]


def test_a_replay_leaves_out_the_readings(bundle):
    ours, theirs = socket.socketpair()
    with ThreadPoolExecutor(1) as thread, ours:
        node = thread.submit(replay, bundle, 10, theirs.detach())
        wires = list(map(report_pb2.Report.FromString, iter(lambda: received_record(ours), None)))
        node.result()
    assert [wire.recorded_frame for wire in wires] == list(range(1, 41))
    assert not any(wire.estimate.frame.values.data or wire.estimate.frame.stds.data for wire in wires)


@pytest.mark.parametrize("held", [0, 100_000, 10**8])
@pytest.mark.parametrize("seed", range(3))
def test_the_sender_never_waits_and_the_reader_gets_the_same_reports(bundle, reports, held, seed, monkeypatch):
    monkeypatch.setattr(report_stream, "_HELD_BYTES", held)
    random, (ours, theirs) = np.random.default_rng(seed), socket.socketpair()
    receiver, received, sent = ReportReceiver(ours, bundle), [], []
    with ours, sending_reports("1", theirs.detach()) as sender:
        for number, report in enumerate(reports, 1):
            if random.random() < 0.8:  # as where a neighbour lacks a frame
                sender.send(report, number * (random.random() < 0.8))
                sent.append(report)
            if random.random() < 0.1 * seed or number == len(reports):
                received += [receiver.receive() for _ in sent[len(received) :]]
    assert [encode_report("1", one) for one in received] == [encode_report("1", one) for one in sent]


def test_a_node_learns_that_its_reader_has_gone(reports):
    ours, theirs = socket.socketpair()
    ours.close()
    with pytest.raises(BrokenPipeError), sending_reports("1", theirs.detach()) as sender:
        sender.send(reports[0], 1)
