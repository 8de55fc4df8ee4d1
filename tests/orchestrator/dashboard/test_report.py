import json
from collections import Counter

import numpy as np
import pytest

from support.cases import CASES, column, read_rows
from support.commands import tieline_cli
from tieline.errors import InputError
from tieline_orchestrator import dashboard
from tieline_orchestrator.dashboard import result_folder
from tieline_orchestrator.dashboard.bus_table import TableFile
from tieline_orchestrator.dashboard.report import report_data, write_report


def test_the_command_writes_one_file_with_the_independent_answer(results_of, tmp_path):
    out = tmp_path / "shared" / "page.html"
    tieline_cli("report", results_of("ieee14-ring"), "--out", out)
    assert list(out.parent.iterdir()) == [out]
    data = json.loads(out.read_text(encoding="utf-8").partition('id="data">')[2].partition("</script>")[0])
    expected = read_rows(CASES / "ieee14-ring" / "expected.csv")
    assert data["state"]["buses"]["vm_pu"] == pytest.approx(column(expected, "vm_pu"), abs=2e-6)
    assert data["state"]["verdict"]["level"] == "good"
    assert data["summary"]["max_gap_to_centralized"] < 1e-9


def test_exchanges_add_up_the_tie_lines_where_they_leave_the_sender(results_of):
    folder = results_of("ieee118-tree")
    area, leaving = {row["bus"]: row["area"] for row in read_rows(folder / "state.csv")}, Counter()
    for row in read_rows(folder / "flows.csv"):
        if (one := area[row["from_bus"]]) != (other := area[row["to_bus"]]):
            leaving[one, other] += float(row["p_from_mw"])
            leaving[other, one] += float(row["p_to_mw"])
    data = report_data(folder)
    names = [area["name"] for area in data["grid"]["areas"]]
    shown = {(names[row["from"]], names[row["to"]]): row["p_mw"] for row in data["state"]["exchanges"]}
    assert shown == pytest.approx({pair: power for pair, power in leaving.items() if power > leaving[pair[::-1]]})


def test_dropped_meters_are_named_and_lead_the_worst(results_of):
    folder = results_of("ieee118-bad-data", bad_data=True)
    dropped, state = json.loads((folder / "summary.json").read_text())["bad_data"], report_data(folder)["state"]
    assert state["verdict"]["title"] == f"{len(dropped)} bad meters left out"
    assert {meter["id"] for meter in state["worst_meters"][: len(dropped)]} == set(dropped)
    assert all(name in " ".join(finding["text"] for finding in state["findings"]) for name in dropped)
    used = [row for row in read_rows(folder / "residuals.csv") if row["status"] == "ok" and row["normalized_residual"]]
    assert sum(state["residuals"]["counts"]) == len(used)


def test_gross_errors_that_were_kept_spoil_the_verdict(results_of):
    verdict = report_data(results_of("ieee118-bad-data"))["state"]["verdict"]
    assert (verdict["level"], verdict["title"]) == ("warning", "The readings do not fit the model")


def test_a_degraded_export_is_not_called_sound(results_of):
    path = results_of("ieee14-ring") / "summary.json"
    exported = {"runtime": "live", "health": "degraded", "frames_by_health": {"degraded": 1}}
    path.write_text(json.dumps(json.loads(path.read_text()) | exported))
    assert report_data(path.parent)["state"]["verdict"]["title"] == "The estimate is degraded"


def test_unobservable_buses_are_named_and_empty(results_of):
    state = report_data(results_of("ieee118-dark"))["state"]
    assert state["verdict"]["title"] == "2 buses unobservable"
    assert "buses 111 and 117" in state["findings"][0]["text"]
    assert [bus + 1 for bus, value in enumerate(state["buses"]["vm_pu"]) if value is None] == [111, 117]


def test_a_stream_is_compared_with_the_truth_of_its_last_frame_and_its_history_is_thinned(results_of, monkeypatch):
    folder, truth = results_of("ieee118-stream"), CASES / "ieee118-stream" / "truth.csv"
    monkeypatch.setattr(result_folder, "_HISTORY_ROWS", 4 * 118)
    data, rows = report_data(folder, TableFile(truth)), read_rows(folder / "state.csv")
    errors = column(rows[-118:], "vm_pu") - column(read_rows(truth)[-118:], "vm_pu")
    assert data["truth"]["vm_pu"]["rms"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    times = data["history"]["time"]
    assert (times[0], times[-1]) == (rows[0]["time"], rows[-1]["time"])
    assert 2 < len(times) <= 5 < len(rows) / 118
    wanted = [row for row in rows if row["bus"] == "7" and row["time"] in times]
    assert data["history"]["va_deg"][6] == pytest.approx(column(wanted, "va_deg"), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("summary.json", lambda text: text[:40], "summary.json: Invalid JSON"),
        ("summary.json", lambda _: '{"format_version": 2}', "later release"),
        ("state.csv", lambda text: text[:-30], "state.csv, line 15: the row has no status"),
        ("state.csv", lambda text: text.partition("\n")[0], "no rows"),
        ("flows.csv", lambda text: text.replace("\n1,1,2,", "\n1,1,99,"), "line 2: to_bus '99' is not in"),
        ("residuals.csv", lambda _: "", "residuals.csv: the .* is empty"),
    ],
)
def test_a_damaged_folder_is_named_and_the_old_report_stays(results_of, name, change, message):
    folder = results_of("ieee14-ring")
    (folder / name).write_text(change((folder / name).read_text()))
    (folder / "report.html").write_text("before")
    with pytest.raises(InputError, match=message):
        write_report(folder, folder / "report.html")
    assert (folder / "report.html").read_text() == "before"


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setattr(dashboard, "find_spec", lambda name: None if name == "plotly" else name)
    with pytest.raises(InputError, match=r'need plotly.*pip install "tieline\[dashboard\]"'):
        dashboard.require_extra()
