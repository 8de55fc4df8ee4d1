"""Operators in containers. Each mounts only its own files, makes its own key, and is handed its neighbours' cards."""

import csv
import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import datetime

import numpy as np
import pytest
from testcontainers.core.container import DockerContainer
from testcontainers.core.network import Network

import tieline
from support import textbook
from support.cases import phasors
from support.containers import DUMP_STORE, NEEDS_DOCKER, dumped, wait_until
from support.operators import gap_to, shuffled
from support.random_grids import full_rows, meters_at, readings
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements
from tieline_node.output.publication import Publication
from tieline_orchestrator.simulation.companies import cut_into_companies
from tieline_orchestrator.simulation.company_files import write_company_folders
from tieline_orchestrator.simulation.scenario import Sample

pytestmark = NEEDS_DOCKER
NAMES = {"n": "north", "e": "east", "w": "west", "s": "south"}


class Site:
    """IEEE 14 as companies, and a network that leads nowhere else."""

    def __init__(self, stack, image, folder, areas):
        self._stack, self._image, self.folder, self.containers = stack, image, folder, {}
        self.grid = grid = tieline.read_grid("case14")
        grid.buses.base_kv[:] = 110
        self.meters, self.truth = (
            meters_at(grid, [*full_rows(grid), (1, 0, -1)]),
            np.column_stack([grid.buses.vm, grid.buses.va]),
        )
        self.frame = readings(np.random.default_rng(0), grid, self.meters, self.truth)
        self.partition = Partition.from_names([NAMES[letter] for letter in areas])
        companies = cut_into_companies(grid, Measurements(self.meters, [self.frame]), self.partition)
        self.companies = {company.name: company for company in companies}
        self.write(*self.companies)
        self._network = stack.enter_context(Network(docker_network_kw={"internal": True}))

    def write(self, *names):
        write_company_folders(
            self.folder, [self.companies[name] for name in names], [Sample(self.frame, self.truth, [])]
        )
        for name in names:
            (self.folder / name).chmod(0o777)

    def central(self, without=()):
        absent = np.isin(np.array(self.partition.names)[self.partition.of_bus], without)[self.meters.bus]
        return textbook.least_squares(textbook.Model(self.grid, self.meters), self.frame.without(absent), self.truth)[0]

    def start(self, name):
        options = {"network": self._network, "hostname": name, "dns": ["127.0.0.1"], "cap_drop": ["ALL"], "init": True}
        volumes = [(str(self.folder / name), "/own", "rw")]
        container = DockerContainer(self._image, command="sleep 1800", volumes=volumes, working_dir="/own", **options)
        self.containers[name] = self._stack.enter_context(container)
        self._stack.callback(container.exec, ["rm", "-rf", "bundle", "log", "pid"])

    def run(self, name, line):
        done = self.containers[name].get_wrapped_container().exec_run(["sh", "-c", line], demux=True)
        assert done.exit_code == 0, done.output
        return (done.output[0] or b"").decode()

    def init(self, name, options=""):
        addresses = f"--listen tcp://0.0.0.0:15601 --advertise tcp://{name}:15601"
        files = "grid.m measurements.csv --borders borders.csv"
        self.run(name, f"tieline-node init {files} --name {name} {addresses} --out bundle {options}")

    def hand_cards_to(self, name):
        neighbours = {one.border.neighbour for one in self.companies[name].crossings} & set(self.containers)
        for other in neighbours:
            shutil.copyfile(self.folder / other / "bundle" / "card.json", self.folder / name / f"{other}.json")
        self.run(name, "tieline-node peer bundle *.json")

    def serve(self, name):
        """Start the node, and return the time at which it was ready."""
        self.run(name, "rm -f log; tieline-node run bundle >log 2>&1 & echo $! >pid")

        def ready():
            lines = (
                (self.folder / name / "log").read_text().splitlines() if (self.folder / name / "log").exists() else []
            )
            return next(
                (datetime.fromisoformat(json.loads(line)["time"]) for line in lines if '"Ready."' in line), None
            )

        return wait_until(ready, f"{name} to be ready").timestamp()

    def first_with_all(self, name, since):
        """The first estimate from then on in which all running operators took part, once there are ten such."""

        def found():
            rows = dumped(self.containers[name].exec(DUMP_STORE).output.decode()).values()
            later = [one for one in map(Publication.decoded, rows) if one.published_at > since]
            whole = [one for one in later if one.health == "complete" and len(one.tree) == len(self.containers) - 1]
            return len(whole) >= 10 and whole[0]

        return wait_until(found, f"complete estimates of {name}")


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def started(stack, image, folder, areas, options=""):
    site = Site(stack, image, folder, areas)
    for name in ("north", "east", "west"):
        site.start(name)
        site.init(name, options)
    for name in site.containers:
        site.hand_cards_to(name)
    return site


def test_three_containers_give_the_centralized_result(stack, image, tmp_path):
    site = started(stack, image, tmp_path, "nnnnnweeeewwww")
    with ThreadPoolExecutor(3) as pool:
        printed = pool.map(lambda name: site.run(name, "tieline-node run bundle"), site.containers)
    for name, text in zip(site.containers, printed, strict=True):
        expected = textbook.voltages(site.companies[name].state_of(site.central()))
        assert np.abs(phasors(list(csv.DictReader(io.StringIO(text)))) - expected).max() < 1e-8


def test_one_renumbers_and_a_fourth_joins_while_the_others_run(stack, image, tmp_path):
    live = "--live --rate 5"
    site = started(stack, image, tmp_path, "nnnnnweseewwww", live)

    def assert_exact_soon_after(ready, without=()):
        for name in site.containers:
            first = site.first_with_all(name, ready)
            print(f"{name}: {first.published_at - ready:.2f} s")
            assert gap_to(site.companies[name], first.report.estimate, site.central(without)) < 1e-8
            assert first.published_at - ready < 3

    assert_exact_soon_after(max(map(site.serve, site.containers)), ["south"])
    card = (tmp_path / "west" / "bundle" / "card.json").read_bytes()
    site.companies["west"] = shuffled(site.companies["west"], np.random.default_rng(1))
    site.write("west")
    site.init("west", live)
    site.run("west", "kill $(cat pid); while [ -e /proc/$(cat pid) ]; do sleep 0.1; done")
    assert_exact_soon_after(site.serve("west"), ["south"])
    assert (tmp_path / "west" / "bundle" / "card.json").read_bytes() == card

    site.start("south")
    site.init("south", live)
    for name in ("south", "east"):
        site.hand_cards_to(name)
    assert_exact_soon_after(site.serve("south"))
    for name in ("north", "east"):
        assert (tmp_path / name / "log").read_text().count('"Ready."') == 1
