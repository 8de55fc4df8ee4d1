"""The folders in tests/cases, whose answers come from independent estimators and published examples."""

import json

import numpy as np
import pytest

import tieline
from support.cases import CASES, case_files, column, load_case, phasors, read_rows
from support.commands import tieline_cli

RUNS = [
    pytest.param(path.parent.name, run, id=f"{path.parent.name} {' '.join(run['args'])}")
    for path in sorted(CASES.glob("*/case.json"))
    for run in json.loads(path.read_text())["runs"]
]


def keywords(case, arguments):
    words = iter(arguments)
    for word in words:
        if word == "--bad-data":
            yield "bad_data", True
        elif word == "--set":
            yield next(words).split("=")
        else:
            value = next(words)
            yield word[2:], CASES / case / value if value.endswith(".csv") else value


@pytest.mark.parametrize(("case", "run"), RUNS)
def test_inline_run_gives_the_expected_answer(case, run):
    grid, measurements, _ = load_case(case)
    result, expected = (
        tieline.estimate(grid, measurements, **dict(keywords(case, run["args"]))),
        read_rows(CASES / case / run["expected"]),
    )

    def all_frames(name):
        return np.concatenate([getattr(frame, name) for frame in result.frames])

    np.testing.assert_allclose(
        all_frames("vm_pu") * np.exp(1j * np.radians(all_frames("va_deg"))), phasors(expected), rtol=0, atol=1e-7
    )
    for name in expected[0].keys() & {"vm_std_pu", "va_std_deg"}:
        np.testing.assert_allclose(all_frames(name), column(expected, name), rtol=1e-4, atol=1e-10)
    for name, value in run.get("summary", {}).items():
        assert getattr(result, name) == (pytest.approx(value, rel=1e-4) if isinstance(value, float) else value)


def test_six_processes_write_every_result_file(tmp_path):
    grid, measurements, areas = case_files("ieee118-bad-data")
    done = tieline_cli("estimate", grid, measurements, "--areas", areas, "--bad-data", "--verify", "--out", tmp_path)

    summary, expected = (
        json.loads((tmp_path / "summary.json").read_text()),
        read_rows(CASES / "ieee118-bad-data/expected.csv"),
    )
    assert np.abs(phasors(read_rows(tmp_path / "state.csv")) - phasors(expected)).max() < 1e-7
    assert (summary["runtime"], summary["areas"], summary["rounds"], summary["round_bound"]) == ("process", 6, 4, 4)
    assert [area["rounds"] for area in summary["per_area"]] == [4, 3, 2, 3, 3, 4]
    assert summary["bad_data"] == ["m307", "m55", "m1062"]
    assert summary["max_gap_to_centralized"] < 1e-10
    assert summary["chi_square_passed"]
    assert "Dropped as bad data: m307, m55 and m1062" in done.stderr
    assert done.stdout == ""

    residuals, flows = read_rows(tmp_path / "residuals.csv"), read_rows(tmp_path / "flows.csv")
    used = [row for row in residuals if row["status"] != "bad"]
    assert len(used) == len(residuals) - 3
    squares = ((column(used, "value") - column(used, "estimate")) / column(used, "std")) ** 2
    assert squares.sum() == pytest.approx(888.25801, rel=1e-6)
    for row in (row for row in residuals if row["type"] == "p" and row["branch"]):
        flow = flows[int(row["branch"]) - 1]
        assert float(row["estimate"]) == pytest.approx(
            float(flow["p_from_mw" if flow["from_bus"] == row["bus"] else "p_to_mw"]), abs=1e-7
        )
