"""What `tieline deploy` writes for an operator's own bundle."""

import json

import pytest
import yaml
from typer.testing import CliRunner

from support.company_folders import init_operator, node_command, write_operators
from support.kubernetes.manifests import objects_in, validate
from tieline.errors import InputError
from tieline_node.keys import KeyPair
from tieline_orchestrator.bundles import read_bundles
from tieline_orchestrator.cli import app

IN_CLUSTER = "tcp://area-{0}.grid-{0}.svc:15601"


@pytest.fixture
def folders(tmp_path):
    return write_operators(tmp_path, "ieee14-ring")


def deployed(kind, bundle, *options):
    out = bundle.parent / kind
    result = CliRunner().invoke(app, ["deploy", kind, str(bundle), f"--out={out}", *options], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return out


def test_cards_change_the_policy_and_leave_the_container_as_it_is(folders):
    east, north, west = (init_operator(folder, IN_CLUSTER.format(name)) for name, folder in folders.items())

    def written():
        site, composed = (deployed(kind, east, "--no-collector") for kind in ("k8s", "compose"))
        generated = yaml.safe_load((site / "kustomization.yaml").read_text())
        assert generated["namespace"] == "grid-east"
        files = {path.name: path.read_bytes() for path in (site / "mounts" / "area-east").glob("*.*")}
        container = objects_in(site)["StatefulSet", "area-east"], files, (composed / "compose.yaml").read_text()
        cards = [
            sorted(json.loads(path.read_text())["name"] for path in paths)
            for paths in (
                composed.glob("mounts/*/peers/*"),
                map(site.joinpath, generated["configMapGenerator"][-1]["files"]),
            )
        ]
        assert cards[0] == cards[1]
        return container, cards[0], objects_in(site)

    container, cards, objects = written()
    assert (cards, "ingress" in objects["NetworkPolicy", "area-east"]["spec"]) == ([], False)
    node_command("peer", east, north / "card.json", west / "card.json")
    assert written()[:2] == (container, ["north", "west"])
    node_command("peer", east, "--remove=north")
    same, cards, objects = written()
    assert (same, cards) == (container, ["west"])
    validate(objects.values(), versions=["1.29"])
    (rule,) = objects["NetworkPolicy", "area-east"]["spec"]["ingress"]
    (peer,) = rule["from"]
    assert peer["namespaceSelector"]["matchLabels"] == {"kubernetes.io/metadata.name": "grid-west"}
    assert peer["podSelector"]["matchLabels"]["app.kubernetes.io/instance"] == "area-west"
    assert ("Service", "area-east--link") not in objects


@pytest.mark.parametrize(
    ("ours", "theirs", "options", "complaint"),
    [
        ("tcp://east.grid.svc:15601", None, [], r"--advertise tcp://area-east\.grid\.svc:15601"),
        ("tcp://area-east.grid.svc.cluster.local:7000", None, [], r"--advertise tcp://area-east\.grid\.svc:15601"),
        ("tcp://area-east.grid.svc:15601", None, ["-n", "other"], r"--advertise tcp://area-east\.other\.svc:15601"),
        (None, "tcp://127.0.0.1:15602", [], "add --neighbour west=tcp://HOST:PORT"),
        (None, "tcp://area-west.grid.svc.example:15601", [], r"--allow area-west\.grid\.svc\.example=CIDR"),
        (None, None, ["--neighbour=south=tcp://192.0.2.1:1"], "no such card. It has west"),
        (None, None, ["--neighbour=west=west.example"], "not an address"),
    ],
)
def test_what_could_not_link_is_refused(folders, ours, theirs, options, complaint):
    east = init_operator(folders["east"], ours or IN_CLUSTER.format("east"))
    node_command("peer", east, init_operator(folders["west"], theirs or IN_CLUSTER.format("west")) / "card.json")
    with pytest.raises(InputError, match=complaint):
        deployed("k8s", east, *options)
    assert not (east.parent / "k8s").exists()


def test_a_given_address_comes_before_the_cards_and_a_large_bundle_keeps_its_cards(folders):
    east = init_operator(folders["east"], "tcp://east.example:15601")
    node_command("peer", east, init_operator(folders["west"], "tcp://127.0.0.1:15602") / "card.json")
    (east / "frames.pb").write_bytes(bytes(200_000))
    site = deployed("k8s", east, "--neighbour=west=tcp://192.0.2.7:7001")
    objects = objects_in(site)
    (node,) = objects["StatefulSet", "area-east"]["spec"]["template"]["spec"]["containers"]
    assert {"name": "TIELINE_NEIGHBOURS", "value": '{"west": "tcp://192.0.2.7:7001"}'} in node["env"]
    assert objects["Service", "area-east--link"]["spec"]["loadBalancerSourceRanges"] == ["192.0.2.7/32"]
    found = sorted(path.name for path in (site / "mounts" / "area-east").rglob("*"))
    assert found == ["area-west.json", "part-000", "peers"]


def test_the_collector_gets_the_cards_and_several_operators_are_not_deployed_as_one(folders, tmp_path):
    east, west = (init_operator(folders[name], IN_CLUSTER.format(name)) for name in ("east", "west"))
    node_command("peer", east, west / "card.json")
    site = deployed("compose", east)
    (watched,) = read_bundles(site / "mounts" / "collector")
    assert (list(watched.cards), watched.config.publish) == (["west"], "tcp://area-east:15602")
    assert KeyPair.read(site / "keys" / "collector.key") == KeyPair.read(east / "collector.key")
    with pytest.raises(InputError, match="Give one bundle"):
        deployed("compose", tmp_path)
