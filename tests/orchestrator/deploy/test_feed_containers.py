"""Nodes that read IEC 104 stations and talk to a broker: what is written for them, and that it runs."""

import re

import pytest
import yaml
from typer.testing import CliRunner

from support.company_folders import init_operator, node_command, write_operators
from support.composed import composed
from support.containers import http_get, wait_until
from support.kubernetes.cluster import OwnCluster
from support.kubernetes.manifests import objects_in, validate
from support.kubernetes.site import new_site
from support.mosquitto import PASSWORD, USER, broker_image, certificate
from tieline.errors import InputError
from tieline_node.config import NodeConfig
from tieline_orchestrator.cli import app

SIMULATED = "case14 --iec104 --areas 2 --rate 2 --frames 2"
TOPICS = "--mqtt-scans=scans/{area}", "--mqtt-estimates=estimates/{area}"


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def split(folder, broker, *options):
    run("simulate", *SIMULATED.split(), "--serve", "--dry-run", "--out", folder / "sim")
    tables = (
        folder / "sim/measurements.csv",
        "--areas",
        folder / "sim/areas.csv",
        "--channels",
        folder / "sim/channels.csv",
    )
    run(
        "split",
        "case14",
        *tables,
        "--live",
        "--rate=2",
        f"--mqtt={broker}",
        *TOPICS,
        *options,
        "--out",
        folder / "bundles",
    )
    return folder / "bundles"


@pytest.fixture
def operator(tmp_path):
    """An operator's bundle with a station and its standby, and a broker in the cluster that wants all that it can."""
    home = write_operators(tmp_path, "ieee14-ring")["east"]
    meter = (home / "measurements.csv").read_text().splitlines()[1].split(",")[0]
    (home / "map.csv").write_text(f"meter,address,channel\n{meter},iec104://192.0.2.7/1?standby=twin.example:2405,1\n")
    bundle = init_operator(home, "tcp://east.example:15601")
    certificate(bundle, "ca")
    certificate(bundle, "own")
    (bundle / "login").write_text(f"{USER}\n{PASSWORD}\n", encoding="utf-8")

    def init(broker, *options):
        files = (
            home / "grid.m",
            home / "measurements.csv",
            "--borders",
            home / "borders.csv",
            "--channels",
            home / "map.csv",
        )
        names = "--name=east", "--listen=tcp://0.0.0.0:15601", "--advertise=tcp://east.example:15601"
        node_command("init", *files, *names, "--live", f"--mqtt={broker}", *TOPICS, *options, "--out", bundle)
        return bundle

    files = {"ca_file": "ca.pem", "cert_file": "own.pem", "key_file": "own.key", "login_file": "login"}
    init("mqtts://broker.mqtt.svc", *(f"--node=mqtt.{name}={file}" for name, file in files.items()))
    return init


def test_the_policy_lets_a_node_call_its_stations_and_broker_and_secrets_stay_in_secrets(operator, tmp_path):
    bundle, out = operator("mqtts://broker.mqtt.svc:8883"), tmp_path / "out"
    with pytest.raises(InputError, match=r"--allow twin\.example=CIDR"):
        run("deploy", "k8s", bundle, "--out", out)
    run("deploy", "k8s", bundle, "--out", out, "--allow=twin.example=198.51.100.0/28", "--mqtt-secret=broker-login")
    objects = objects_in(out)
    validate([objects[kind, "area-east"] for kind in ("StatefulSet", "NetworkPolicy")], versions=["1.29"])
    rules = objects["NetworkPolicy", "area-east"]["spec"]["egress"]
    assert {rule["ports"][0]["port"]: rule.get("to") for rule in rules} == {
        2404: [{"ipBlock": {"cidr": "192.0.2.7/32"}}],
        2405: [{"ipBlock": {"cidr": "198.51.100.0/28"}}],
        8883: [{"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "mqtt"}}, "podSelector": {}}],
        53: None,
    }
    (container,) = objects["StatefulSet", "area-east"]["spec"]["template"]["spec"]["containers"]
    assert {one["name"]: one["valueFrom"]["secretKeyRef"] for one in container["env"] if "valueFrom" in one} == {
        "TIELINE_MQTT_USERNAME": {"name": "broker-login", "key": "username"},
        "TIELINE_MQTT_PASSWORD": {"name": "broker-login", "key": "password"},
    }
    generators = yaml.safe_load((out / "kustomization.yaml").read_text())["secretGenerator"]
    secret = dict(item.split("=") for one in generators if one["name"] == "area-east" for item in one["files"])
    mqtt = NodeConfig.read(out / "mounts" / "area-east").mqtt
    for path, ours in ((mqtt.login_file, "login"), (mqtt.key_file, "own.key")):
        assert (out / secret[path.removeprefix("/etc/tieline/key/")]).read_bytes() == (bundle / ours).read_bytes()
    for path, ours in ((mqtt.ca_file, "ca.pem"), (mqtt.cert_file, "own.pem")):
        assert (out / "mounts" / "area-east" / path).read_bytes() == (bundle / ours).read_bytes()
    public = b"".join(path.read_bytes() for path in out.rglob("*") if path.is_file() and path.parent.name != "keys")
    assert PASSWORD.encode() not in public
    assert b"PRIVATE KEY" not in public


def test_another_broker_gets_no_old_login_and_one_on_loopback_cannot_be_deployed(operator, tmp_path):
    bundle = operator("mqtt://localhost")
    assert NodeConfig.read(bundle).mqtt.login_file is None
    with pytest.raises(InputError, match="cannot reach the broker mqtt://localhost:1883"):
        run("deploy", "compose", bundle, "--out", tmp_path / "out")


def is_working(metrics):
    """Whether the station and the subscription are up, and complete estimates have gone to the broker."""
    counted = re.findall(
        r'tieline_(?:estimates_total\{health="complete"|mqtt_estimates_total\{outcome="sent")\} [1-9]', metrics
    )
    return len(counted) == 2 and re.findall(r"tieline_device_up\{.*\} (\d)", metrics) == ["1", "1"]


@pytest.mark.containers
@pytest.mark.timeout(2400)
def test_in_compose_with_a_login_from_a_file(image, tmp_path):
    with broker_image(tmp_path, "broker") as broker:
        files = "--node=mqtt.ca_file=../../broker.pem", "--node=mqtt.login_file=../../login"
        options = f"--image={image}", "--no-collector", f"--simulate={SIMULATED}", "--out", tmp_path / "site"
        run("deploy", "compose", split(tmp_path, "mqtts://broker", *files), *options)
        document = yaml.safe_load((file := tmp_path / "site" / "compose.yaml").read_text())
        document["services"]["broker"] = {"image": broker}
        file.write_text(yaml.safe_dump(document))
        with composed(file) as containers:
            for area in ("area-1", "area-2"):
                address = containers.address(area)
                wait_until(
                    lambda address=address: is_working((http_get(address, 8080, "/metrics") or b"").decode()), area
                )


@pytest.mark.cluster
@pytest.mark.timeout(2400)
def test_in_a_cluster_with_a_login_from_a_secret(cluster, cluster_image, tmp_path):
    if not isinstance(cluster, OwnCluster):
        pytest.skip("it makes an image of this machine's mosquitto")
    with (
        new_site(cluster, tmp_path, image=cluster_image) as site,
        broker_image(tmp_path, host := f"broker.{site.namespace}.svc") as broker,
    ):
        split(tmp_path, f"mqtts://{host}", "--node=mqtt.ca_file=../../broker.pem")
        site.write("--no-collector", f"--simulate={SIMULATED}", "--mqtt-secret=broker-login")
        cluster.kubectl("create", "namespace", site.namespace)
        site.kubectl("run", "broker", f"--image={cluster.image('', lambda: broker)}", "--port=8883", "--expose")
        login = f"--from-literal=username={USER}", f"--from-literal=password={PASSWORD}"
        site.kubectl("create", "secret", "generic", "broker-login", *login)
        site.apply()
        for area in site.areas():
            place = f"--raw=/api/v1/namespaces/{site.namespace}/services/{area}:8080/proxy/metrics"
            wait_until(lambda place=place: is_working(cluster.attempt("get", place).stdout), area)
