"""Nodes that replay a split: by hand, under the orchestrator, and when things go wrong."""

import os
import random
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import psutil
import pytest

from support.cases import case_files, column, phasors, read_rows
from support.commands import command, tieline_cli
from support.running import eventually, nodes_of, small_job, split_live
from tieline.errors import InputError, TielineError
from tieline.runs import InlineRun
from tieline.warm_up import warm_up
from tieline_node.bundle.frames_file import FramesWriter
from tieline_node.bundle.records import read_record
from tieline_node.group.links import Links
from tieline_node.group.replay import replay
from tieline_node.wire import report_pb2
from tieline_node.wire.codec import decode_report
from tieline_orchestrator.bundles import loopback, read_bundles, split_job
from tieline_orchestrator.job import load_job
from tieline_orchestrator.results.collect import deliver
from tieline_orchestrator.runtimes import launch as launching
from tieline_orchestrator.runtimes.choice import reports_of
from tieline_orchestrator.runtimes.launch import link_options, reserve_port
from tieline_orchestrator.runtimes.live import LiveNodes
from tieline_orchestrator.runtimes.process import run_processes


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def on_free_ports(stack, job, folder):
    split_job(job, folder)
    bundles = read_bundles(folder)
    address = {bundle.area.name: loopback(reserve_port(stack)) for bundle in bundles}
    changes = [{"listen": address[bundle.area.name], "neighbours": address} for bundle in bundles]
    return [
        replace(one, config=one.config.changed("", new)) for one, new in zip(bundles, changes, strict=True)
    ], address


def in_threads(bundles, timeout=120):
    """Each node's reports, or its error."""

    def run(bundle):
        try:
            replay(bundle, timeout, bundle.folder / "reports.pb")
        except TielineError as error:
            return error
        with (bundle.folder / "reports.pb").open("rb") as file:
            return [decode_report(report_pb2.Report.FromString(data)) for data in iter(lambda: read_record(file), None)]

    warm_up(bundles[0].plan.algorithm.name)
    with ThreadPoolExecutor(len(bundles)) as pool:
        return list(pool.map(run, bundles))


def started(stack, arguments, **options):
    process = stack.enter_context(subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, **options))
    stack.callback(process.kill)
    return process


def test_nodes_started_by_hand_wait_for_each_other(stack, tmp_path):
    job = small_job(areas=2)
    bundles, address = on_free_ports(stack, job, tmp_path)
    expected, processes = list(InlineRun(job.plan).reports(job.frames)), []
    for bundle in reversed(bundles):
        arguments = ["run", bundle.folder, "--timeout=300", *link_options(bundle, address)]
        output = stack.enter_context((bundle.folder / "state.csv").open("w"))
        processes.append(process := started(stack, command(*arguments, program="tieline_node"), stdout=output))
        if len(processes) == 1:
            eventually(lambda own=process: any(c.status == "LISTEN" for c in psutil.Process(own.pid).net_connections()))
    assert [(process.communicate(timeout=300)[1], process.returncode) for process in processes] == [("", 0)] * 2
    for index, bundle in enumerate(bundles):
        voltages = np.concatenate([reports[index].estimate.voltage[: bundle.area.own] for reports in expected])
        np.testing.assert_allclose(phasors(read_rows(bundle.folder / "state.csv")), voltages, atol=1e-10)


def test_split_and_up_equal_estimate(tmp_path):
    grid, measurements, _ = case_files("ieee14-ring")
    job = load_job(str(grid), measurements, "2", "wls", None)
    deliver(job, reports_of(job, "inline"), "inline", tmp_path / "direct", verify=False)
    tieline_cli("split", grid, measurements, "--areas=2", "--out", tmp_path / "site")
    tieline_cli("up", tmp_path / "site", "--out", tmp_path / "up")
    for name, field in (("state.csv", "va_std_deg"), ("flows.csv", "p_from_mw"), ("residuals.csv", "estimate")):
        ours, direct = (read_rows(tmp_path / folder / name) for folder in ("up", "direct"))
        assert ours == direct
        assert np.isfinite(column(ours, field)).all()


def test_nodes_start_where_the_temporary_folder_is_too_deep_for_a_socket(tmp_path):
    (deep := tmp_path / ("deep" * 30)).mkdir()
    grid, measurements, _ = case_files("ieee14-ring")
    options = ["--areas=2", "--verify", "--out", tmp_path / "results"]
    tieline_cli("estimate", grid, measurements, *options, env=os.environ | {"TMPDIR": str(deep)})
    assert len(read_rows(tmp_path / "results/state.csv")) == 14


def test_a_replay_is_exact_over_links_that_lose_and_repeat(stack, tmp_path, monkeypatch):
    job, draw, transmit = small_job(frames=2), random.Random(0).choice, Links.transmit
    monkeypatch.setattr(Links, "transmit", lambda *given: [transmit(*given) for _ in range(draw([0, 2, *[1] * 12]))])
    bundles, _ = on_free_ports(stack, job, tmp_path)
    # The last acknowledgement may be lost too, which costs the timeout.
    monkeypatch.setattr("tieline_node.group.endpoint.Endpoint.leave", _leaving_repeatedly)
    inline = zip(*InlineRun(job.plan).reports(job.frames), strict=True)
    for reports, expected in zip(in_threads(bundles), inline, strict=True):
        np.testing.assert_array_equal([one.estimate.state for one in reports], [one.estimate.state for one in expected])


def _leaving_repeatedly(endpoint, reason):
    for other in endpoint.neighbours * 10:
        endpoint._send(other, endpoint.clock(), farewell=reason)


def test_a_silent_neighbour_is_named(stack, tmp_path):
    (own, silent), address = on_free_ports(stack, small_job(areas=2), tmp_path)
    [error] = in_threads([own], timeout=0.3)
    assert f"no answer from area {silent.area.name} ({address[silent.area.name]}) within 0.3 s" in str(error)


def test_a_neighbour_with_fewer_frames_is_named_at_once(stack, tmp_path):
    (own, other), _ = on_free_ports(stack, small_job(areas=2), tmp_path)
    with (other.folder / "frames.pb").open("wb") as file:
        FramesWriter(file).finish()
    ours, theirs = map(str, in_threads([own, other]))
    assert f"lacks 3 of the 3 frames of area {own.area.name}, the first at 2026-01-01T00:00:00Z" in ours
    assert f"has 3 frames, and that of area {other.area.name} only 0" in theirs


def test_bundles_with_recordings_of_other_times_are_refused(stack, tmp_path):
    (own, other), _ = on_free_ports(stack, small_job(areas=2), tmp_path / "first")
    (_, later), _ = on_free_ports(stack, small_job(areas=2, period=0.3), tmp_path / "second")
    (other.folder / "frames.pb").write_bytes((later.folder / "frames.pb").read_bytes())
    errors = in_threads([own, other])
    assert all(isinstance(error, InputError) for error in errors)
    assert f"lacks 2 of the 3 frames of area {own.area.name}, the first at 2026-01-01T00:00:00.100000Z" in str(
        errors[0]
    )


def test_bundles_whose_tie_line_differs_are_refused(stack, tmp_path):
    (own, other), _ = on_free_ports(stack, small_job(areas=2), tmp_path)
    tie = next(iter(other.area.group.places.ties.values()))
    impedance = other.area.grid.branches.impedance
    was, impedance[tie] = impedance[tie], 1.001 * impedance[tie]
    for error in in_threads([own, other]):
        assert isinstance(error, InputError)
        assert all(part in str(error) for part in ("the impedance of branch", f"{was:.8g}", f"{impedance[tie]:.8g}"))


@pytest.mark.parametrize("fault", ["Ctrl-C", "a killed node"])
def test_an_estimate_that_is_cut_short_leaves_no_process_and_no_result(stack, tmp_path, fault):
    grid, measurements, _ = case_files("ieee14-ring")
    arguments = command("estimate", grid, measurements, "--areas=2", "--out", tmp_path / "out")
    process = started(stack, arguments, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))

    def running_nodes():
        found = nodes_of(process)
        return found if len(found) == 2 else []

    nodes = eventually(running_nodes, 400)
    if fault == "Ctrl-C":
        process.send_signal(signal.SIGINT)
    else:
        nodes[1].kill()
    errors = process.communicate(timeout=120)[1]
    assert "Traceback" not in errors
    assert process.returncode == (130 if fault == "Ctrl-C" else 1)
    assert fault == "Ctrl-C" or "was lost: it was ended by signal 9" in errors
    assert not any(node.is_running() for node in nodes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("live", [False, True])
def test_a_node_is_ended_even_if_ctrl_c_comes_just_as_it_starts(stack, tmp_path, monkeypatch, live):
    begun, real = [], launching.NodeProcess

    def interrupted(*arguments, **options):
        begun.append(real(*arguments, **options))
        stack.callback(begun[-1].kill)
        signal.raise_signal(signal.SIGINT)
        return begun[-1]

    bundles = split_live(small_job(areas=2), tmp_path)
    stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    monkeypatch.setattr(launching, "NodeProcess", interrupted)
    with pytest.raises(KeyboardInterrupt):
        stack.enter_context(LiveNodes(bundles)) if live else next(run_processes(bundles))
    assert [process.poll() is None for process in begun] == [False]
