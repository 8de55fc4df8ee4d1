"""The examples of docs/how-to/deployment.md."""

import secrets
import shlex
import shutil
import sys

from docs.outcomes import assert_is_ieee118, error_of
from docs.pages import Block, shown
from support.cases import CASES
from support.company_folders import init_operator, write_operators
from support.containers import NEEDS_DOCKER, builds_own_base, built_image, complete_state, compose_command, output_of
from support.kubernetes.manifests import objects_in
from tieline_node.config import NodeConfig
from tieline_node.keys import KeyPair
from tieline_orchestrator.runtimes.kinds import IMAGE


def needs_docker(test):
    for mark in NEEDS_DOCKER:
        test = mark(test)
    return test


@needs_docker
@shown(block=Block("deployment.md#the-image"))
def test_building_the_image(checkout, block):
    built_image()
    assert IMAGE in block.text.split()
    options, tag = [], f"tieline:docs-{secrets.token_hex(4)}"  # the user's own image keeps its name
    if builds_own_base():
        base = checkout.run("scripts/make-base-image").stdout.strip()
        wheels = checkout.run("scripts/gather-wheels", base).stdout.strip()
        options = ["--network=none", f"--build-arg=BASE={base}", f"--build-arg=WHEELS={wheels}"]
    checkout.run(block.text.replace(IMAGE, tag), *options)
    try:
        version = output_of("docker", "run", "--rm", "--network=none", tag, "tieline", "--version")
    finally:
        output_of("docker", "rmi", "--no-prune", tag)
    assert f"tieline:{version.strip()}" == IMAGE


@needs_docker
@shown(block=Block("deployment.md#one-run-in-containers"))
def test_one_run_in_containers(terminal, block):
    terminal.environment["TIELINE_IMAGE"] = built_image()
    terminal.run_all(block)
    assert (terminal.summary()["runtime"], terminal.summary()["areas"]) == ("docker", 6)
    assert error_of(terminal.rows("results/state.csv"), terminal.rows("sim/truth.csv")) < 0.01


@needs_docker
@shown(block=Block("deployment.md#compose"))
def test_compose(terminal, block):
    terminal.environment["TIELINE_IMAGE"] = built_image()
    *preparations, up = block
    terminal.run_all(preparations)
    docker, plugin, flag, file, *action = shlex.split(up, comments=True)
    assert (docker, plugin, flag) == ("docker", "compose", "-f")
    compose = compose_command(terminal.folder / file)
    try:
        output_of(*compose, *action)
        host, port = output_of(*compose, "port", "collector", "8080").strip().split(":")
        assert host == "127.0.0.1"
        assert_is_ieee118(complete_state(host, port)["buses"]["vm_pu"])
    finally:
        output_of(*compose, "down", "--volumes")


@shown(block=Block("deployment.md#a-neighbour-in-another-cluster-or-company"))
def test_a_neighbour_in_another_company(terminal, block):
    folders = write_operators(terminal.folder, "ieee14-ring")
    for name, out in (("east", "theirs"), ("west", "bundle")):
        init_operator(folders[name], f"tcp://{name}.example:15601", terminal.folder / out)
    shutil.copyfile(terminal.folder / "theirs" / "card.json", terminal.folder / "east.json")
    terminal.run_all(block)
    link = objects_in(terminal.folder / "site")["Service", "area-west--link"]["spec"]
    assert (link["loadBalancerSourceRanges"], link["ports"][0]["port"]) == (["198.51.100.0/24"], 15601)
    assert "0.0.0.0:15601:15601/tcp" in (terminal.folder / "composed" / "compose.yaml").read_text()


@shown(block=Block("deployment.md#a-neighbour-in-another-cluster-or-company", 2))
def test_one_area_of_a_split_at_another_site(terminal, block):
    terminal.run("tieline split case14 --areas 2 --live --out bundles", CASES / "ieee14-ring" / "measurements.csv")
    shutil.rmtree(terminal.folder / "bundles" / "area-1")
    theirs = KeyPair.new().public
    ours, *_ = terminal.run_all(line.replace("THEIR-PUBLIC-KEY", theirs) for line in block)
    site = terminal.folder / "site"
    config, resources = NodeConfig.read(site / "mounts" / "area-2"), objects_in(site)
    assert config.public_keys == {"1": theirs, "2": ours.stdout.strip()}
    assert KeyPair.read(site / "keys" / "area-2.key").public == ours.stdout.strip()
    (node,) = resources["StatefulSet", "area-2"]["spec"]["template"]["spec"]["containers"]
    assert {"name": "TIELINE_NEIGHBOURS", "value": '{"1": "tcp://east.example:15601"}'} in node["env"]
    link = resources["Service", "area-2--link"]["spec"]
    assert (link["type"], link["loadBalancerSourceRanges"]) == ("LoadBalancer", ["198.51.100.0/24"])
    assert ("Deployment", "collector") not in resources


@needs_docker
@shown(block=Block("deployment.md#what-is-tested")[1:])
def test_the_container_tests(checkout, block):
    """One of them stands for all, of which this is another."""
    (checkout.folder / ".venv").symlink_to(sys.prefix)
    environment = checkout.environment
    environment["PYTEST_ADDOPTS"] = "tests/orchestrator/runtimes/test_docker_runtime.py -k missing_image"
    environment["TIELINE_IMAGE"] = built_image()
    assert " 1 passed" in checkout.run(block.text).stdout
    environment |= {"PATH": str(checkout.folder / ".venv" / "bin"), "CI": ""}
    assert " 1 skipped" in checkout.run(block.text).stdout
    environment["CI"] = "true"
    assert "no Docker engine" in checkout.run(block.text, status=1).stdout
