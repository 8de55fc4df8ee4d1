"""The second day on a real cluster: four areas in a ring, which the tests change one after another."""

import json
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest

from support.cases import CASES, case_files, phasors, read_rows
from support.containers import wait_until
from support.kubernetes.cluster import NEEDS_CLUSTER
from support.kubernetes.prometheus import running_prometheus, shipped_rules
from support.kubernetes.site import new_site
from tieline_node.config import NodeConfig
from tieline_node.wire.checksums import unsealed

pytestmark = NEEDS_CLUSTER
GRID, MEASUREMENTS, AREAS = case_files("ieee14-ring")


@pytest.fixture(scope="module")
def ring(cluster, cluster_image, tmp_path_factory):
    with new_site(cluster, tmp_path_factory.mktemp("ring"), image=cluster_image) as site:
        site.tieline("split", GRID, MEASUREMENTS, "--areas", AREAS, "--live", "--rate=2", "--out=bundles")
        site.write()
        site.apply()
        site.wait_until_complete()
        yield site


def change(site, area, **settings):
    bundle = site.folder / "bundles" / area
    NodeConfig.read(bundle).changed("test", settings).write(bundle)


def settings_in(site, area):
    return json.loads(site.kubectl("exec", f"{area}-0", "--", "cat", "/etc/tieline/bundle/node.json"))


def test_applying_again_changes_nothing(ring):
    pods, stored = ring.pods(), ring.stored()
    labels = {"app.kubernetes.io/name": "tieline"}
    ring.kubectl("create", "configmap", "the-users-own")
    ring.kubectl("label", "configmap", "the-users-own", *map("=".join, labels.items()))
    assert ring.apply().stdout.splitlines() == [f"area-{number}: complete" for number in "1234"]
    ring.kubectl("delete", "configmap", "the-users-own")
    ring.assert_settled(stored)
    assert ring.restarted_since(pods) == set()


def test_a_deleted_pod_comes_back_and_no_second_may_be_evicted_meanwhile(ring):
    def evict(pod):
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        place = f"/api/v1/namespaces/{ring.namespace}/pods/{pod}/eviction?dryRun=All"
        return ring.cluster.attempt("create", f"--raw={place}", "-f", "-", input=json.dumps(eviction))

    def allowed():
        return ring.items("poddisruptionbudgets")[0]["status"]["disruptionsAllowed"]

    pods, stored = ring.pods(), ring.stored()
    wait_until(lambda: allowed() == 1, "the budget to allow one area to go")
    assert evict("area-3-0").returncode == 0
    ring.kubectl("delete", "pod/area-2-0", "--wait=false")
    wait_until(lambda: allowed() == 0, "the budget to be used up")
    assert "disruption budget" in evict("area-3-0").stderr
    wait_until(lambda: allowed() == 1, "the area to be back")
    ring.assert_settled(stored)
    assert ring.restarted_since(pods) == {"area-2"}


def test_a_changed_setting(ring):
    pods, stored = ring.pods(), ring.stored()
    change(ring, "area-3", stale_seconds=7)
    ring.write()
    ring.apply()
    ring.assert_settled(stored)
    assert ring.restarted_since(pods) == {"area-3", "collector"}
    assert ring.publications()["area-3"][-1].fresh_for == 7.5


def test_a_larger_retention(ring):
    stored = ring.stored()
    change(ring, "area-1", retention_mb=4000)
    assert "Add --storage-size 6Gi" in ring.write().stderr
    ring.kubectl("apply", "--dry-run=server", "-k", ring.files)
    ring.write("--storage-size=6Gi")
    pods = ring.pods()
    ring.apply()
    ring.assert_settled(stored)
    assert settings_in(ring, "area-1")["retention_mb"] == 4000
    assert ring.restarted_since(pods) == {"area-1", "collector"}


def test_a_new_key(ring):
    pods, stored = ring.pods(), ring.stored()
    neighbours = [f"area-{name}" for name in NodeConfig.read(ring.folder / "bundles" / "area-1").neighbours]
    public = ring.tieline("keys", "new", "bundles/area-1", "--replace").stdout.strip()
    for neighbour in neighbours:
        ring.tieline("keys", "trust", f"bundles/{neighbour}", "1", public)
    ring.write()
    ring.apply()
    ring.assert_settled(stored)
    assert ring.restarted_since(pods) == {"area-1", *neighbours, "collector"}
    assert settings_in(ring, neighbours[0])["public_keys"]["1"] == public


def test_prometheus_finds_every_pod_and_every_metric_of_the_rules(ring):
    with running_prometheus(ring) as query:

        def values(expression):
            rows = [row for row in query(expression) if row["metric"].get("namespace") == ring.namespace]
            return {row["metric"]["instance"]: float(row["value"][1]) for row in rows}

        everyone = dict.fromkeys([*ring.areas(), "collector"], 1)
        wait_until(lambda: values('up{job="tieline"}') == everyone, "Prometheus to scrape every pod")
        assert [name for name in shipped_rules().metrics if not values(name)] == []
        ring.kubectl("scale", "statefulset/area-4", "--replicas=0")
        for alert, pods in (("Down", ["area-4"]), ("EstimateDegraded", ["area-1", "area-2", "area-3"])):
            raised = f'ALERTS{{alertname="Tieline{alert}"}}'
            wait_until(lambda raised=raised, pods=pods: sorted(values(raised)) == pods, raised)
    ring.apply()
    ring.assert_settled({})


def test_a_removed_area_leaves_only_its_store(ring):
    stored, until = ring.stored(), datetime.now(UTC).isoformat()
    shutil.rmtree(ring.folder / "bundles" / "area-4")
    (ring.folder / "three.csv").write_text(AREAS.read_text().replace(",4", ",3"))
    ring.tieline("split", GRID, MEASUREMENTS, "--areas=three.csv", "--live", "--rate=2", "--out=bundles")
    ring.write()
    assert list(ring.files.rglob("*area-4*")) == []
    assert "delete pvc store-area-4-0" in ring.apply().stderr
    ring.assert_settled(stored)

    ring.tieline("deploy", "fetch", "site", "--out=stores")
    assert len(ring.items("pods")) == 4
    for area, rows in stored.items():
        (path,) = (ring.folder / "stores").rglob(f"{area}.sqlite*")
        with closing(sqlite3.connect(path)) as store:
            assert store.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            fetched = store.execute("SELECT sequence, publication FROM estimates")
            assert rows.items() <= {(number, unsealed(data, number)) for number, data in fetched}
    ring.run("tieline export stores/*.sqlite stores/removed/*.sqlite --out before --until", until)
    health = [row["health"] for row in read_rows(ring.folder / "before" / "health.csv")]
    frame = next(number for number in range(len(health) // 4) if set(health[4 * number :][:4]) == {"complete"})
    found = phasors(read_rows(ring.folder / "before" / "state.csv")[14 * frame :][:14])
    np.testing.assert_allclose(found, phasors(read_rows(CASES / "ieee14-ring" / "expected.csv")), rtol=0, atol=1e-6)
    assert "already holds stores" in ring.tieline("deploy", "fetch", "site", "--out=stores", status=2).stderr


def test_fetching_from_a_namespace_without_stores(cluster, tmp_path):
    with new_site(cluster, tmp_path, image="unused") as site:
        site.tieline("split", GRID, MEASUREMENTS, "--live", "--out=bundles")
        site.write()
        assert "has no store" in site.tieline("deploy", "fetch", "site", "--out=stores", status=2).stderr
        assert "no other with --namespace" in site.tieline("deploy", "apply", "site", "-n", "other", status=2).stderr
        assert not (tmp_path / "stores").exists()
