"""A wrong model from the simulator to the result files, the report and the live page."""

import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from support.cases import read_rows
from support.running import publication_of
from tieline.errors import InputError
from tieline_orchestrator.cli import app
from tieline_orchestrator.dashboard.board import Board
from tieline_orchestrator.dashboard.report import report_data
from tieline_orchestrator.job import load_job

COLUMNS = "area,kind,element,given,estimated,std,score,action,also_possible,quantity,unit"


def run(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def test_findings_reach_the_files_and_both_pages(tmp_path):
    run("simulate", "case14", "--frames=3", "--mistake=tap:10:4@1", "--bad-meter=m1@2", "--out", tmp_path)
    inputs = "case14", tmp_path / "measurements.csv"
    said = run("estimate", *inputs, "--areas=3", "--runtime=inline", "--bad-data", "--out", tmp_path / "out").stderr
    assert "the ratio of branch 10 from bus 5 to 6 is 0.9" in said
    assert (tmp_path / "out" / "findings.csv").read_text().startswith(f"time,{COLUMNS}\n")
    rows = read_rows(tmp_path / "out" / "findings.csv")
    found = [(row["time"][-2], row["kind"], row["element"], row["action"]) for row in rows]
    assert found == [("1", "tap", "10", "corrected"), ("2", "tap", "10", "corrected"), ("2", "meter", "m1", "dropped")]
    assert abs(float(rows[0]["estimated"]) - 0.932 * 1.04) < 3 * float(rows[0]["std"])
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["bad_data"] == ["m1"]
    assert all(row["p_from_mw"] for row in read_rows(tmp_path / "out" / "flows.csv"))
    state = report_data(tmp_path / "out")["state"]
    assert [(one["bus"], one["branch"]) for one in state["findings"] if "ratio" in one["text"]] == [(4, 9)]
    assert "he model does not match the grid" in state["verdict"]["title"]

    job = load_job(*inputs, "1", "wls", None, bad_data=True)
    publication = publication_of(replace(job, frames=list(job.frames)[1:]))
    taken = publication.report.estimate.frame.time.timestamp()
    board = Board(job.plan.areas, wall=lambda: taken)
    board.add(replace(publication, published_at=taken))
    assert [(one["bus"], "ratio of branch 10" in one["text"]) for one in board.state()["findings"]] == [(4, True)]


def test_a_clean_run_has_an_empty_table_and_only_with_bad_data(tmp_path):
    run("simulate", "case14", "--noise=0", "--out", tmp_path)
    for out, options in (("with", ["--bad-data"]), ("without", [])):
        run("estimate", "case14", tmp_path / "measurements.csv", *options, "--out", tmp_path / out)
    assert (tmp_path / "with" / "findings.csv").read_text() == f"{COLUMNS}\n"
    assert not (tmp_path / "without" / "findings.csv").exists()


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("breaker:1", "the forms are switch:BRANCH"),
        ("tap:10", "write it as tap:BRANCH:PERCENT"),
        ("tap:99:3", "'99' is not the row or the name of one branch"),
        ("bus-split:4:1,2", "not all of those branches end at a bus 4"),
        ("angle-offset:1:1", "no angle is read at a bus 1"),
        ("bias:nobody:1", "nobody"),
        ("switch:1@5", "the frames are 0 to 0"),
    ],
)
def test_a_mistake_that_makes_no_sense_is_refused(tmp_path, mistake, cause):
    with pytest.raises(InputError, match=cause):
        run("simulate", "case14", "--mistake", mistake, "--out", tmp_path)
