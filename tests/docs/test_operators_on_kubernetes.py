"""An operator's own node in docs/how-to/kubernetes.md: three of them in three namespaces of a real cluster."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import permutations

import numpy as np

from docs.pages import Block, shown
from support.cases import phasors, read_rows
from support.company_folders import NAMES, write_operators
from support.containers import wait_until
from support.kubernetes.cluster import NEEDS_CLUSTER
from support.kubernetes.site import Site, new_site

pytestmark = NEEDS_CLUSTER
SECTION = "kubernetes.md#an-operators-own-node"


class Operator:
    """It types the manual's lines, with its own name."""

    def __init__(self, name, site):
        self.name, self.site, self.area = name, site, f"area-{name}"
        self.neighbours = {row["neighbour"] for row in read_rows(site.folder / "borders.csv")}
        (site.folder / "cards").mkdir()

    def run(self, lines):
        for line in lines:
            # One collector stands for all.
            line += " --no-collector" * ("deploy k8s" in line and self.name != "north")
            line = line.replace("grid-east", self.site.namespace).replace("east", self.name)
            self.site.run(line.replace("REGISTRY/tieline:0.1.0", self.site.image))

    def receive_card(self, other):
        shutil.copyfile(other.site.folder / "bundle" / "card.json", self.site.folder / "cards" / f"{other.name}.json")

    def wait_for_links(self, neighbours):
        def linked():
            return (self.site.get(self.area, "/readyz") or {}).get("neighbours") == dict.fromkeys(neighbours, True)

        wait_until(linked, f"{self.name} to link with {neighbours}")

    def shown(self):
        return {
            area["name"]: area["health"] for area in (self.site.get("collector", "/api/state") or {}).get("areas", ())
        }

    def admitted(self):
        """The running pods that its stored policy lets in, and lets it call."""
        spec = next(one for one in self.site.items("networkpolicies") if one["metadata"]["name"] == self.area)["spec"]
        (links,) = (rule["from"] for rule in spec["ingress"] if rule["ports"][0]["port"] == 15601)
        assert links == spec["egress"][0]["to"]
        found = []
        for peer in links:
            spaces, pods = (
                ",".join(map("=".join, peer[kind]["matchLabels"].items()))
                for kind in ("namespaceSelector", "podSelector")
            )
            (space,) = self.site.kubectl("get", "namespaces", "-l", spaces, "--output=name").split()
            found += self.site.cluster.kubectl(
                "-n", space.partition("/")[2], "get", "pods", "-l", pods, "-oname"
            ).split()
        return set(found)

    def gap_to_central(self):
        """Of its last estimate, by the documented way out of the cluster."""
        for folder in ("stores", "results"):
            shutil.rmtree(self.site.folder / folder, ignore_errors=True)
        self.run(Block("kubernetes.md#exporting"))
        central = read_rows(self.site.folder / "truth.csv")
        last = {row["bus"]: row for row in read_rows(self.site.folder / "results" / "state.csv")}
        return np.abs(phasors([last[row["bus"]] for row in central]) - phasors(central)).max()


def assert_all_equal_central(operators):
    for one in operators:
        one.wait_for_links(one.neighbours)

    def in_one_group(operator):
        """For long enough that a fetched store, which ends two seconds ago, ends with it."""
        recent = operator.site.publications()[operator.area][-7:]
        return all(one.health == "complete" and len(one.tree) == len(operators) - 1 for one in recent) and recent

    for one in operators:
        recent = wait_until(lambda one=one: in_one_group(one), f"{one.name} to estimate with all others")
        assert all(0 < last.report.estimate.rounds <= last.round_bound for last in recent)
        print(f"{one.name} is {(gap := one.gap_to_central()):.1e} pu from the centralized estimate.")
        assert gap < 1e-6


@shown(start=Block(SECTION), cards=Block(SECTION, 2))
def test_three_operators_in_three_namespaces(cluster, cluster_image, tmp_path, start, cards):
    with ExitStack() as stack:
        operators = [
            Operator(name, stack.enter_context(new_site(cluster, folder, image=cluster_image)))
            for name, folder in write_operators(tmp_path, "ieee118-tree").items()
        ]
        east, north, west = operators
        side_by_side(dict.fromkeys(operators, start))
        pods, stored = ({one: look(one.site) for one in operators} for look in (Site.pods, Site.stored))

        for one, other in permutations(operators, 2):
            one.receive_card(other)
        side_by_side(dict.fromkeys(operators, cards))
        assert_all_equal_central(operators)
        for one in operators:
            assert one.admitted() == {f"pod/area-{name}-0" for name in one.neighbours}
            assert {service["spec"]["type"] for service in one.site.items("services")} == {"ClusterIP"}

        wait_until(lambda: north.shown() == dict.fromkeys(NAMES, "complete"), "the collector to show all as complete")

        _, *deploy = start
        east.run(["tieline keys new bundle --replace"])
        for one in (north, west):
            one.receive_card(east)
        side_by_side({east: deploy, north: cards, west: cards})
        assert_all_equal_central(operators)
        for one in operators:
            one.site.assert_settled(stored[one])

        west.run(["tieline-node peer bundle --remove north", *deploy])
        west.wait_for_links(west.neighbours - {"north"})
        assert "north" in west.neighbours
        assert [one.site.restarted_since(pods[one]) for one in operators] == [{"area-east"}, {"collector"}, set()]


def side_by_side(lines):
    """As `apply` waits a while for the neighbours."""
    began = time.monotonic()
    with ThreadPoolExecutor() as pool:
        list(pool.map(Operator.run, lines, lines.values()))
    print(f"That took {time.monotonic() - began:.1f} s.")
