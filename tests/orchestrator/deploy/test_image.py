"""The image by itself."""

import csv
import platform
import re

import numpy as np
import pytest
from testcontainers.core.container import DockerContainer

from support.cases import CASES, ROOT, case_files, phasors, read_rows
from support.commands import tieline_cli
from support.containers import NEEDS_DOCKER, output_of, tool, wait_until

pytestmark = NEEDS_DOCKER
CONFINED = {"read_only": True, "network_mode": "none", "cap_drop": ["ALL"]}


def split(folder, *options):
    grid, measurements, _ = case_files("ieee118-tree")
    tieline_cli("split", grid, measurements, "--no-encrypt", "--out", folder, *options)
    (bundle,) = folder.glob("area-*")
    output_of("chmod", "-R", "a+rX", bundle)
    return str(bundle), "/etc/tieline/bundle", "ro"


def finished(container):
    with container:
        status = container.get_wrapped_container().wait(timeout=900)["StatusCode"]
        output, errors = (log.decode() for log in container.get_logs())
    assert status == 0, errors
    return output


def test_it_runs_a_bundle_as_its_own_user_and_turns_healthy(image, tmp_path):
    store = tmp_path / "store"
    store.mkdir()
    store.chmod(0o777)
    volumes = [split(tmp_path, "--live"), (str(store), "/var/lib/tieline", "rw")]
    with DockerContainer(image, volumes=volumes, healthcheck={"interval": 10**9}, **CONFINED) as node:
        running = node.get_wrapped_container()
        wait_until(lambda: running.reload() or running.health == "healthy", "the health check")
        assert node.exec(["id", "-u"]).output.strip() == b"10001"
        assert node.exec(["/opt/tieline/healthy", "1"]).exit_code != 0
        wait_until((store / "store.sqlite").exists, "the store")
        running.kill("SIGTERM")
        assert running.wait(timeout=60)["StatusCode"] == 0


def test_no_algorithm_compiles_anything(image):
    log = finished(DockerContainer(image, command="tieline-node compile", env={"NUMBA_DEBUG_CACHE": "1"}, **CONFINED))
    assert "data loaded" in log
    assert "data saved" not in log


def test_every_kernel_is_in_it(image):
    """An algorithm that refuses the grid of the warm-up would otherwise compile in every new container."""
    listing = ["find", "/opt/tieline/kernels", "-name", "*.nbi", "-printf", "%f "]
    files = finished(DockerContainer(image, command=listing, **CONFINED))
    written = {
        f"{path.stem}.{name}"
        for package in ("core", "node")
        for path in (ROOT / package).rglob("*.py")
        for name in re.findall(r"^@\w*kernel\ndef (\w+)", path.read_text(), re.MULTILINE)
    }
    assert written == {file.partition("-")[0] for file in files.split()}


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the emulated processor is an x86-64")
def test_its_kernels_run_on_a_processor_without_avx(image, tmp_path):
    python = "/qemu -cpu Nehalem /opt/tieline/bin/python"
    script = f"""set -e
        {python} -c 'import llvmlite.binding as llvm; print(llvm.get_host_cpu_name())'
        tieline --version >/dev/null
        NUMBA_DEBUG_CACHE=1 {python} -m tieline_node run /etc/tieline/bundle"""
    volumes = [split(tmp_path), (tool("qemu-x86_64-static"), "/qemu", "ro")]
    processor, *lines = finished(
        DockerContainer(image, command=["sh", "-c", script], volumes=volumes, **CONFINED)
    ).splitlines()
    assert processor == "nehalem"
    assert any("data loaded" in line for line in lines)
    assert not any("data saved" in line for line in lines)
    state = list(csv.DictReader(line for line in lines if not line.startswith("[cache]")))
    assert np.abs(phasors(state) - phasors(read_rows(CASES / "ieee118-tree" / "expected.csv"))).max() < 1e-6
