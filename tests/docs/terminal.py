"""A user's terminal in an empty folder, which takes a page's lines as they are printed.

The one thing that it adds is a free port, to the commands that would listen on a fixed one.
"""

import json
import os
import random
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from typer.testing import CliRunner

from support.cases import read_rows
from tieline_orchestrator.cli import app

# Below the ports that the system gives out by itself, and above the defaults.
_PORTS, _PORTS_OF_A_SPLIT = range(20000, 32000), 24


class Terminal:
    """With `in_process`, a `tieline` command that ends by itself is called here, which saves loading it each time."""

    def __init__(self, folder, stack):
        self.folder, self.in_process, self._stack = folder, True, stack
        self.environment = os.environ | {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        }

    def run(self, line, *more, status=0):
        """Run a line to its end."""
        words = self._words(line, more)
        if self.in_process and words[0] == "tieline":
            result = CliRunner().invoke(app, words[1:], env=self.environment, catch_exceptions=False)
            done = subprocess.CompletedProcess(words, result.exit_code, result.stdout, result.stderr)
        else:
            done = subprocess.run(
                words, cwd=self.folder, env=self.environment, capture_output=True, text=True, check=False
            )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, f"{line}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
        return done

    def run_all(self, block):
        return [self.run(line) for line in block]

    @contextmanager
    def running(self, line):
        """A line that runs until Ctrl-C. It must then end well, and leave no process behind."""
        with (
            tempfile.TemporaryFile("w+") as log,
            subprocess.Popen(
                self._words(line, ()),
                cwd=self.folder,
                env=self.environment,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                # A test run in the background ignores Ctrl-C, and would pass that on.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            ) as process,
        ):
            try:
                yield process
                assert process.poll() is None, f"{line} ended by itself"
            finally:
                left = _interrupt(process)
                log.seek(0)
                print(errors := log.read())
        assert (process.returncode, left) == (0, [])
        assert "Traceback" not in errors

    def rows(self, path):
        return read_rows(self.folder / path)

    def summary(self, results="results"):
        return json.loads((self.folder / results / "summary.json").read_text("utf-8"))

    def _words(self, line, more):
        words = [*shlex.split(line, comments=True), *map(str, more)]
        match words:
            case ["tieline", "split", *_]:
                words += ["--first-port", str(self._reserve_ports())]
            case ["tieline", "watch", *_] | ["tieline", "deploy", "compose", *_]:
                words += ["--port", "0"]
            case ["tieline", "demo" | "simulate", *options] if {"--live", "--serve"} & set(options):
                words += ["--port", "0"]
        return words

    def _reserve_ports(self):
        """The first of a run of free ports, which stay bound so that only a server that names them can have them."""
        while True:
            first = random.choice(_PORTS)
            with suppress(OSError), ExitStack() as stack:
                for port in range(first, first + _PORTS_OF_A_SPLIT):
                    holder = stack.enter_context(socket.socket())
                    holder.bind(("127.0.0.1", port))
                    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                if sys.platform == "linux":
                    self._stack.push(stack.pop_all())
                return first


def _interrupt(process):
    """Press Ctrl-C. Returns the processes that had to be killed after that."""
    if process.poll() is not None:
        return []
    family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
    process.send_signal(signal.SIGINT)
    with suppress(subprocess.TimeoutExpired):
        process.wait(60)
    left = psutil.wait_procs(family, timeout=5)[1]
    for one in left:
        one.kill()
    return left
