import http.client
import json
from contextlib import closing
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import pytest

from support.cases import CASES, column, load_case, read_rows
from support.published import Publisher
from tieline.errors import InputError
from tieline_orchestrator.dashboard.report import report_data
from tieline_orchestrator.dashboard.server import serving
from tieline_orchestrator.job import make_job


@pytest.fixture
def nodes():
    return Publisher(make_job(*load_case("ieee118-tree"), "wls", {"bad_data": True}))


def health(state):
    return {area["name"]: area["health"] for area in state["areas"]}


def spoiled(nodes, meter, deviations):
    frame = next(iter(nodes.job.frames))
    return replace(frame, values=frame.values + deviations * frame.stds * (np.arange(len(frame.values)) == meter))


def test_the_areas_make_up_the_independent_answer_and_the_report(nodes, results_of):
    assert nodes.board.state()["verdict"]["level"] == "waiting"
    state, expected = nodes.publish(), read_rows(CASES / "ieee118-tree" / "expected.csv")
    assert state["verdict"]["level"] == "good"
    assert state["buses"]["vm_pu"] == pytest.approx(column(expected, "vm_pu"), abs=2e-6)
    assert state["buses"]["va_deg"] == pytest.approx(column(expected, "va_deg"), abs=1e-4)
    written = report_data(results_of(nodes.job))["state"]
    assert state["ties"]["p_mw"] == pytest.approx(written["ties"]["p_mw"], abs=2e-3)
    assert state["buses"]["va_std_deg"] == pytest.approx(written["buses"]["va_std_deg"], abs=2e-6)
    assert state["residuals"] == written["residuals"]
    assert [row["measures"] for row in state["worst_meters"]] == [row["measures"] for row in written["worst_meters"]]


def test_a_silent_area_is_lost_and_has_no_numbers_until_it_returns(nodes):
    names = nodes.job.partition.names
    nodes.publish()
    state = nodes.publish(after=2.5, but=names[:1], missing=names[:1])
    assert health(state) == dict.fromkeys(names, "degraded") | {names[0]: "lost"}
    assert state["verdict"]["title"] == f"Area {names[0]} is lost; 5 areas are degraded"
    assert [value is None for value in state["buses"]["vm_pu"]] == (nodes.job.partition.of_bus == 0).tolist()
    assert nodes.publish()["verdict"]["level"] == "good"
    assert [value is None for value in nodes.board.history(0)["vm_pu"]] == [False, True, False]
    nodes.now += 2.5
    state = nodes.board.state()
    assert state["verdict"]["title"] == "No estimates are arriving"
    assert set(state["buses"]["vm_pu"]) == set(state["ties"]["p_mw"]) == {None}


def test_an_area_that_only_we_cannot_hear_is_told_apart(nodes):
    name = nodes.job.partition.names[0]
    assert health(nodes.publish(but=[name]))[name] == "waiting"
    assert "Its neighbours still work with it" in nodes.publish(after=11, but=[name])["findings"][0]["text"]


@pytest.mark.parametrize(
    ("changes", "word"), [({"age": 30}, "late"), ({"estimate": {"converged": False}}, "failed")], ids=["late", "failed"]
)
def test_old_or_failed_estimates_show_no_numbers(nodes, changes, word):
    state = nodes.publish(**changes)
    assert (set(health(state).values()), state["verdict"]["level"]) == ({word}, "alarm")
    assert set(state["buses"]["vm_pu"]) == {None}


def test_the_map_shows_one_frame_while_the_next_is_still_arriving(nodes):
    first = nodes.publish()
    state = nodes.publish(after=0.02, but=nodes.job.partition.names[:1])
    assert {area["time"] for area in state["areas"]} == {first["time"]}


def test_a_single_bad_frame_stays_long_enough_to_read(nodes):
    nodes.publish(nodes.solve(spoiled(nodes, 200, 40)))
    state = nodes.publish(after=5)
    assert [meter["id"] for meter in state["bad_meters"]] == [nodes.job.meters.ids[200]]
    assert state["findings"][0]["text"].endswith("It was left out 5 s ago.")
    assert nodes.publish(after=6)["verdict"]["level"] == "good"


def test_a_marginal_drop_is_an_alarm_only_when_it_repeats(nodes):
    frame = next(iter(nodes.job.frames))
    fitted = np.zeros(len(frame.values))
    for area, report in zip(nodes.job.plan.areas, nodes.reports, strict=True):
        fitted[area.meters.rows] = report.estimate.fitted
    reports = nodes.solve(spoiled(nodes, 0, 5 - (frame.values[0] - fitted[0]) / frame.stds[0]))
    assert [len(nodes.publish(reports)["bad_meters"]) for _ in range(3)] == [0, 0, 1]


def test_a_gross_error_that_is_kept_is_still_named():
    nodes = Publisher(make_job(*load_case("ieee118-tree"), "wls", {}))
    state = nodes.publish(nodes.solve(spoiled(nodes, 200, 40)))
    assert state["verdict"]["title"] == "The readings do not fit the model"
    assert f"Meter {nodes.job.meters.ids[200]} (" in state["findings"][0]["text"]


def test_frames_that_were_not_assessed_borrow_only_fresh_deviations(nodes):
    plain = {"assessed": False, "estimate": {"state_std": None, "normalized_residual": None}}
    first = nodes.publish()
    assert nodes.publish(**plain)["buses"]["vm_std_pu"] == first["buses"]["vm_std_pu"]
    assert set(nodes.publish(after=3, **plain)["buses"]["vm_std_pu"]) == {None}


def test_the_routes_are_read_only_and_answer_only_to_loopback_names(nodes):
    state = nodes.publish()
    with serving(nodes.board, "<b>") as url:

        def ask(path, method="GET", **headers):
            with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
                connection.request(method, path, headers=headers)
                response = connection.getresponse()
                return response.status, response.read().decode()

        assert ask("/healthz") == (200, "ok\n")
        metrics = ask("/metrics")[1].splitlines()
        assert 'tieline_collector_area_fresh{area="1"} 1.0' in metrics
        assert 'tieline_collector_verdict{level="alarm"} 0.0' in metrics
        assert "<title>&lt;b&gt;" in ask("/")[1]
        assert json.loads(ask("/api/state")[1])["buses"] == state["buses"]
        assert json.loads(ask("/api/history?bus=7")[1])["vm_pu"] == pytest.approx([state["buses"]["vm_pu"][6]])
        assert ask("/api/history?bus=700")[0] == ask("/static/page.py")[0] == 404
        assert ask("/api/state", "POST")[0] == 405
        assert ask("/api/state", Host="elsewhere.invalid")[0] == 400
        with pytest.raises(InputError, match="Choose another --host or --port"):
            serving(nodes.board, "", port=urlsplit(url).port).__enter__()


def test_a_single_bad_frame_stays_listed_for_a_while():
    nodes = Publisher(make_job(*load_case("ieee118-tree"), "wls", {}))
    when = nodes.publish(nodes.solve(spoiled(nodes, 200, 40)))["time"]
    assert when in nodes.publish(after=5)["findings"][0]["text"]
    assert nodes.publish(after=6)["verdict"]["level"] == "good"
