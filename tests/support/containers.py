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
from support.release import RELEASE, released_source
from tieline_node.wire.checksums import unsealed

# A new machine builds the image within the first test.
NEEDS_DOCKER = [pytest.mark.containers, pytest.mark.timeout(2400)]
# A command for an area's container, whose output is for `dumped`.
DUMP_STORE = [
    *("python3", "-S", "-c"),
    "import sqlite3\n"
    "store = sqlite3.connect('file:/var/lib/tieline/store.sqlite?mode=ro', uri=True)\n"
    "for row in store.execute('SELECT sequence, hex(publication) FROM estimates ORDER BY 1'): print(*row)",
]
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


@cache
def released_image():
    """The release's Dockerfile and source. It shares the base with the image of this tree."""
    source, tag, options = released_source(), f"tieline:release-{RELEASE}", []
    if builds_own_base():
        base = output_of(ROOT / "scripts" / "make-base-image").strip()
        wheels = output_of(
            "bash", source / "scripts" / "gather-wheels", base, env=os.environ | {"PYTHON": sys.executable}
        )
        options = ["--network=none", f"--build-arg=BASE={base}", f"--build-arg=WHEELS={wheels.strip()}"]
    output_of("docker", "build", "--tag", tag, *options, source)
    return tag


def dumped(text):
    """The bytes of each stored publication, by its number."""
    rows = [(int(number), bytes.fromhex(data)) for number, data in map(str.split, text.splitlines())]
    return {number: unsealed(data, number) for number, data in rows}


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
