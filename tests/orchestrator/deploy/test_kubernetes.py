"""Containers started from the rendered manifests."""

import json

import numpy as np

from support.cases import column, public_grid_file, read_rows
from support.cluster import Cluster, rendered
from support.commands import tieline_cli
from support.containers import NEEDS_DOCKER, complete_state, generate_example

pytestmark = NEEDS_DOCKER


def test_the_example_estimates_from_its_simulator(image, tmp_path):
    tieline_cli("simulate", "case118", "--out", tmp_path / "flow")
    truth = read_rows(tmp_path / "flow" / "truth.csv")
    with Cluster(rendered(generate_example(tmp_path / "k8s", "--image", image)), tmp_path) as cluster:
        cluster.wait_for_probes()
        state = complete_state(cluster.address("collector"), cluster.port("collector", "http"))
        assert len(state["areas"]) == 6
        assert all(area["rounds"] <= area["round_bound"] for area in state["areas"])
        # The simulator's loads drift, its meters are noisy, and all its angles turn together.
        errors = np.array(state["buses"]["vm_pu"]) - column(truth, "vm_pu")
        assert np.abs(errors).max() < 0.02 < np.ptp(column(truth, "vm_pu")) / 4
        for name in ("area-1", "collector", "simulator"):
            compiled = cluster.container(name).exec_run(["find", "/dev/shm/tieline-kernels", "-type", "f"])
            assert (compiled.exit_code, compiled.output) == (0, b"")


def test_a_bundle_too_large_for_a_config_map_arrives_whole(image, tmp_path):
    grid = public_grid_file("case1354pegase")
    tieline_cli("simulate", grid, "--frames=20", "--out", tmp_path)
    tieline_cli("split", grid, tmp_path / "measurements.csv", "--live", "--out", tmp_path / "bundles")
    tieline_cli("deploy", "k8s", tmp_path / "bundles", "--image", image, "--out", tmp_path / "k8s")
    (bundle,) = (tmp_path / "bundles").glob("area-*")
    resources = rendered(tmp_path / "k8s")
    assert sum(path.stat().st_size for path in (tmp_path / "k8s" / "mounts" / bundle.name).iterdir()) > 2**20
    assert max(len(json.dumps(resource)) for resource in resources) < 2**18
    with Cluster(resources, tmp_path) as cluster:
        cluster.wait_for_probes()
        for name in ("bundle.pb", "frames.pb"):
            arrived = cluster.container(bundle.name).exec_run(["cat", f"/etc/tieline/bundle/{name}"]).output
            assert arrived == (bundle / name).read_bytes()
        state = complete_state(cluster.address("collector"), cluster.port("collector", "http"))
        truth = column(read_rows(tmp_path / "truth.csv"), "vm_pu")[:1354]
        assert np.abs(np.array(state["buses"]["vm_pu"]) - truth).max() < 0.02
