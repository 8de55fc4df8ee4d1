"""The Compose file, brought up by Compose."""

import json
import secrets
from contextlib import ExitStack

import numpy as np
import yaml

from support.cases import CASES, case_files, column, read_rows
from support.commands import tieline_cli
from support.company_folders import init_operator, node_command, write_operators
from support.composed import composed
from support.containers import NEEDS_DOCKER, complete_state, compose_command, output_of, wait_until
from tieline_node.output.publication import Publication

pytestmark = NEEDS_DOCKER


def test_it_comes_up_and_estimates(image, tmp_path):
    grid, measurements, areas = case_files("ieee14-ring")
    tieline_cli("split", grid, measurements, "--areas", areas, "--out", tmp_path / "bundles")
    tieline_cli("deploy", "compose", tmp_path / "bundles", "--image", image, "--port=0", "--out", tmp_path / "site")
    compose = compose_command(tmp_path / "site" / "compose.yaml")

    def healthy():
        containers = json.loads(output_of("docker", "inspect", *output_of(*compose, "ps", "-q").split()))
        return [container["State"]["Health"]["Status"] for container in containers] == ["healthy"] * 5

    try:
        output_of(*compose, "up", "-d")
        host, port = output_of(*compose, "port", "collector", "8080").strip().split(":")
        assert host == "127.0.0.1"
        shown = complete_state(host, port)["buses"]
        expected = read_rows(CASES / "ieee14-ring" / "expected.csv")
        np.testing.assert_allclose(shown["vm_pu"], column(expected, "vm_pu"), atol=1e-5)
        np.testing.assert_allclose(shown["va_deg"], column(expected, "va_deg"), atol=1e-3)
        wait_until(healthy, "every health check")
    finally:
        print(output_of(*compose, "logs", "--tail=20"))
        output_of(*compose, "down", "--volumes")


def test_running_operators_take_each_others_cards(image, tmp_path):
    """Each has its own Compose project. A network of the test's stands for that between their machines."""
    network, folders = f"tieline-{secrets.token_hex(4)}", write_operators(tmp_path, "ieee14-ring")
    bundles = {name: init_operator(folder, f"tcp://area-{name}:15601") for name, folder in folders.items()}

    def write(name):
        tieline_cli(
            "deploy", "compose", bundles[name], f"--image={image}", "--no-collector", "--out", folders[name] / "site"
        )
        file = folders[name] / "site" / "compose.yaml"
        document = yaml.safe_load(file.read_text()) | {"networks": {"default": {"name": network, "external": True}}}
        del document["services"][f"area-{name}"]["ports"]
        file.write_text(yaml.safe_dump(document))
        return file

    with ExitStack() as stack:
        output_of("docker", "network", "create", "--internal", network)
        stack.callback(output_of, "docker", "network", "rm", network)
        running = {name: stack.enter_context(composed(write(name))) for name in bundles}
        processes = {name: one.process(f"area-{name}") for name, one in running.items()}
        for name, bundle in bundles.items():
            node_command("peer", bundle, *(other / "card.json" for other in bundles.values()))
            write(name)
        for name, one in running.items():

            def joined(name=name, one=one):
                last = [Publication.decoded(data) for data in one.stored(f"area-{name}").values()][-1:]
                return last and last[0].health == "complete" and len(last[0].tree) == 2 and last[0]

            central = column(read_rows(folders[name] / "truth.csv"), "vm_pu")
            found = wait_until(joined, f"{name} to estimate with both others").report.estimate.state
            np.testing.assert_allclose(found[: len(central), 0], central, rtol=0, atol=1e-6)
            assert one.process(f"area-{name}") == processes[name]
