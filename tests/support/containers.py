"""Docker as the container tests use it."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
import urllib.request
from functools import cache
from pathlib import Path

import pytest
import yaml

from support.cases import ROOT

# A new machine builds the image within the first test.
NEEDS_DOCKER = [pytest.mark.containers, pytest.mark.timeout(2400)]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def require(present, reason):
    """Skip for want of a tool, but not in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def tool(name):
    require(shutil.which(name), f"{name} is not installed; scripts/install-container-tools installs it")
    return shutil.which(name)


def output_of(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def succeeds(*arguments):
    found = shutil.which(arguments[0])
    return bool(found) and subprocess.run(arguments, capture_output=True, check=False, timeout=60).returncode == 0


def builds_own_base():
    """Whether scripts/build-image can run, which needs no registry."""
    return os.geteuid() == 0 and succeeds("debootstrap", "--version")


@cache
def built_image():
    """The image of this source tree, or the one named by TIELINE_IMAGE."""
    require(succeeds("docker", "info"), "there is no Docker engine to talk to")
    if given := os.environ.get("TIELINE_IMAGE"):
        return given
    if builds_own_base():
        output_of(ROOT / "scripts" / "build-image", "tieline:test", env=os.environ | {"PYTHON": sys.executable})
    else:
        output_of("docker", "build", "--tag", "tieline:test", ROOT)
    return "tieline:test"


def compose_command(file):
    """Compose with a file, as a project of its own."""
    override, names = file.with_name("override.yaml"), yaml.safe_load(file.read_text())["services"]
    # A name that is not there yet must not be asked for outside.
    override.write_text(yaml.safe_dump({"services": {name: {"dns": ["127.0.0.1"]} for name in names}}))
    program = ["docker", "compose"] if succeeds("docker", "compose", "version") else [tool("docker-compose")]
    return [*program, "-p", f"tieline-{secrets.token_hex(4)}", "-f", file, "-f", override]


def wait_until(condition, what, seconds=180):
    """The first true value of a condition."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.2)
    return value


def http_get(host, port, path):
    """The body of a successful answer, or else None."""
    try:
        with _DIRECT.open(f"http://{host}:{port}{path}", timeout=10) as answer:
            return answer.read() or b" "
    except OSError:
        return None


def complete_state(host, port):
    """What a collector shows, once every area's estimate is complete."""

    def state():
        shown = json.loads(http_get(host, port, "/api/state") or "null")
        return shown if shown and all(area["health"] == "complete" for area in shown["areas"]) else None

    return wait_until(state, "the collector to show every area as complete")


def generate_example(out, *options):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    output_of(ROOT / "k8s" / "generate", out, *options, env=os.environ | {"PATH": path})
    return out
