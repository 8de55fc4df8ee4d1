"""One bad frame shows wherever estimates go: replay, publication, log, metrics, export, summary and report."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest

from support.running import publication_of, small_job, split_live, store_of
from tieline.analysis.findings import MISFIT
from tieline.estimates import Fit
from tieline.runs import InlineRun
from tieline_node.group.replay import replay
from tieline_node.group.session import Estimated
from tieline_node.health.metrics import NodeHealth
from tieline_node.output.fit_log import FitLog
from tieline_node.output.publication import Publication
from tieline_node.output.publisher import Output
from tieline_node.sockets import Sockets
from tieline_node.wire import publication_pb2
from tieline_orchestrator.dashboard.report import report_data
from tieline_orchestrator.results.collect import deliver
from tieline_orchestrator.results.stored import export_stores
from tieline_orchestrator.runtimes.choice import reports_of

WHEN = "2026-01-01T00:00:03Z"


def wild_job(areas):
    job = small_job(areas, frames=8, period=1)
    meter = job.plan.areas[0].meters.rows[0]
    job.frames[3].values[meter] += 60 * job.frames[3].stds[meter]
    return job


def run_live(job, bundle, change=lambda estimate: estimate):
    """Pass the first area's estimates through its output, and give the publications and the metrics."""
    health, published = NodeHealth(bundle), []
    with Sockets(None) as sockets, store_of(bundle) as store:
        output = Output(bundle, 1, sockets, store, lambda *what: (health.count(*what), published.append(what[0])))
        with output.writer:
            for reports in InlineRun(job.plan).reports(job.frames):
                output.emit(Estimated(change(reports[0].estimate), bundle.area, (), True, 0, 0, 1), None, 0, 0)
    samples = (sample for metric in health.collect() for sample in metric.samples)
    return published, {(sample.name, *sample.labels.values()): sample.value for sample in samples}


def test_the_terminal_the_summary_and_the_report_name_the_frame(tmp_path, capsys):
    job = wild_job(3)
    deliver(job, reports_of(job, "inline"), "inline", tmp_path, verify=False)
    assert f"warning: The frame at {WHEN} fails" in capsys.readouterr().err
    summary, state = json.loads((tmp_path / "summary.json").read_text()), report_data(tmp_path)["state"]
    assert (summary["verdict"], summary["chi_square_passed"]) == ("misfit", True)
    assert (summary["worst_frame"]["number"], summary["worst_frame"]["time"]) == (4, WHEN)
    assert state["verdict"]["title"] == "Some frames do not fit the model"
    assert WHEN in state["findings"][0]["text"]


def test_a_replay_warns_on_standard_error(tmp_path, capsys):
    [bundle] = split_live(wild_job(1), tmp_path, listen=f"ipc://{tmp_path}/s")
    replay(bundle, 60, None)
    assert f"warning: The frame at {WHEN} fails" in capsys.readouterr().err


@pytest.mark.parametrize("areas", [1, 3])
def test_a_live_node_publishes_logs_counts_and_stores_it(tmp_path, caplog, capsys, areas):
    bundle = split_live(job := wild_job(areas), tmp_path, publish="", stale_seconds=600)[0]
    published, metrics = run_live(job, bundle)
    sent = [publication_pb2.Publication.FromString(one.encoded()) for one in published]
    assert [one.verdict == "misfit" for one in sent] == [number == 3 for number in range(8)]
    assert [list(one.report.estimate.warnings) for one in sent] == [[MISFIT] * (number == 3) for number in range(8)]
    assert [WHEN in text for text in caplog.messages if "chi-square" in text] == [True]
    assert metrics["tieline_verdicts_total", "misfit"] == 1
    assert metrics["tieline_last_misfit_timestamp_seconds",] == published[3].published_at
    export_stores([bundle.folder], tmp_path / "out", None, None)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["verdict"], summary["worst_frame"]["time"]) == ("misfit", WHEN)
    assert capsys.readouterr().err.count("chi-square") == 1


def test_a_flow_on_an_open_branch_is_in_each_publication_once_in_the_log_and_in_the_report(tmp_path, caplog):
    [bundle] = split_live(job := small_job(1), tmp_path, publish="", stale_seconds=600)
    branch = job.meters.branch[np.where(job.meters.branch >= 0, np.abs(job.frames[0].values), 0).argmax()]
    published, _ = run_live(job, bundle, lambda one: replace(one, closed=np.arange(len(one.closed)) != branch))
    [(warning,)] = {one.report.estimate.warnings for one in published}
    assert warning.startswith(f"Branch {branch + 1} from")
    assert caplog.messages.count(warning) == 1
    export_stores([bundle.folder], tmp_path / "out", None, None)
    assert report_data(tmp_path / "out")["state"]["verdict"]["title"] == "An open branch carries a flow"


def test_the_log_has_a_line_a_minute_at_most_and_misses_no_minute(caplog):
    caplog.set_level(logging.INFO)
    log, blank, lines = FitLog(), publication_of(small_job(1)), {}
    for second in range(400):
        objective = 1e3 + second if second in (5, 20, 30) else 25 + second / 1e3 if second > 250 else 9 + second % 2
        estimate = replace(blank.report.estimate, group_fit=Fit(objective, 10))
        log.add(replace(blank, report=replace(blank.report, estimate=estimate), published_at=second))
        if caplog.messages:
            [lines[second]] = caplog.messages
        caplog.clear()
    assert list(lines) == [5, 65, 125, 305, 365]
    assert ("1005" in lines[5], "1030" in lines[65], "again" in lines[125]) == (True, True, True)
    assert lines[305].startswith("55 of 60 frames fail")


def test_an_implausible_voltage_is_published_logged_counted_exported_and_reported(
    tmp_path, caplog, capsys, monkeypatch
):
    monkeypatch.setattr(Publication, "is_stale", lambda *_: False)
    job = small_job(1)
    for frame in job.frames:
        frame.values[:] *= np.array([3, 1, 9, 9, 3, 1])[job.meters.types]
        frame.stds[:] *= np.array([3, 1, 9, 9, 3, 1])[job.meters.types]
    [bundle] = split_live(job, tmp_path, publish="", stale_seconds=600, listen=f"ipc://{tmp_path}/s")
    replay(bundle, 60, None)
    printed = capsys.readouterr()
    assert printed.out.count("implausible") >= len(job.grid.buses)
    assert "is outside 0.5 to 1.5 pu" in printed.err
    published, metrics = run_live(job, bundle)
    [(warning,)] = {one.report.estimate.warnings for one in published}
    assert caplog.messages.count(warning) == 1
    assert metrics["tieline_buses_without_estimate",] == len(job.grid.buses)
    export_stores([bundle.folder], tmp_path / "out", None, None)
    assert ",ok" not in (tmp_path / "out" / "state.csv").read_text()
    assert "implausible" in report_data(tmp_path / "out")["state"]["verdict"]["title"]
