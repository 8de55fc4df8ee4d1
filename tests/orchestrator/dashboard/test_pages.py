"""Both pages in a real browser, without node processes."""

from dataclasses import replace
from urllib.parse import urlsplit

import pytest

from support.cases import CASES, column, load_case, read_rows, without_voltage_limits
from support.published import Publisher
from tieline.arrays import objects
from tieline.measurements.meters import Measurements
from tieline_orchestrator.dashboard.bus_table import TableFile
from tieline_orchestrator.dashboard.report import write_report
from tieline_orchestrator.dashboard.server import serving
from tieline_orchestrator.job import make_job

pytestmark = pytest.mark.browser


def test_the_report_draws_every_view_from_its_one_file(tab, results_of):
    folder = results_of("ieee118-stream")
    write_report(folder, folder / "report.html", TableFile(CASES / "ieee118-stream" / "truth.csv"))
    page = tab.open((folder / "report.html").as_uri())
    assert page.locator("#profile .point").count() == 2 * 118
    assert page.locator("#profile .errorbar").count() == 118
    assert page.locator("#meters tbody tr").count() == 200
    assert "Rounds" not in page.inner_text("body")
    page.click("[data-show=estimator]")
    page.wait_for_selector("#errors .point")
    assert page.locator("#errors .point").count() == 118
    assert page.locator("#residuals .bars .point").count() == 21
    assert page.locator("#tree line").count() == page.locator("#exchanges tbody tr").count() == 5
    page.click("[data-show=grid]")
    page.fill("#find", "69")
    page.press("#find", "Enter")
    page.click("[data-quantity=va_deg]")
    page.wait_for_selector("#history :text('Angle (degrees)')")
    rows = [row for row in read_rows(folder / "state.csv") if row["bus"] == "69"]
    assert page.evaluate("byId('history').data[1].y")[:-1] == pytest.approx(column(rows, "va_deg"), abs=1e-6)
    band = page.evaluate("byId('history').data[0].y")[: len(rows)]
    assert band == pytest.approx(column(rows, "va_deg") + 1.96 * column(rows, "va_std_deg"), abs=1e-5)
    assert (tab.errors, tab.requests) == ([], [(folder / "report.html").as_uri()])


def test_names_are_shown_as_text(tab, results_of):
    grid, measurements, _ = load_case("ieee14-ring")
    labels = objects([f"<i>{label}</i>" for label in grid.buses.labels])
    grid = replace(grid, buses=replace(grid.buses, labels=labels))
    ids = objects([f"</script><!--<b id=made>{meter}" for meter in range(len(measurements.meters))])
    areas = {label: "<b>N</b>" if bus < 5 else "S & $x" for bus, label in enumerate(labels)}
    renamed = Measurements(replace(measurements.meters, ids=ids), measurements.frames)
    folder = results_of(make_job(grid, renamed, areas, "wls", {}))
    write_report(folder, folder / "report.html")
    page = tab.open((folder / "report.html").as_uri())
    assert page.inner_text("#meters tbody td").startswith("</script><!--<b id=made>")
    assert page.locator("#profile .xtick").first.text_content() == "<i>1</i>"
    assert page.locator("#profile .annotation-text").all_text_contents() == ["<b>N</b>", "S & $x"]
    assert page.locator("#made, i").count() == 0
    assert tab.errors == []


def test_the_dashboard_turns_stale_without_its_server_and_reconnects(tab):
    grid, *others = load_case("ieee14-ring")
    nodes = Publisher(make_job(without_voltage_limits(grid), *others, "wls", {}))
    nodes.publish()
    with serving(nodes.board, "first") as url:
        page = tab.open(url)
        assert page.get_attribute("#verdict", "data-level") == "good"
    page.wait_for_selector("body.stale h1:text('No connection')")
    assert page.evaluate("getComputedStyle(document.querySelector('main')).filter") == "grayscale(1)"
    with serving(nodes.board, "first", port=urlsplit(url).port):
        page.wait_for_selector("body:not(.stale) #verdict[data-level=good]")
    other = Publisher(make_job(*load_case("ieee118-tree"), "wls", {}))
    other.publish()
    with serving(other.board, "second", port=urlsplit(url).port):
        page.wait_for_selector("#detail:text('118 of 118 buses')")
    assert all("net::ERR_" in error for error in tab.errors)
