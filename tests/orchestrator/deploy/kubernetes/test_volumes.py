"""One area on a real cluster, with volumes that are missing, unwritable or too small, and with large files."""

import hashlib
import json

import numpy as np
import pytest

from support.cases import case_files, column, public_grid_file, read_rows
from support.containers import wait_until
from support.kubernetes.cluster import NEEDS_CLUSTER, OwnCluster
from support.kubernetes.site import new_site

pytestmark = NEEDS_CLUSTER


@pytest.fixture
def site(cluster, cluster_image, tmp_path):
    with new_site(cluster, tmp_path, image=cluster_image) as site:
        yield site


@pytest.fixture
def alone(site):
    if not isinstance(site.cluster, OwnCluster):
        pytest.skip("it makes volumes from this machine's folders")
    site.tieline("split", *case_files("textbook-3")[:2], "--live", "--rate=2", "--out=bundles")
    return site


def test_a_wrong_class_is_named_and_put_right_and_the_volume_grows_if_it_may(alone):
    alone.write("--no-collector", "--storage-class=fsat")
    assert "name one with --storage-class" in alone.apply("--timeout=3", status=1).stderr
    fast = {"apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": "fast"}}
    alone.cluster.create(fast | {"provisioner": "kubernetes.io/no-provisioner"}, alone.cluster.volume("fast"))
    alone.write("--no-collector", "--storage-class=fast")
    alone.apply()
    pods, stored = alone.pods(), alone.stored()

    alone.write("--no-collector", "--storage-class=local")
    assert "cannot move to local" in alone.apply(status=2).stderr
    alone.write("--no-collector", "--storage-class=fast", "--storage-size=20Gi")
    assert "cannot grow to 20Gi, so nothing was changed" in alone.apply(status=2).stderr
    alone.kubectl("patch", "storageclass/fast", "--patch", json.dumps({"allowVolumeExpansion": True}))
    alone.apply()
    assert [claim["spec"]["resources"]["requests"]["storage"] for claim in alone.items("pvc")] == ["20Gi"]
    alone.assert_settled(stored)
    assert alone.restarted_since(pods) == set()


def test_a_volume_that_the_node_cannot_write_is_named(alone):
    alone.cluster.create(alone.cluster.volume("roots", "hostPath"))
    alone.write("--no-collector", "--storage-class=roots")
    alone.apply("--timeout=1", status=1)
    wait_until(lambda: "cannot write" in json.dumps(alone.items("pods")), "the pod's status to tell the cause")
    assert "cannot write to /var/lib/tieline" in alone.apply("--timeout=1", status=1).stderr


def test_a_pod_without_readings_runs_but_is_not_ready(site):
    site.tieline("split", *case_files("textbook-3")[:2], "--live", "--scada", "--out=bundles")
    site.write("--no-collector")
    site.apply("--timeout=1", status=1)
    assert wait_until(lambda: site.get("area-1", "/readyz"), "the node to take part")["estimate"] == "none"
    wait_until(lambda: "Readiness probe failed" in site.kubectl("get", "events"), "the probe")
    done = site.apply("--timeout=1")
    assert (done.stdout, "not every area is complete" in done.stderr) == ("area-1: no estimate yet\n", True)
    assert not site.items("pods")[0]["status"]["containerStatuses"][0]["ready"]


def test_a_bundle_too_large_for_a_config_map_arrives_whole(site):
    grid = public_grid_file("case1354pegase")
    site.tieline("simulate", grid, "--frames=20", "--out=.")
    site.tieline("split", grid, "measurements.csv", "--live", "--out=bundles")
    site.write()
    assert sum(path.stat().st_size for path in (site.files / "mounts" / "area-1").iterdir()) > 2**20
    site.apply()
    site.assert_settled({})
    for name in ("bundle.pb", "frames.pb"):
        arrived = site.kubectl("exec", "area-1-0", "-c", "area", "--", "sha256sum", f"/etc/tieline/bundle/{name}")
        assert arrived[:64] == hashlib.sha256((site.folder / "bundles" / "area-1" / name).read_bytes()).hexdigest()

    def shown():
        state = site.get("collector", "/api/state")
        return state if state and state["areas"][0]["health"] == "complete" else None

    truth = column(read_rows(site.folder / "truth.csv"), "vm_pu")[:1354]
    assert np.abs(np.array(wait_until(shown, "the page")["buses"]["vm_pu"]) - truth).max() < 0.02
