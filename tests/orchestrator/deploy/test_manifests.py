"""What `tieline deploy` writes. None of this needs Docker."""

import io
import json
import os
import random
import re
import shutil
import tarfile

import pytest
import yaml
from typer.testing import CliRunner

from support.cases import ROOT, case_files
from support.commands import tieline_cli
from support.containers import generate_example
from support.kubernetes.manifests import objects_in, validate
from tieline.errors import InputError
from tieline_node.config import NodeConfig
from tieline_node.feeds import Device, FeedsConfig
from tieline_node.keys import KeyPair
from tieline_orchestrator.bundles import read_bundles
from tieline_orchestrator.cli import app
from tieline_orchestrator.deploy.kubernetes import sizes
from tieline_orchestrator.deploy.workload import Load, Workload, host_name


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.fixture
def ring(tmp_path):
    """Live bundles of four areas in a ring."""
    grid, measurements, areas = case_files("ieee14-ring")
    run("split", grid, measurements, "--areas", areas, "--live", "--out", tmp_path / "bundles")
    return tmp_path / "bundles"


def set_feeds(bundle, *devices, scada=None):
    feeds = FeedsConfig(devices=tuple(map(Device.parse, devices)), scada=scada)
    NodeConfig.read(bundle).changed("test", {"feeds": feeds}).write(bundle)


def keep_only(folder, name):
    for other in set(folder.glob("area-*")) - {folder / name}:
        shutil.rmtree(other)


def resources_in(folder, valid=None):
    """The specs by kind and name. Those whose name starts with `valid` must pass the schema, which is slow."""
    found = objects_in(folder)
    if valid:
        validate([resource for (_, name), resource in found.items() if name.startswith(valid)])
    return {key: resource["spec"] for key, resource in found.items()}


def k8s(bundles, *options, valid=None):
    run("deploy", "k8s", bundles, "--out", bundles.parent / "out", *options)
    return resources_in(bundles.parent / "out", valid)


def admitted(resources, name, direction):
    """Every (peer, port, protocol) of a policy. A rule without peers admits anybody."""
    policy = resources["NetworkPolicy", name]
    assert policy["policyTypes"] == ["Ingress", "Egress"]
    return {
        (peer_name(peer), port["port"], port["protocol"])
        for rule in policy.get(direction, ())
        for peer in rule.get("from" if direction == "ingress" else "to") or [None]
        for port in rule["ports"]
    }


def peer_name(peer):
    if peer is None or "ipBlock" in peer:
        return peer["ipBlock"]["cidr"] if peer else "anybody"
    return peer["podSelector"]["matchLabels"].get("app.kubernetes.io/instance", "feed pods")


def resources_of(controller):
    return controller["template"]["spec"]["containers"][0]["resources"]


DNS = {("anybody", 53, "UDP"), ("anybody", 53, "TCP")}


def test_the_example_is_what_the_generator_writes_and_holds_no_key(tmp_path, monkeypatch):
    monkeypatch.delenv("TIELINE_IMAGE", raising=False)
    fresh = {path.name: path.read_text() for path in generate_example(tmp_path).glob("*.yaml")}
    assert fresh == {path.name: path.read_text() for path in (ROOT / "k8s").glob("*.yaml")}, "run k8s/generate"
    keys = [KeyPair.read(path) for path in (tmp_path / "keys").glob("*.key")]
    assert len(keys) == 7
    assert not any(key.secret in text or key.public in text for key in keys for text in fresh.values())
    resources = resources_in(tmp_path, valid=("collector", "simulator", "tieline"))
    requests = [resources_of(spec)["requests"]["cpu"] for spec in resources.values() if "template" in spec]
    assert sum(int(cpu.removesuffix("m")) for cpu in requests) < 1000
    assert admitted(resources, "simulator", "ingress") == {(f"area-{n}", 4711 + n, "TCP") for n in range(1, 7)}
    assert admitted(resources, "simulator", "egress") == set()


def test_an_area_talks_to_its_neighbours_and_the_collector_alone(ring):
    resources = k8s(ring)
    for bundle in read_bundles(ring):
        name, links = bundle.folder.name, {(f"area-{other}", 15601, "TCP") for other in bundle.area.neighbours}
        assert len(links) < 4
        assert admitted(resources, name, "ingress") == links | {("collector", 15602, "TCP")}
        assert admitted(resources, name, "egress") == links | DNS
        assert resources["Service", name]["publishNotReadyAddresses"]
    assert admitted(resources, "collector", "ingress") == set()
    assert admitted(resources, "collector", "egress") == {(f"area-{n}", 15602, "TCP") for n in "1234"} | DNS


def test_every_pod_meets_the_restricted_profile(ring):
    (ring / "area-1" / "frames.pb").write_bytes(bytes(200_000))
    pods = [spec["template"]["spec"] for spec in k8s(ring).values() if "template" in spec]
    containers = [container for pod in pods for container in pod["containers"] + pod.get("initContainers", [])]
    assert (len(pods), len(containers)) == (5, 6)
    for pod in pods:
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert all(
            volume.keys() <= {"name", "configMap", "secret", "projected", "emptyDir"} for volume in pod["volumes"]
        )
    for container in containers:
        assert container["securityContext"]["allowPrivilegeEscalation"] is False
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}
        assert container["resources"]["limits"].keys() == {"memory"}
        assert container["terminationMessagePolicy"] == "FallbackToLogsOnError"


def test_the_options_for_a_cluster(ring):
    options = "--namespace=grid", "--storage-class=ssd.fast", "--storage-size=7Gi", "--pull-secret=a", "--pull-secret=b"
    limits = "area-2.limits.memory=3Gi", "limits.memory=2Gi", "limits.cpu=2", "collector.requests.cpu=0.5"
    resources = k8s(ring, *options, *(f"--resources={one}" for one in limits), "--prometheus=eyes", valid="area-2")
    assert yaml.safe_load((ring.parent / "out" / "kustomization.yaml").read_text())["namespace"] == "grid"
    one, two = (resources["StatefulSet", f"area-{number}"] for number in "12")
    claim, collector = one["volumeClaimTemplates"][0]["spec"], resources["Deployment", "collector"]
    assert (claim["storageClassName"], claim["resources"]["requests"]["storage"]) == ("ssd.fast", "7Gi")
    assert all(
        pod["template"]["spec"]["imagePullSecrets"] == [{"name": "a"}, {"name": "b"}] for pod in (one, collector)
    )
    assert [resources_of(area)["limits"] for area in (one, two)] == [{"memory": m, "cpu": "2"} for m in ("2Gi", "3Gi")]
    assert resources_of(collector)["requests"]["cpu"] == "0.5"
    assert "cpu" not in resources_of(collector)["limits"]
    (rule,) = resources["NetworkPolicy", "tieline-prometheus"]["ingress"]
    (peer,) = rule["from"]
    assert peer["namespaceSelector"] == {"matchLabels": {"kubernetes.io/metadata.name": "eyes"}}
    assert peer["podSelector"] == {"matchLabels": {"app.kubernetes.io/name": "prometheus"}}
    assert rule["ports"] == [{"port": 8080, "protocol": "TCP"}]
    assert ("NetworkPolicy", "tieline-prometheus") not in k8s(ring, "--prometheus=")


def test_areas_and_only_they_are_spread_and_share_a_budget(ring):
    resources = k8s(ring)
    budget = resources["PodDisruptionBudget", "tieline-areas"]
    for (kind, _), spec in resources.items():
        if pod := spec.get("template"):
            is_area = kind == "StatefulSet"
            assert (budget["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()) == is_area
            spread = [one["labelSelector"] for one in pod["spec"].get("topologySpreadConstraints", ())]
            assert spread == [budget["selector"]] * is_area


def test_requests_and_limits_grow_with_the_load():
    def asked(*load):
        (found,) = sizes.resources_of([Workload("a", "area", [], {}, load=Load(*load))], {}).values()
        return found["requests"]["cpu"], found["requests"]["memory"], found["limits"]["memory"]

    # By hand, from the manual's table.
    assert asked(25, 10) == ("60m", "208Mi", "832Mi")
    assert asked(1000, 10) == ("170m", "240Mi", "960Mi")
    assert asked(1000, 30, 4) == ("470m", "384Mi", "1536Mi")
    assert asked(1000, 10, 1, True) == ("170m", "240Mi", "1216Mi")
    assert asked(70000, 10) == ("1000m", "3552Mi", "14208Mi")


def test_a_claim_keeps_its_size_until_another_is_asked_for(ring):
    def claimed(retention_mb, *options):
        NodeConfig.read(ring / "area-1").changed("test", {"retention_mb": retention_mb}).write(ring / "area-1")
        (claim,) = k8s(ring, *options)["StatefulSet", "area-1"]["volumeClaimTemplates"]
        return claim["spec"]["resources"]["requests"]["storage"]

    found = [claimed(4000), claimed(10), claimed(9000), claimed(9000, "--storage-size=12Gi"), claimed(9000)]
    assert found == ["6Gi", "6Gi", "6Gi", "12Gi", "12Gi"]


def test_what_is_no_longer_deployed_leaves_the_folder_and_the_users_files_stay(ring):
    k8s(ring)
    out = ring.parent / "out"
    (out / "patch.yaml").write_text("kind: Mine")
    k8s(ring, "--no-collector")
    assert list(out.rglob("collector*")) == []
    assert (out / "patch.yaml").exists()
    assert (ring / "collector.key").exists()


def test_a_secret_key_is_in_one_private_place(ring):
    k8s(ring)
    out = ring.parent / "out"
    for name, key in [("collector", ring / "collector.key"), *((p.parent.name, p) for p in ring.glob("*/secret.key"))]:
        holders = [path for path in out.rglob("*") if path.is_file() and key.read_bytes().strip() in path.read_bytes()]
        assert holders == [out / "keys" / f"{name}.key"]
    assert (out / "keys").stat().st_mode & 0o077 == 0


def test_a_neighbour_in_another_cluster(ring):
    one, other, *rest = NodeConfig.read(ring / "area-2").neighbours
    keep_only(ring, "area-2")
    with pytest.raises(InputError, match=f"Add --neighbour {one}=tcp://HOST:PORT"):
        k8s(ring)
    options = [f"--neighbour={one}=tcp://east.example:7000"]
    options += [f"--neighbour={name}=tcp://192.0.2.7:7001" for name in (other, *rest)]
    with pytest.raises(InputError, match=r"Add --allow east\.example=CIDR"):
        k8s(ring, *options)
    resources = k8s(ring, *options, "--allow=east.example=198.51.100.0/24", valid="area-2")
    east, west = "198.51.100.0/24", "192.0.2.7/32"
    assert admitted(resources, "area-2", "ingress") == {(east, 15601, "TCP"), (west, 15601, "TCP")}
    assert admitted(resources, "area-2", "egress") == {(east, 7000, "TCP"), (west, 7001, "TCP")} | DNS
    outside = resources["Service", "area-2--link"]
    assert (set(outside["loadBalancerSourceRanges"]), outside["ports"][0]["port"]) == ({east, west}, 15602)
    assert ("Deployment", "collector") not in resources
    run("deploy", "compose", ring, *options, "--out", ring.parent / "compose")
    service = yaml.safe_load((ring.parent / "compose" / "compose.yaml").read_text())["services"]["area-2"]
    assert service["ports"] == ["0.0.0.0:15602:15601/tcp"]
    assert json.loads(service["environment"]["TIELINE_NEIGHBOURS"])[one] == "tcp://east.example:7000"


def test_feeds_get_their_own_ports(ring):
    devices = "tcp://192.0.2.1:4712/1", "udp://192.0.2.2:4713/2?data_port=5000", "udp-listen://192.0.2.9:5001/3"
    set_feeds(ring / "area-1", *devices, scada="tcp://127.0.0.1:15613")
    resources = k8s(ring, "--no-collector", "--allow=feeds=203.0.113.0/24", valid="area-1")
    ingress, egress = (
        {rule for rule in admitted(resources, "area-1", way) if rule[1] != 15601} for way in ("ingress", "egress")
    )
    pushed = {(peer, *port) for peer in ("feed pods", "203.0.113.0/24") for port in ((15603, "TCP"), (5001, "UDP"))}
    assert ingress == pushed | {("192.0.2.2/32", 5000, "UDP")}
    assert egress == {("192.0.2.1/32", 4712, "TCP"), ("192.0.2.2/32", 4713, "UDP")} | DNS
    feeds = NodeConfig.read(ring.parent / "out" / "mounts" / "area-1").feeds
    assert (feeds.scada, feeds.devices[2].host) == ("tcp://0.0.0.0:15603", "0.0.0.0")


@pytest.mark.parametrize(
    ("device", "options", "complaint"),
    [
        ("tcp://127.0.0.1:4712/1", [], "cannot reach the device"),
        ("udp-listen://239.0.0.1:4713/1", [], "multicast"),
        ("tcp://pdc.example:4712/1", [], r"--allow pdc\.example=CIDR"),
        ("tcp://pdc.example:4712/1", ["--allow=pdc.example=near"], "Write it like"),
        ("tcp://pdc.example:4712/1", ["--allow=pcd.example=192.0.2.0/24"], r"Those are pdc\.example"),
        ("tcp://127.0.0.1:4712/1", ["--simulate=case14 --out x"], "Leave out --out"),
        ("tcp://127.0.0.1:4712/1", ["--simulate=case14 'x"], "quotation"),
        (None, ["--simulate=case14"], "no bundle reads one"),
        (None, ["--namespace=My Grid"], "lower-case"),
        (None, ["--pull-secret="], "lower-case"),
        (None, ["--storage-size=10GB"], "not a positive quantity"),
        (None, ["--storage-size=10"], "Add a unit"),
        (None, ["--resources=memory=1Gi"], r"requests\.cpu"),
        (None, ["--resources=limits.memory=512m"], "nothing runs in 512m"),
        (None, ["--resources=area-9.limits.cpu=1"], "there is no area-9"),
        (None, ["--resources=requests.memory=9Gi"], "above its limit"),
        (None, ["--neighbour=2=tcp://192.0.2.1:1"], "whose bundle is not in"),
    ],
)
def test_what_could_not_work_is_refused_before_anything_is_written(ring, device, options, complaint):
    if device:
        set_feeds(ring / "area-1", device)
    with pytest.raises(InputError, match=complaint):
        k8s(ring, *options)
    assert [path.name for path in ring.parent.iterdir()] == ["bundles"]


def test_a_large_bundle_is_cut_into_parts_that_a_later_run_removes(ring):
    frames, mount = ring / "area-1" / "frames.pb", ring.parent / "out" / "mounts" / "area-1"
    frames.write_bytes(random.Random(0).randbytes(1_200_000))
    k8s(ring)
    parts = [path.read_bytes() for path in sorted(mount.iterdir())]
    assert max(map(len, parts)) * 4 / 3 < 2**18 - 1000
    with tarfile.open(fileobj=io.BytesIO(b"".join(parts))) as archive:
        assert archive.extractfile("frames.pb").read() == frames.read_bytes()
    k8s(ring)
    assert parts == [path.read_bytes() for path in sorted(mount.iterdir())]
    frames.write_bytes(b"")
    k8s(ring)
    assert sorted(path.name for path in mount.iterdir()) == ["bundle.pb", "frames.pb", "node.json"]


def test_a_folder_of_the_users_is_left_alone(ring):
    (mine := ring.parent / "out" / "mounts" / "mine").mkdir(parents=True)
    with pytest.raises(InputError, match="Choose another --out"):
        k8s(ring)
    assert mine.exists()


def test_any_area_names_become_distinct_host_names():
    names = [
        "1",
        "north",
        "North",
        "NORTH",
        "north-",
        "Süd",
        "Sud",
        "North/East",
        "..",
        "東",
        "x" * 300,
        "x" * 301,
        "a--link",
    ]
    hosts = [host_name(name) for name in names]
    assert hosts[:2] == ["area-1", "area-north"]
    assert len(set(hosts)) == len(names)
    assert all(re.fullmatch("[a-z0-9]+(-[a-z0-9]+)*", host) and len(host) <= 40 for host in hosts)


def test_the_docker_runtime_without_docker_says_so(tmp_path):
    grid, measurements, _ = case_files("textbook-3")
    done = tieline_cli(
        "estimate", grid, measurements, "--runtime=docker", status=2, env=os.environ | {"PATH": str(tmp_path)}
    )
    assert "needs the `docker` command" in done.stderr
