"""How long a node takes from `docker start` to ready, beside the same node as a process. Needs the image."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

from tieline_orchestrator.runtimes.kinds import IMAGE


def output_of(*arguments: object) -> str:
    return subprocess.run(list(map(str, arguments)), capture_output=True, text=True, check=True).stdout.strip()


def seconds_to_ready(command: list[str]) -> float:
    """From running a command to the time in the node's first log line, which says that it is ready."""
    began = time.time()
    with ExitStack() as stack:
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        stack.callback(process.terminate)
        assert process.stderr
        for line in process.stderr:
            if '"Ready."' in line:
                return datetime.fromisoformat(json.loads(line)["time"]).timestamp() - began
    raise SystemExit(f"{command} ended before it was ready.")


def in_container(image: str, bundle: Path) -> float:
    container = output_of(
        *("docker", "create", "--read-only", "--network=none", "--tmpfs=/var/lib/tieline:uid=10001,mode=700"),
        *(f"--volume={bundle}:/etc/tieline/bundle:ro", image),
    )
    try:
        return seconds_to_ready(["docker", "start", "--attach", container])
    finally:
        output_of("docker", "rm", "--force", container)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--image", default=os.environ.get("TIELINE_IMAGE", IMAGE))
    given = parser.parse_args()
    repeats, tieline = 1 if given.quick else 5, (sys.executable, "-m", "tieline_orchestrator")
    try:
        output_of("docker", "image", "inspect", given.image)
    except (OSError, subprocess.CalledProcessError):
        print(f"Not measured: Docker has no image {given.image}.")
        return
    print("| IEEE 118 in one area | Container, s | Process, s | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        output_of(*tieline, "simulate", "case118", "--meters=mixed", "--frames=2", "--out", scratch)
        for algorithm in ["wls"] if given.quick else ["wls", "map"]:
            folder = Path(scratch, algorithm)
            options = "--live", "--algorithm", algorithm, "--out", folder
            bundle = Path(output_of(*tieline, "split", "case118", Path(scratch, "measurements.csv"), *options))
            output_of("chmod", "-R", "a+rX", bundle)
            node = [sys.executable, "-m", "tieline_node", "run", str(bundle), "--store", str(folder / "store.sqlite")]
            node += ["--listen=tcp://127.0.0.1:*", "--publish=tcp://127.0.0.1:*", "--http=127.0.0.1:0"]
            seconds_to_ready(node)  # it may have to compile
            process = statistics.median(seconds_to_ready(node) for _ in range(repeats))
            container = statistics.median(in_container(given.image, bundle) for _ in range(repeats))
            print(f"| `{algorithm}` | {container:.2f} | {process:.2f} | {container / process:.2f} |")


if __name__ == "__main__":
    main()
