"""One process per area on this machine."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from tieline.errors import InputError, LinkError, TielineError
from tieline.runs import Report
from tieline.warm_up import warm_up
from tieline_node.bundle import Bundle
from tieline_node.codec import decode_report
from tieline_node.records import read_record
from tieline_node.terminal import ONE_THREAD
from tieline_node.wire import report_pb2

_POLL_SECONDS = 0.005
# The orchestrator sees a node die, so this only has to outlast the slowest frame.
_TIMEOUT_SECONDS = 600


class _Node:
    """A running node. It reports into a file, so that it never depends on the orchestrator."""

    def __init__(self, stack: ExitStack, bundle: Bundle, listeners: Mapping[str, socket.socket], scratch: Path) -> None:
        self.name = bundle.area.name
        reports, self._log = scratch / f"{bundle.folder.name}.pb", scratch / f"{bundle.folder.name}.log"
        self._reports = stack.enter_context(reports.open("w+b", buffering=0))
        address = {name: f"tcp://127.0.0.1:{listener.getsockname()[1]}" for name, listener in listeners.items()}
        listener = listeners[self.name].fileno()
        command = [
            sys.executable,
            "-P",
            "-m",
            "tieline_node",
            "run",
            str(bundle.folder.absolute()),
            f"--reports={reports}",
        ]
        command += [f"--listen={address[self.name]}", f"--listen-fd={listener}", f"--timeout={_TIMEOUT_SECONDS}"]
        command += [f"--neighbour={other}={address[other]}" for other in bundle.area.neighbours]
        with self._log.open("wb") as log:
            # Its own session keeps Ctrl-C from reaching it before we do.
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[listener],
                env=os.environ | ONE_THREAD,
                start_new_session=True,
            )
        stack.callback(self.process.wait)
        stack.callback(self.process.kill)

    def next_report(self) -> Report | None:
        data = read_record(self._reports)
        return None if data is None else decode_report(report_pb2.Report.FromString(data))

    def failure(self) -> TielineError:
        status, lines = self.process.returncode, self._log.read_text(errors="replace").strip().splitlines()
        cause = f"it was ended by signal {-status}." if status < 0 else "".join(lines[-1:]).removeprefix("error: ")
        error_type = InputError if status == InputError.exit_status else LinkError
        return error_type(f"The node of area {self.name} was lost: {cause or 'it ended before its last frame.'}")


def run_processes(bundles: Sequence[Bundle]) -> Generator[list[Report], None, None]:
    """Start the nodes and yield their reports. However this ends, no node is left running.

    The ports are bound here and inherited by the nodes, so nothing can take one in between.
    """
    warm_up(bundles[0].plan.algorithm.name)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tieline-")))
        with ExitStack() as ports:
            listeners = {
                bundle.area.name: ports.enter_context(socket.create_server(("127.0.0.1", 0))) for bundle in bundles
            }
            for listener in listeners.values():
                listener.setblocking(False)
            nodes = [_Node(stack, bundle, listeners, scratch) for bundle in bundles]
        while reports := _next_frame(nodes):
            yield reports


def _next_frame(nodes: Sequence[_Node]) -> list[Report]:
    reports: dict[str, Report] = {}
    while True:
        ended = [node for node in nodes if node.process.poll() is not None]
        for node in nodes:
            if node.name not in reports and (report := node.next_report()):
                reports[node.name] = report
        if len(reports) == len(nodes):
            return [reports[node.name] for node in nodes]
        lost = [node for node in ended if node.name not in reports and (node.process.returncode or reports)]
        if lost:
            # A signal or bad input is a cause; the others only report what they heard.
            raise min(lost, key=lambda node: node.process.returncode == 1).failure()
        if len(ended) == len(nodes):
            return []
        time.sleep(_POLL_SECONDS)
