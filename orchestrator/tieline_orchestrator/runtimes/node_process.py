"""A node's process. It is forked from one blank, fully loaded process, as loading is most of a short run's time.

That process is started afresh and never reads a bundle, so each node still holds only its own area. Where it cannot
be had, each node loads by itself.
"""

import os
import socket
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from pathlib import Path

from tieline_node.terminal import ONE_THREAD

ALGORITHM_VARIABLE = "TIELINE_PRELOADED"


def start_loading(algorithm: str) -> None:
    """Start the blank process unless it runs. It loads this algorithm's kernels while the caller goes on."""
    with _for_a_new_python({ALGORITHM_VARIABLE: algorithm}):
        _has_blank_process()


def _has_blank_process() -> bool:
    """Start it if need be. It takes fork, and a temporary folder whose path is short enough for a socket."""
    if not hasattr(os, "fork"):
        return False
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload([f"{__package__}.preloaded"])
    try:
        forkserver.ensure_running()
    except OSError:
        return False
    return True


@contextmanager
def _for_a_new_python(variables: Mapping[str, str]) -> Iterator[None]:
    """`multiprocessing` takes no environment. Without the safe path, a file in this folder could pass for a module."""
    added = {**ONE_THREAD, "PYTHONSAFEPATH": "1", **variables}
    before = {name: os.environ[name] for name in added if name in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]
        os.environ.update(before)


def _run_node(
    name: str, arguments: Sequence[str], log: Path | None, environment: Mapping[str, str], reports: socket.socket | None
) -> None:
    # In a session of its own, it neither gets Ctrl-C before we do, nor ends with our terminal.
    if hasattr(os, "setsid"):
        os.setsid()
    # Its command line is that of the blank process, so on Linux `ps` and `top` show this name instead.
    with suppress(OSError):
        Path("/proc/self/comm").write_text(name, encoding="utf-8")
    if log:
        with log.open("ab") as output:
            for stream in (1, 2):
                os.dup2(output.fileno(), stream)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["tieline-node", *arguments, *([f"--report-socket={reports.detach()}"] if reports else [])]
    from tieline_node.cli import main

    main()


class NodeProcess:
    """`tieline-node` with these arguments, with its output added to a file or else to ours. It outlives us."""

    def __init__(
        self,
        name: str,
        arguments: Sequence[str],
        log: Path | None,
        environment: Mapping[str, str],
        reports: socket.socket | None = None,
    ) -> None:
        if log:
            log.touch()
        self.arguments = arguments
        with _for_a_new_python({}):
            context = get_context("forkserver") if _has_blank_process() else get_context("spawn")
            self._process = context.Process(target=_run_node, args=(name, arguments, log, environment, reports))
            self._process.start()
        assert self._process.pid is not None
        self.pid = self._process.pid
        self.sentinel = self._process.sentinel  # becomes ready when it ends

    def poll(self) -> int | None:
        """The exit status, once it has ended. It is negative after a signal."""
        return self._process.exitcode

    def wait(self, timeout: float | None = None) -> int | None:
        """The exit status, or None if it still runs after so many seconds."""
        self._process.join(timeout)
        return self.poll()

    def send_signal(self, number: int) -> None:
        """Signal it, unless it has ended."""
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self) -> None:
        """End it at once, and wait for that."""
        if self.poll() is None:
            self._process.kill()
        self.wait()
