"""`tieline watch` and `tieline demo --live` in a real browser, with real nodes."""

import re
import shutil
import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

import pytest

from support.cases import public_grid, without_voltage_limits
from support.commands import command
from support.running import nodes_of
from tieline_orchestrator.demo.live import live_system
from tieline_orchestrator.simulation.live import LiveGrid
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.serving import Serving

pytestmark = pytest.mark.browser
# Three areas in a ring, so that any two go on together.
AREAS = dict(zip(range(1, 15), "NNNNNWEEEEWWWE", strict=True))


@contextmanager
def started(*arguments):
    """A command that prints its page's address, and must end well on SIGTERM."""
    with subprocess.Popen(command(*arguments, "--port", 0), stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.terminate()
            status = process.wait(120)
    assert status == 0


@pytest.fixture(scope="module")
def system(browser, tmp_path_factory):
    grid = without_voltage_limits(public_grid("case14"))
    simulator = LiveGrid(grid, meter_plan(grid, "pmu", range(14)), AREAS, serving=Serving(rate=5))
    with live_system(simulator, {"link_timeout": 3, "stale_seconds": 5}) as (_, nodes, folder):
        public = tmp_path_factory.mktemp("collector") / "bundles"
        shutil.copytree(folder, public, ignore=shutil.ignore_patterns("*.key", "frames.pb"))
        addresses = [f"--node={name}={address}" for name, address in nodes.publish.items()]
        with started("watch", public, "--key", folder / "collector.key", *addresses) as (watcher, url):
            yield simulator, nodes, watcher, url


def wait_for_health(page, **health):
    rows = "".join(f":has([data-area={name}][data-health={word}])" for name, word in health.items())
    page.wait_for_selector(f"#areas{rows}")


@pytest.fixture
def page(tab, system):
    *_, url = system
    page = tab.open(url)
    page.wait_for_selector("#verdict[data-level=good]")
    yield page
    assert tab.errors == []
    assert [address for address in tab.requests if not address.startswith(url)] == []


def test_the_page_fills_from_live_nodes(page, system):
    wait_for_health(page, N="complete", E="complete", W="complete")
    page.fill("#find", "8")
    page.press("#find", "Enter")
    page.wait_for_selector("#bus-card:has(#bus-name:text('Bus 8')):has(.js-line):has(.js-fill)")
    value, band = map(float, re.match(r"(\S+) ± (\S+) pu", page.inner_text("#bus-value")).groups())
    assert value == pytest.approx(1.09, abs=0.003)  # the generator's set point
    assert 0 < band < 0.002
    painted = """() => {
        const canvas = byId("map").children[1];
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return new Set(new Uint32Array(data.buffer)).size;
    }"""
    assert page.evaluate(painted) > 100
    page.wait_for_selector(f"#clock:not(:text-is('{page.inner_text('#clock')}'))")
    page.click("[data-show=estimator]")
    page.wait_for_selector("#tree:has(line + line)")


def test_a_killed_node_is_lost_and_the_rest_degraded_until_it_restarts(page, system):
    nodes = system[1]
    nodes.kill("E")
    wait_for_health(page, N="degraded", E="lost", W="degraded")
    page.wait_for_selector("h1:text-is('Area E is lost; 2 areas are degraded')")
    page.wait_for_selector("#detail:text('9 of 14 buses')")
    nodes.start("E")
    wait_for_health(page, N="complete", E="complete", W="complete")
    page.wait_for_selector("#verdict[data-level=good]:has(#findings:empty)")


def test_a_gross_error_appears_with_its_meters_name(page, system):
    simulator = system[0]
    name = simulator.plan.meters.ids[6]
    simulator.spoil(name, 30)
    page.wait_for_selector(f"#findings :text('Meter {name} (voltage at bus 4)')")
    page.locator("#meters").scroll_into_view_if_needed()
    page.wait_for_selector(f"#meters tr:has(td:text-is('{name}')):has-text('left out')")
    simulator.spoil(name, 0)
    page.wait_for_selector("#verdict[data-level=good]")


def frames_pass(nodes, count):
    """Each node publishes so many more complete frames."""
    left = dict.fromkeys(nodes.bundles, count)
    with nodes.subscriber() as subscriber:
        while max(left.values()) > 0:
            publication = subscriber.receive(120)
            assert publication is not None
            left[publication.area] -= publication.health == "complete"


def test_a_stuck_browser_or_collector_holds_up_nobody(page, system):
    _, nodes, watcher, url = system
    with ExitStack() as stack:
        for path in ("/static/plotly.min.js", "/api/state") * 4:
            stuck = stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port)))
            stuck.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode() * 5)
        frames_pass(nodes, 10)
        page.wait_for_selector(f"#clock:text('Live'):not(:text-is('{page.inner_text('#clock')}'))")
        watcher.send_signal(signal.SIGSTOP)
        stack.callback(watcher.send_signal, signal.SIGCONT)
        frames_pass(nodes, 10)
        page.wait_for_selector("body.stale")
    page.wait_for_selector("body:not(.stale) #verdict[data-level=good]")


def test_the_live_demo_shows_six_areas_and_leaves_nothing_running(tab):
    with started("demo", "--live") as (process, url):
        page = tab.open(url)
        page.wait_for_selector("#verdict[data-level=good]:has-text('118 of 118 buses in 6 areas')")
        children = nodes_of(process)
        assert len(children) == 6
        assert tab.errors == []
    assert not any(child.is_running() for child in children)
