"""One container per area, on a network that leads nowhere else."""

import os
import secrets
import shutil
import subprocess
import tempfile
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tieline.errors import InputError, TielineError
from tieline.runs import Report
from tieline_node.bundle.folder import read_bundle
from tieline_node.bundle.records import read_record
from tieline_node.wire import report_pb2
from tieline_node.wire.codec import decode_report
from tieline_orchestrator.bundles import split_job
from tieline_orchestrator.deploy.areas import replaying_area
from tieline_orchestrator.deploy.folder import mount_of, secrets_of, write_mounts
from tieline_orchestrator.deploy.workload import FILES, KEY, Workload
from tieline_orchestrator.job import Job
from tieline_orchestrator.runtimes.launch import uninterrupted
from tieline_orchestrator.runtimes.process import TIMEOUT_SECONDS, lost_node, next_frame

_LABEL = "tieline.run"
_POLL_SECONDS = 0.005
# It waits for the end of its input, which comes however we end, even by SIGKILL.
_CLEAN_UP = f"""
trap '' HUP INT TERM
read -r _
for container in $(docker ps --all --quiet --filter "label={_LABEL}=$1"); do docker rm --force "$container" & done
wait
docker network rm "$1"
rm -rf "$2"
"""
_CONFINED = (
    *("--read-only", "--cap-drop=ALL", "--security-opt=no-new-privileges"),
    *("--dns=127.0.0.1", "--log-driver=none", "--no-healthcheck"),
)


@dataclass(frozen=True)
class _Run:
    """The name of a run's network and of its containers' label, and its scratch folder."""

    name: str
    scratch: Path
    lifeline: int

    def docker(self, *arguments: str) -> str:
        """Run a command that creates something. It holds the lifeline, so that cleaning up waits for it."""
        command = subprocess.Popen(
            ["docker", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            pass_fds=[self.lifeline],
            start_new_session=True,
        )
        output, complaint = command.communicate()
        if command.returncode:
            raise TielineError(f"`docker {arguments[0]}` failed: {complaint.strip()}")
        return output.strip()


@contextmanager
def _cleaned_up() -> Iterator[_Run]:
    name, scratch = f"tieline-{secrets.token_hex(6)}", Path(tempfile.mkdtemp(prefix="tieline-"))
    ended, lifeline = os.pipe()
    cleaner = subprocess.Popen(
        ["sh", "-c", _CLEAN_UP, "sh", name, scratch],
        stdin=ended,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    os.close(ended)
    try:
        yield _Run(name, scratch, lifeline)
    finally:
        os.close(lifeline)
        cleaner.wait()


class _Container:
    """A node that sends its reports over standard output, so that it has nothing of this machine to write to."""

    def __init__(self, stack: ExitStack, run: _Run, area: str, workload: Workload, image: str) -> None:
        self.name, self._log = area, run.scratch / f"{workload.name}.log"
        mounts = [(mount_of(workload), FILES)] + [(path, KEY) for path in secrets_of(workload).values()]
        container = run.docker(
            *("create", f"--name={run.name}-{workload.name}", f"--label={_LABEL}={run.name}", *_CONFINED),
            *(f"--network={run.name}", f"--network-alias={workload.name}"),
            *(f"--mount=type=bind,readonly,source={run.scratch / source},target={target}" for source, target in mounts),
            *(f"--env={name}={value}" for name, value in workload.environment.items()),
            *(image, *workload.command, "--reports=/dev/stdout", f"--timeout={TIMEOUT_SECONDS}"),
        )
        reports = run.scratch / f"{workload.name}.pb"
        with uninterrupted(), reports.open("wb") as output, self._log.open("wb") as log:
            self._attached = subprocess.Popen(
                ["docker", "start", "--attach", container],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
                start_new_session=True,
            )
            stack.callback(self._attached.wait)
            stack.callback(self._attached.kill)
        self._reports = stack.enter_context(reports.open("rb", buffering=0))

    def next_report(self) -> Report | None:
        data = read_record(self._reports)
        return None if data is None else decode_report(report_pb2.Report.FromString(data))

    def status(self) -> int | None:
        status = self._attached.poll()
        return 128 - status if status and status > 128 else status

    def failure(self) -> TielineError:
        return lost_node(self.name, self.status() or 0, self._log.read_text(errors="replace"))


def _check(image: str) -> None:
    """Say what is missing. The image is never pulled unasked, as its default name is in no registry of ours."""
    if not shutil.which("docker"):
        raise InputError("--runtime docker needs the `docker` command. Install Docker, or use --runtime process.")
    engine = _ask(["version", "--format={{.Server.Version}}"])
    if engine.returncode:
        raise InputError(f"Docker does not answer: {engine.stderr.strip()} Start it, or use --runtime process.")
    if _ask(["image", "inspect", "--", image]).returncode:
        raise InputError(
            f"Docker has no image {image}. Run `docker build -t {image} .` in Tieline's source, "
            "or pull one and name it with --image."
        )


def _ask(arguments: Sequence[str]) -> "subprocess.CompletedProcess[str]":
    return subprocess.run(["docker", *arguments], stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)


def run_containers(job: Job, image: str) -> Generator[list[Report], None, None]:
    """Start the containers and yield their reports. However this ends, no container, network or key is left."""
    _check(image)
    with ExitStack() as stack:
        run = stack.enter_context(_cleaned_up())
        workloads = [replaying_area(read_bundle(folder)) for folder in split_job(job, run.scratch / "split")]
        write_mounts(run.scratch, workloads)
        run.docker("network", "create", "--internal", f"--label={_LABEL}={run.name}", run.name)
        nodes = [
            _Container(stack, run, area.name, workload, image)
            for area, workload in zip(job.plan.areas, workloads, strict=True)
        ]
        while reports := next_frame(nodes, lambda *_: time.sleep(_POLL_SECONDS)):
            yield reports
