"""The Compose file, brought up by Compose."""

import json

import numpy as np

from support.cases import CASES, case_files, column, read_rows
from support.commands import tieline_cli
from support.containers import NEEDS_DOCKER, complete_state, compose_command, output_of, wait_until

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
