"""The examples that install something."""

import os
import shutil
import sys

import pytest

from docs.pages import Block, shown
from support.containers import require, succeeds

pytestmark = [pytest.mark.installs, pytest.mark.timeout(1800)]


@shown(block=Block("README.md#tieline"))
def test_make(checkout, block):
    # One file stands for the whole suite, which `make test` has just run or will run.
    checkout.environment["PYTEST_ADDOPTS"] = "tests/core/exchange/test_message_tree.py"
    demo, test = checkout.run_all(block)
    assert "Gap to the centralized" in demo.stdout
    assert " passed" in test.stdout


@shown(block=Block("install.md#install"))
def test_pip(checkout, block):
    checkout.run(f"'{sys.executable}' -m venv elsewhere")
    scripts = checkout.folder / "elsewhere" / "bin"
    checkout.environment["PATH"] = os.pathsep.join([str(scripts), os.defpath])
    checkout.run_all(block)
    assert str(scripts.parent) in checkout.run("python -c 'import tieline; print(tieline.__file__)'").stdout
    checkout.run_all(Block("dashboard.md#the-report"))
    assert "118 of 118 buses" in (checkout.folder / "report.html").read_text("utf-8")


@shown(block=Block("deployment.md#what-is-tested")[:1])
def test_the_container_tools(checkout, block):
    # It changes the machine, so it runs only where .ci/run has done the same.
    if not os.environ.get("CI"):
        pytest.skip("it installs Debian packages; set CI to allow that")
    require(os.geteuid() == 0 and shutil.which("apt-get"), "it needs root on Debian")
    checkout.run_all(block)
    assert all(map(shutil.which, ("debootstrap", "qemu-x86_64-static")))
    assert shutil.which("docker-compose") or succeeds("docker", "compose", "version")
