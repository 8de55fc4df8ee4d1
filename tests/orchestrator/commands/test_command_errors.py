"""A mistake gives one clear message and the documented exit status, and leaves earlier results alone."""

import csv
import io

import pytest

from support.cases import case_files
from support.commands import tieline_cli
from tieline import InputError
from tieline.estimators.registry import find_algorithm

GRID, MEASUREMENTS, AREAS = case_files("textbook-3")
GOOD = MEASUREMENTS.read_text()


@pytest.mark.parametrize(
    ("table", "options", "status", "words"),
    [
        (None, [], 2, ["scada.csv", "no such file"]),
        (GOOD + "m9,vm,17,,1.0,0.004\n", [], 2, ["scada.csv, line 10", "17"]),
        (GOOD + "m9,vm,1,,1.0,-0.004\n", [], 2, ["scada.csv, line 10", "negative"]),
        (GOOD, ["--set", "max_iterations=1"], 1, ["Not converged after 1 iterations"]),
        (GOOD, ["--set", "max_iterations=1", "--areas", AREAS], 1, ["Not converged after 1 iterations"]),
        ("type,bus,value,std\np,2,-50,1\n", [], 1, ["determine no bus"]),
    ],
    ids=["missing file", "unknown bus", "negative std", "not converged", "nodes not converged", "unobservable"],
)
def test_mistake(tmp_path, table, options, status, words):
    path, out = tmp_path / "scada.csv", tmp_path / "results"
    out.mkdir()
    (out / "state.csv").write_text("earlier")
    if table is not None:
        path.write_text(table)
    done = tieline_cli("estimate", GRID, path, *options, "--out", out, status=status)

    assert done.stderr.count("error:") == 1
    assert all(word in done.stderr for word in words), done.stderr
    assert {file.name: file.read_text() for file in out.iterdir()} == {"state.csv": "earlier"}
    assert {file.name for file in tmp_path.iterdir()} <= {"scada.csv", "results"}


def test_without_out_only_the_state_goes_to_standard_output():
    rows = list(csv.DictReader(io.StringIO(tieline_cli("estimate", GRID, MEASUREMENTS).stdout)))
    assert [round(float(row["va_deg"]), 4) for row in rows] == [0, -1.2475, -2.7457]


def test_unknown_and_wrong_settings_are_named():
    with pytest.raises(InputError, match=r"no setting tolerence. Its settings are .*tolerance"):
        find_algorithm("wls").settings({"tolerence": 1})
    with pytest.raises(InputError, match=r"prior=zone: .*'area' or 'bus'"):
        find_algorithm("map").settings({"prior": "zone"})
    with pytest.raises(InputError, match=r"no algorithm 'kalman'. Choose from wls"):
        find_algorithm("kalman")
