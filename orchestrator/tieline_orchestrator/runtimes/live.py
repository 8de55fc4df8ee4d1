"""Live nodes as processes on this machine."""

import http.client
import signal
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Self

from tieline.errors import LinkError, listed
from tieline_node.bundle.folder import Bundle, folder_name
from tieline_node.terminal import note
from tieline_orchestrator.bundles import loopback
from tieline_orchestrator.runtimes.launch import launch, link_options, prepare, reserve_port, uninterrupted
from tieline_orchestrator.runtimes.node_process import NodeProcess
from tieline_orchestrator.runtimes.process import lost_node
from tieline_orchestrator.runtimes.subscriber import Subscriber

_STOP_SECONDS = 15


class LiveNodes:
    """Entering starts a node for each bundle, and leaving stops them all. If we are killed, they go on.

    They get free ports and log into files of ours, unless they run `as_configured`: then they keep the addresses in
    node.json and log to our standard error. `environment` has TIELINE_* settings by area.
    """

    def __init__(
        self,
        bundles: Sequence[Bundle],
        *,
        as_configured: bool = False,
        environment: Mapping[str, Mapping[str, str]] | None = None,
    ) -> None:
        self.bundles = {bundle.area.name: bundle for bundle in bundles}
        self.processes: dict[str, NodeProcess] = {}
        self.listen = {name: bundle.config.listen for name, bundle in self.bundles.items()}
        self.publish = {name: address for name, bundle in self.bundles.items() if (address := bundle.config.publish)}
        self.http = {name: address for name, bundle in self.bundles.items() if (address := bundle.config.http)}
        feeds = {name: bundle.config.feeds for name, bundle in self.bundles.items()}
        self.scada = {name: own.scada for name, own in feeds.items() if own and own.scada}
        self._as_configured, self._environment = as_configured, environment or {}
        self._logs: dict[str, Path] = {}

    def __enter__(self) -> Self:
        prepare(next(iter(self.bundles.values())).plan)
        with ExitStack() as stack:
            if not self._as_configured:
                scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tieline-")))
                for name in self.bundles:
                    self.listen[name], self.publish[name] = loopback(reserve_port(stack)), loopback(reserve_port(stack))
                    self.http[name] = f"127.0.0.1:{reserve_port(stack)}"
                    if name in self.scada:
                        self.scada[name] = loopback(reserve_port(stack))
                    self._logs[name] = scratch / f"{folder_name(name)}.log"
            stack.callback(lambda: self.stop(*self.processes))
            for name in self.bundles:
                self.start(name)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def start(self, name: str) -> None:
        """Start an area's node, or start it again on the same addresses. One that still runs is killed first."""
        if name in self.processes:
            self.kill(name)
        bundle, options = self.bundles[name], ["--live"]
        if not self._as_configured:
            options += [*link_options(bundle, self.listen), f"--publish={self.publish[name]}"]
            options += [f"--http={self.http[name]}"]
        environment = dict(self._environment.get(name, {}))
        if name in self.scada and (feeds := bundle.config.feeds):
            moved = feeds.model_copy(update={"scada": self.scada[name]})
            if moved != feeds:
                environment.setdefault("TIELINE_FEEDS", moved.model_dump_json())
        with uninterrupted():
            self.processes[name] = launch(bundle, options, self._logs.get(name), environment)

    def kill(self, name: str) -> None:
        """End a node as a crash would."""
        self.processes[name].kill()

    def stop(self, *names: str) -> None:
        """End nodes cleanly, even paused ones."""
        for name in names:
            self.processes[name].send_signal(signal.SIGTERM)
            if hasattr(signal, "SIGCONT"):
                self.processes[name].send_signal(signal.SIGCONT)
        deadline = time.monotonic() + _STOP_SECONDS
        try:
            for name in names:
                self.processes[name].wait(max(deadline - time.monotonic(), 0))
        finally:
            for name in names:
                self.kill(name)

    def subscriber(self) -> Subscriber:
        """A subscriber to all of them, yet to be entered."""
        return Subscriber(list(self.bundles.values()), self.publish)

    def log(self, name: str) -> str:
        """What a node has logged, in all its lives."""
        return self._logs[name].read_text(errors="replace") if name in self._logs else ""

    def get(self, name: str, path: str) -> tuple[int, str]:
        """The status and body of a node's /healthz, /readyz or /metrics. The status is 0 if it does not answer."""
        try:
            with closing(http.client.HTTPConnection(self.http[name], timeout=5)) as connection:
                connection.request("GET", path)
                response = connection.getresponse()
                return response.status, response.read().decode()
        except (OSError, http.client.HTTPException):
            return 0, ""

    def wait_ready(self, *names: str, timeout: float = 300) -> None:
        """Wait until these nodes, or all, are ready. Raises if one ends instead."""
        waiting, deadline = list(names or self.bundles), time.monotonic() + timeout
        while waiting := [name for name in waiting if self.get(name, "/readyz")[0] != 200]:
            for name in waiting:
                if (status := self.processes[name].poll()) is not None:
                    raise lost_node(name, status, self.log(name))
            if time.monotonic() > deadline:
                raise LinkError(f"The node of area {listed(waiting)} was not ready within {timeout:g} s.")
            time.sleep(0.05)

    def wait(self) -> None:
        """Wait for as long as any node runs. Raises if one cannot start, or if all have ended and one of them badly."""
        running = set(self.processes)
        while still := {name for name, process in self.processes.items() if process.poll() is None}:
            if refused := [name for name, process in self.processes.items() if process.poll() == 2]:
                raise lost_node(refused[0], 2, self.log(refused[0]) or "see its error above.")
            for name in sorted(running - still):
                status, again = self.processes[name].poll(), f"`tieline-node run {self.bundles[name].folder}`"
                note(f"warning: the node of area {name} has ended with status {status}. {again} starts it again.")
            running = still
            time.sleep(0.2)
        for name, process in self.processes.items():
            if status := process.poll():
                raise lost_node(name, status, self.log(name) or "see its error above.")
