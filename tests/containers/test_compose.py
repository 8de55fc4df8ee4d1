"""The Compose file, brought up by Compose."""

import json
import secrets

import numpy as np
import yaml

from support.cases import CASES, case_files, column, read_rows
from support.commands import tieline_cli
from support.containers import NEEDS_DOCKER, complete_state, output_of, succeeds, tool, wait_until

pytestmark = NEEDS_DOCKER


def test_it_comes_up_and_estimates(image, tmp_path):
    grid, measurements, areas = case_files("ieee14-ring")
    tieline_cli("split", grid, measurements, "--areas", areas, "--out", tmp_path / "bundles")
    tieline_cli("deploy", "compose", tmp_path / "bundles", "--image", image, "--port=0", "--out", tmp_path / "site")
    file, override = tmp_path / "site" / "compose.yaml", tmp_path / "override.yaml"
    # A name that is not there yet must not be asked for outside.
    names = yaml.safe_load(file.read_text())["services"]
    override.write_text(yaml.safe_dump({"services": {name: {"dns": ["127.0.0.1"]} for name in names}}))
    program = ["docker", "compose"] if succeeds("docker", "compose", "version") else [tool("docker-compose")]
    compose = [*program, "-p", f"tieline-{secrets.token_hex(4)}", "-f", file, "-f", override]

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
