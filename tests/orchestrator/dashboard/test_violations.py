"""A grid in trouble, on both pages."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from pypower.api import case30, ppoption, runpf

from support.published import Publisher
from support.random_grids import meters_at
from tieline import InputError, read_grid
from tieline.measurements.meters import Frame, Measurements
from tieline_orchestrator.dashboard import result_folder, timeline
from tieline_orchestrator.dashboard.report import report_data, write_report
from tieline_orchestrator.dashboard.server import serving
from tieline_orchestrator.job import make_job


def solved(factor):
    case = case30()
    case["bus"][:, 2:4] *= factor
    case["gen"][:, 1] *= factor
    return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]


def loading(case):
    branch = case["branch"]
    return 100 * np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T)) / branch[:, 5]


def job_at(*factors):
    """PYPOWER's power flows, read by a PMU at each bus and a second voltmeter."""
    grid = read_grid("case30")
    meters, frames = meters_at(grid, [(part, bus, -1) for bus in range(30) for part in (0, 1, 0)]), []
    for minute, factor in enumerate(factors):
        vm, va = solved(factor)["bus"][:, 7:9].T
        values = np.column_stack([vm, np.radians(va), vm]).ravel()
        frames.append(Frame(values, np.full(90, 1e-5), datetime(2026, 1, 1, 0, minute, tzinfo=UTC)))
    return make_job(grid, Measurements(meters, frames), "grid", "wls", {})


def test_both_pages_lead_with_the_same_violations(results_of):
    case, nodes = solved(1.8), Publisher(job_at(1.8))
    over, low = np.flatnonzero(loading(case) > 100), np.flatnonzero(case["bus"][:, 7] < 0.95)
    for state in (nodes.publish(), report_data(results_of(nodes.job))["state"]):
        assert state["verdict"]["level"] == "alarm"
        assert state["verdict"]["title"] == f"{len(over)} overloads and {len(low)} undervoltages"
        assert "sound" not in json.dumps(state)
        assert [one["branch"] for one in state["violations"][: len(over)]] == sorted(
            over, key=lambda at: -loading(case)[at]
        )
        assert sorted(one["bus"] for one in state["violations"][len(over) :]) == low.tolist()
        assert state["loading_percent"] == pytest.approx(loading(case), abs=0.01)
    calm = nodes.solve(job_at(0.7).frames[0])
    state = nodes.publish(calm, after=4)
    assert state["verdict"]["title"] == "No limit is exceeded, and all areas report a complete estimate"
    assert [one["age_s"] for one in state["passed_violations"]] == [4] * (len(over) + len(low))
    assert nodes.publish(calm, after=7)["passed_violations"] == []


def test_a_violation_within_the_error_bar_is_a_warning(results_of):
    job = job_at(0.7)
    limits = np.where(np.arange(30) == 7, job.frames[0].values[21] + 1e-5, np.nan)
    grid = replace(job.grid, buses=replace(job.grid.buses, vm_min=limits))
    data = report_data(results_of(make_job(grid, Measurements(job.meters, job.frames), 1, "wls", {})))
    verdict = data["state"]["verdict"]
    assert (verdict["level"], verdict["title"]) == ("warning", "1 undervoltage, within the error bar")
    assert data["grid"]["buses"]["vm_min_pu"] == [None] * 7 + [round(limits[7], 6)] + [None] * 22
    assert data["grid"]["buses"]["vm_max_pu"] == case30()["bus"][:, 11].tolist()


def test_thinning_cannot_hide_a_brief_overload(results_of, monkeypatch):
    monkeypatch.setattr(result_folder, "_HISTORY_ROWS", 3 * 30)
    monkeypatch.setattr(timeline, "_MOST_POINTS", 4)
    data = report_data(results_of(job_at(*[0.7] * 5, 1.8, *[0.7] * 6)))
    assert data["state"]["verdict"]["title"] == "Limits were exceeded earlier"
    expected = [loading(solved(factor)).max() for factor in (0.7, 1.8, 0.7, 0.7)]
    assert data["timeline"]["highest_loading_percent"] == pytest.approx(expected, abs=1e-3)
    assert [one["time"] for one in data["moments"] if one["violations"]] == ["2026-01-01T00:05:00Z"]


def test_violations_of_another_grid_are_refused(results_of):
    path = results_of(job_at(1.8)) / "violations.csv"
    path.write_text(path.read_text().replace("overload,10,", "overload,99,"))
    with pytest.raises(InputError, match=r"violations\.csv, line 2: this is no violation"):
        report_data(path.parent)


def find_the_overload(page):
    """Branch 10, from bus 6 to bus 8."""
    share = f"{loading(solved(1.8))[9]:.0f}%"
    assert share in page.inner_text("#violations tbody tr")
    x, y, red, green, blue = page.evaluate("""() => {
        const { view } = byId("map").gridMap, [x, y] = [view.x, view.y].map((at) => 0.8 * at[5] + 0.2 * at[7]);
        return [x, y, ...byId("map").children[1].getContext("2d").getImageData(x, y, 1, 1).data.slice(0, 3)];
    }""")
    assert red > 3 * max(green, blue, 50)
    page.hover("#map", position={"x": x, "y": y})
    assert page.inner_text("#tip").startswith(f"Branch 10 (6 – 8): {share} of its rating")  # noqa: RUF001
    page.locator("#branches").scroll_into_view_if_needed()
    page.wait_for_selector(
        f"#branches tbody tr:first-child[data-branch='9']:has-text('{share}'):has-text('overloaded')"
    )

    def rows():
        return [int(cell) for cell in page.locator("#branches tbody td:first-child").all_inner_texts()]

    page.fill("#branches-search", "overl")
    over = np.flatnonzero(loading(solved(1.8)) > 100) + 1
    assert sorted(rows()) == over.tolist()
    page.click("#branches th:has-text('Branch')")
    assert rows() == over.tolist()
    page.click("#branches th:has-text('Branch')")
    assert rows() == over.tolist()[::-1]
    page.fill("#meters-search", "angle 29")
    page.wait_for_selector("#meters-note:text('of 90')")
    assert page.locator("#meters tbody td:nth-child(2)").all_inner_texts()[0].startswith("voltage angle at")


@pytest.mark.browser
def test_an_overloaded_line_is_on_the_live_map_and_in_the_table(tab):
    nodes = Publisher(job_at(1.8))
    nodes.publish()
    with serving(nodes.board, "case30") as url:
        find_the_overload(tab.open(url))
        assert tab.errors == []


@pytest.mark.browser
def test_a_report_shows_it_and_the_timeline_leads_to_other_frames(tab, results_of):
    folder = results_of(job_at(1.8, 0.7, 1.8))
    write_report(folder, folder / "report.html")
    page = tab.open((folder / "report.html").as_uri())
    find_the_overload(page)
    page.locator("#timeline .nsewdrag").first.click()
    page.wait_for_selector("h1:text('No limit is exceeded in this frame')")
    assert "00:01:00" in page.inner_text("#clock")
    page.click("#to-last")
    page.wait_for_selector("#verdict[data-level=alarm]")
    assert tab.errors == []
