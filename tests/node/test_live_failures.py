"""Six live containers of IEEE 118, while some are killed, cut off and restarted.

The nodes play one frame over and over, so every estimate has a known answer.
"""

import time

import numpy as np
import pytest

import tieline
from support.cases import CASES, case_files, phasors, read_rows
from support.commands import tieline_cli
from support.composed import composed
from support.containers import NEEDS_DOCKER
from tieline_node.output.publication import Publication
from tieline_orchestrator.bundles import read_bundles
from tieline_orchestrator.runtimes.subscriber import Subscriber

pytestmark = NEEDS_DOCKER
CASE, AREAS = "ieee118-tree", "123456"
# The areas form a tree, which falls apart into these groups without area 5.
WITHOUT_5 = ("1234", "6")


class Site:
    """The containers, and a subscriber that checks each publication that it sees."""

    def __init__(self, containers, folder):
        self.containers, self._folder, self.seen = containers, folder, []
        self._bundles = {bundle.area.name: bundle for bundle in read_bundles(folder / "bundles")}
        self._grid = tieline.read_grid(case_files(CASE)[0])
        self._answers = {AREAS: phasors(read_rows(CASES / CASE / "expected.csv"))}
        self.largest_gap = 0.0

    def wait_for(self, *groups):
        """Until each area of the groups has published three estimates in a row from its group's readings alone."""
        wanted = {name: group for group in groups for name in group}
        addresses = {name: f"tcp://{self.containers.address(f'area-{name}')}:15602" for name in wanted}
        streak, began = dict.fromkeys(wanted, 0), time.monotonic()
        with Subscriber([self._bundles[name] for name in wanted], addresses) as subscriber:
            while min(streak.values()) < 3:
                assert time.monotonic() < began + 180, f"waited in vain for the groups {groups}: {streak}"
                if publication := subscriber.receive(1):
                    name = publication.area
                    streak[name] = streak[name] + 1 if self._checked(publication) == wanted[name] else 0
        print(f"{groups} after {time.monotonic() - began:.1f} s; largest gap so far {self.largest_gap:.1e} pu")

    def _checked(self, publication):
        """The areas whose readings it claims to hold, if it is the centralized estimate from those."""
        self.seen.append(publication)
        group = "".join(name for name in AREAS if name not in publication.missing + publication.without_readings)
        assert publication.health == ("complete" if group == AREAS else "degraded")
        area, estimate = self._bundles[publication.area].area, publication.report.estimate
        assert estimate.rounds <= publication.round_bound
        buses = [self._grid.bus_index[label] for label in area.grid.buses.labels[: area.own].tolist()]
        vm, va = estimate.state[: area.own].T
        found, expected = vm * np.exp(1j * va), self._answer(group)[buses]
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6, err_msg=f"area {area.name} of {group}")
        self.largest_gap = np.nanmax([self.largest_gap, *np.abs(found - expected)])
        return group

    def _answer(self, group):
        if group not in self._answers:
            _, measurements, areas = case_files(CASE)
            buses = {row["bus"] for row in read_rows(areas) if row["area"] in group}
            header, *lines = measurements.read_text().splitlines()
            kept = [line for line, row in zip(lines, read_rows(measurements), strict=True) if row["bus"] in buses]
            (self._folder / "kept.csv").write_text("\n".join([header, *kept]))
            result = tieline.estimate(self._grid, tieline.read_measurements(self._folder / "kept.csv", self._grid))
            self._answers[group] = result.vm_pu * np.exp(1j * np.radians(result.va_deg))
        return self._answers[group]

    def stored(self, name):
        return self.containers.stored(f"area-{name}")


@pytest.fixture(scope="module")
def site(image, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    grid, measurements, areas = case_files(CASE)
    tieline_cli("split", grid, measurements, "--areas", areas, "--live", "--rate=4", "--out", folder / "bundles")
    tieline_cli("deploy", "compose", folder / "bundles", "--no-collector", "--image", image, "--out", folder / "site")
    with composed(folder / "site" / "compose.yaml") as containers:
        yield Site(containers, folder)


def test_the_others_go_on_without_a_killed_container_and_take_it_back(site):
    site.wait_for(AREAS)
    assert site.containers.stop("area-5", "SIGKILL") == 137
    site.wait_for(*WITHOUT_5)
    site.containers.start("area-5")
    site.wait_for(AREAS)


def test_a_container_that_was_cut_off_rejoins_at_a_new_address(site):
    site.wait_for(AREAS)
    before, process = site.containers.address("area-5"), site.containers.process("area-5")
    site.containers.cut_off("area-5")
    site.wait_for(*WITHOUT_5)
    alone = Publication.decoded(max(site.stored("5").items())[1])
    assert (alone.health, sorted(alone.missing)) == ("degraded", list("12346"))
    site.containers.reconnect_elsewhere("area-5")
    assert site.containers.address("area-5") != before
    assert site.containers.process("area-5") == process
    site.wait_for(AREAS)


def test_a_rolling_restart_loses_no_stored_estimate(site):
    site.wait_for(AREAS)
    before = {}
    for name in AREAS:
        before[name] = site.stored(name)
        assert site.containers.stop(f"area-{name}") == 0
        site.containers.start(f"area-{name}")
    site.wait_for(AREAS)
    after = {name: site.stored(name) for name in AREAS}
    for name in AREAS:
        assert before[name].items() < after[name].items()
        assert sorted(after[name]) == list(range(1, len(after[name]) + 1))
    assert all(Publication.decoded(after[one.area][one.sequence]).encoded() == one.encoded() for one in site.seen)
    print(f"{sum(map(len, before.values()))} stored and {len(site.seen)} published estimates are all there")
