"""The examples of docs/how-to/kubernetes.md, on a real cluster."""

import json
import shlex
import shutil
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest

import tieline
from docs.outcomes import assert_is_ieee118
from docs.pages import Block, shown
from support.cases import ROOT, case_files, phasors, read_rows
from support.containers import output_of, released_image, wait_until
from support.kubernetes.cluster import NEEDS_CLUSTER, TOOLS, OwnCluster
from support.kubernetes.site import new_site
from support.release import released_source

pytestmark = NEEDS_CLUSTER
IMAGE = "REGISTRY/tieline:0.1.0"


@shown(start=Block("kubernetes.md#starting"), export=Block("kubernetes.md#exporting"))
def test_the_example_equals_the_centralized_estimate(cluster, cluster_image, tmp_path, start, export):
    shutil.copytree(ROOT / "k8s", tmp_path / "k8s", ignore=shutil.ignore_patterns("keys", "mounts"))
    generate, apply, forward = start
    with new_site(cluster, tmp_path, "k8s") as site:
        site.run(generate.replace(IMAGE, cluster_image))
        site.run(apply)
        site.assert_settled({})
        labels = json.loads(site.kubectl("get", "namespace", site.namespace, "--output=jsonpath={.metadata.labels}"))
        assert labels["pod-security.kubernetes.io/enforce"] == "restricted"
        assert_is_ieee118(page_through(site, forward)["buses"]["vm_pu"])
        for workload in ("statefulset/area-1", "deployment/collector", "deployment/simulator"):
            log = site.kubectl("logs", workload)
            assert log
            assert not any(loopback in log for loopback in ("127.0.0.1", "localhost"))
            assert site.kubectl("exec", workload, "--", "find", "/dev/shm/tieline-kernels", "-type", "f") == ""
        published = [one for stored in site.publications().values() for one in stored]
        assert all(one.report.estimate.rounds <= one.round_bound for one in published)
        assert max(one.report.estimate.rounds for one in published) > 1
        fetch, write = export
        site.run(fetch.replace("site", "k8s"), "--namespace", site.namespace)
    site.run(write)
    assert_equals_central(tmp_path / "results", tieline.read_grid("case118"))


def page_through(site, forward):
    """What the collector shows at the near end of a port-forward, once all is complete."""
    words = shlex.split(forward.replace("-n tieline", f"-n {site.namespace}"), comments=True)
    ask = "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080); c.request('GET', '/api/state')"
    client = [*site.cluster.beside_kubectl, sys.executable, "-c", f"{ask}; print(c.getresponse().read().decode())"]

    def complete():
        state = json.loads(output_of(*client))
        return state if [area["health"] for area in state["areas"]] == ["complete"] * 6 else None

    with subprocess.Popen(words, env=site.cluster.environment, stdout=subprocess.PIPE) as tunnel:
        try:
            assert b"Forwarding from 127.0.0.1:8080" in tunnel.stdout.readline()
            return wait_until(complete, "the page to show six complete areas")
        finally:
            tunnel.terminate()


def assert_equals_central(results, grid):
    """The last five complete frames, against one area's estimate from the readings that the nodes had."""
    health, states, readings = (read_rows(results / f"{name}.csv") for name in ("health", "state", "residuals"))
    incomplete = {row["time"] for row in health if row["health"] != "complete"}
    times = sorted({row["time"] for row in health} - incomplete)[-5:]
    assert len(times) == 5
    columns, gaps = ("id", "type", "bus", "branch", "value", "std"), []
    for time in times:
        rows = [[row[name] for name in columns] for row in readings if row["time"] == time and row["value"]]
        (results / "frame.csv").write_text("\n".join(map(",".join, [columns, *rows])))
        central = tieline.estimate(grid, tieline.read_measurements(results / "frame.csv", grid))
        found = phasors([row for row in states if row["time"] == time])
        gaps.append(np.abs(found - central.vm_pu * np.exp(1j * np.radians(central.va_deg))).max())
    print(f"The largest gap to the centralized estimate is {np.max(gaps):.1e} pu.")
    assert np.max(gaps) < 1e-7


@shown(change=Block("kubernetes.md#changing"), upgrade=Block("kubernetes.md#a-new-image"))
def test_from_the_release_one_area_at_a_time(cluster, cluster_image, tmp_path, change, upgrade):
    old_image = cluster.image("TIELINE_RELEASE_IMAGE", released_image)
    grid, measurements, areas = case_files("ieee14-ring")
    with new_site(cluster, tmp_path) as site:
        as_released(site, "split", grid, measurements, "--areas", areas, "--live", "--rate=2", "--out=bundles")
        as_released(site, "deploy", "k8s", "bundles", "--image", old_image, "--out=site")
        site.kubectl("create", "namespace", site.namespace)
        site.kubectl("apply", "-k", site.files)
        site.wait_until_complete()
        stored = site.stored()

        write, apply = upgrade
        site.run(write.replace("REGISTRY/tieline:NEW", cluster_image))
        with site.watching_pods() as events:
            site.run(apply)
        site.assert_settled(stored)
        assert {pod["spec"]["containers"][0]["image"] for pod in site.items("pods")} == {cluster_image}
        assert most_down_at_once(events) == 1
        assert_away_in_turn(site.publications(), {area: len(rows) for area, rows in stored.items()})

        # A name that is no image's at all, so that no registry is asked.
        pods, stored = site.pods(), site.stored()
        site.run(write.replace("REGISTRY/tieline:NEW", "Mistyped"))
        assert "area-1: InvalidImageName" in site.run(apply, "--timeout=12", status=1).stderr
        assert "area-1: InvalidImageName" in site.run(apply, "--timeout=1", status=1).stderr
        assert site.get("area-3", "/readyz")["missing"] == ["1"]
        write, diff, apply = change
        site.run(write.replace(IMAGE, cluster_image))
        assert "Mistyped" in site.run(diff, status=1).stdout
        site.run(apply)
        site.assert_settled(stored)
        assert site.restarted_since(pods) == {"area-1"}


def as_released(site, *arguments):
    """The release's own `tieline`."""
    path = ":".join(str(released_source() / part) for part in ("core", "node", "orchestrator"))
    environment = site.cluster.environment | {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1"}
    environment["NUMBA_CACHE_DIR"] = str(site.folder / "kernels")
    output_of(sys.executable, "-m", "tieline_orchestrator", *arguments, env=environment, cwd=site.folder)


def most_down_at_once(pod_events):
    """Of the areas, as Kubernetes saw it."""
    down, most = set(), 0
    for pod in (pod for pod in pod_events if pod["metadata"]["name"].startswith("area-")):
        ready = any(one["type"] == "Ready" and one["status"] == "True" for one in pod["status"].get("conditions", ()))
        (down.discard if ready and "deletionTimestamp" not in pod["metadata"] else down.add)(pod["metadata"]["name"])
        most = max(most, len(down))
    return most


def assert_away_in_turn(publications, since):
    """As the stores tell it: each area is back in a complete estimate before the next leaves, and all others go on."""
    absences = {}
    for area, stored in publications.items():
        stored = stored[since[area] - 1 :]
        left, _ = max(pairwise(stored), key=lambda pair: pair[1].published_at - pair[0].published_at)
        back = next(one for one in stored if one.sequence > left.sequence and one.health == "complete")
        absences[area] = left.published_at, back.published_at
    print({area: f"away for {back - left:.1f} s" for area, (left, back) in absences.items()})
    assert all(back <= left for (_, back), (left, _) in pairwise(sorted(absences.values())))
    for area, (left, back) in absences.items():
        for other in publications.keys() - {area}:
            meanwhile = {one.missing for one in publications[other] if left < one.published_at < back}
            assert (area.removeprefix("area-"),) in meanwhile


@shown(block=Block("kubernetes.md#what-has-run"))
def test_the_cluster_tests(cluster, checkout, block):
    """The shortest stands for all, and is given this cluster as a user would give theirs."""
    if not isinstance(cluster, OwnCluster):
        pytest.skip("it would install the tools")
    install, test = block
    checkout.run(install)
    assert (TOOLS / "bin" / "promtool").exists()
    (checkout.folder / ".venv").symlink_to(sys.prefix)
    environment, ours = checkout.environment, cluster.environment
    environment["PYTEST_ADDOPTS"] = "tests/orchestrator/deploy/kubernetes/test_rollout.py -k without_stores"
    environment |= {"TIELINE_CLUSTER_TOOLS": str(checkout.folder), "KUBECONFIG": ours["KUBECONFIG"], "CI": ""}
    assert " 1 skipped" in checkout.run(test).stdout
    environment["CI"] = "true"
    assert "is not installed" in checkout.run(test, status=1).stdout
    environment |= {"TIELINE_KUBECONFIG": ours["KUBECONFIG"], "PATH": ours["PATH"]}
    assert " 1 passed" in checkout.run(test).stdout
