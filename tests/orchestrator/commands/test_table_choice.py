"""--format and --tables."""

import io
import json

import pandas as pd
import pytest
from typer.testing import CliRunner

from tieline.errors import InputError
from tieline.formats.results import folder
from tieline.formats.tables import parquet_output
from tieline_orchestrator.cli import app
from tieline_orchestrator.dashboard.report import report_data


def run(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def estimate(tmp_path_factory):
    inputs = tmp_path_factory.mktemp("inputs")
    run("simulate", "case14", "--frames=5", "--bad-meter=m1@2", "--out", inputs)
    return "estimate", "case14", inputs / "measurements.csv", "--areas=2", "--runtime=inline", "--bad-data"


def test_parquet_has_the_cells_of_csv_and_gives_the_same_report(estimate, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_output, "_ROWS_AT_ONCE", 30)
    run(*estimate, "--out", tmp_path / "csv")
    run(*estimate, "--out", tmp_path / "parquet", "--format=parquet")
    files = json.loads((tmp_path / "parquet" / "summary.json").read_text())["tables"]
    assert sorted(files) == sorted(path.stem for path in (tmp_path / "csv").glob("*.csv"))
    for name, file in files.items():
        typed = pd.read_parquet(tmp_path / "parquet" / file)
        assert str(typed["time"].dt.tz) == "UTC"
        spelled = pd.read_csv(tmp_path / "csv" / f"{name}.csv", parse_dates=["time"])
        again = pd.read_csv(io.StringIO(typed.to_csv(index=False)), parse_dates=["time"])
        pd.testing.assert_frame_equal(again, spelled, check_dtype=False, rtol=1e-11, atol=0)
    assert pd.read_parquet(tmp_path / "parquet" / "state.parquet")["bus"].dtype == "int64"
    one, other = (report_data(tmp_path / name)["state"] for name in ("csv", "parquet"))
    assert one["verdict"] == other["verdict"]


def test_writing_behind_changes_nothing_and_hides_no_error(estimate, tmp_path, monkeypatch):
    run(*estimate, "--out", tmp_path / "plain")
    monkeypatch.setattr(folder, "_WRITTEN_BEHIND", 0)
    run(*estimate, "--out", tmp_path / "behind")
    for path in (tmp_path / "plain").glob("*.csv"):
        assert (tmp_path / "behind" / path.name).read_bytes() == path.read_bytes()

    def fail_at_the_last_frame(_subject, frame):
        if frame.frame.time.second == 4:
            raise OSError("No space left")
        return {"bus": [1]}

    monkeypatch.setitem(folder.TABLES, "state", fail_at_the_last_frame)
    with pytest.raises(OSError, match="No space left"):
        run(*estimate, "--out", tmp_path / "failed")
    assert not (tmp_path / "failed").exists()


def test_only_the_named_tables_are_written_and_older_ones_are_not_reported(estimate, tmp_path):
    run(*estimate, "--out", tmp_path / "few", "--tables=state, flows")
    assert sorted(path.name for path in (tmp_path / "few").iterdir()) == ["flows.csv", "state.csv", "summary.json"]
    assert run(*estimate, "--tables=flows").stdout == (tmp_path / "few" / "flows.csv").read_text()
    run(*estimate, "--out", tmp_path / "few")
    run(*estimate, "--out", tmp_path / "few", "--tables=state")
    with pytest.raises(InputError, match="needs the table flows, which --tables left out"):
        report_data(tmp_path / "few")


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--tables=flow", "no table 'flow'. There are state, flows"),
        ("--tables=state,flows", "--out"),
        ("--format=parquet", "--out"),
    ],
)
def test_a_choice_that_cannot_be_met_is_refused(estimate, option, cause):
    with pytest.raises(InputError, match=cause):
        run(*estimate, option)
