"""One process per area on this machine, which replays its frames."""

import socket
import tempfile
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from contextlib import ExitStack
from itertools import chain
from multiprocessing.connection import wait
from pathlib import Path
from typing import Protocol

from tieline.errors import InputError, LinkError, TielineError
from tieline.runs import Report
from tieline_node.bundle.folder import Bundle, folder_name
from tieline_node.group.report_stream import ReportReceiver
from tieline_orchestrator.bundles import loopback
from tieline_orchestrator.runtimes.launch import launch, link_options, prepare, reserve_port, uninterrupted

# The orchestrator sees a node die, so this only has to outlast the slowest frame.
TIMEOUT_SECONDS = 600


class ReportingNode(Protocol):
    """A node that replays its frames, wherever it runs."""

    name: str

    def next_report(self) -> Report | None:
        """The next report, if it has come."""

    def status(self) -> int | None:
        """The exit status, once it has ended."""

    def failure(self) -> TielineError:
        """Why it ended too early."""


def lost_node(name: str, status: int, log: str) -> TielineError:
    """The error for a node that ended with this status and output."""
    last_line = "".join(log.strip().splitlines()[-1:])
    cause = f"it was ended by signal {-status}." if status < 0 else last_line.removeprefix("error: ")
    error_type = InputError if status == InputError.exit_status else LinkError
    return error_type(f"The node of area {name} was lost: {cause or 'it ended before its last frame.'}")


class _Node:
    """A running node, which sends its reports over a socket."""

    def __init__(self, stack: ExitStack, bundle: Bundle, addresses: Mapping[str, str], scratch: Path) -> None:
        self.name = bundle.area.name
        self._log = scratch / f"{folder_name(self.name)}.log"
        self._link, theirs = map(stack.enter_context, socket.socketpair())
        self._reports, self._is_open = ReportReceiver(self._link, bundle), True
        options = [f"--timeout={TIMEOUT_SECONDS}", *link_options(bundle, addresses)]
        with uninterrupted(), theirs:
            self._process = launch(bundle, options, self._log, reports=theirs)
            stack.callback(self._process.kill)

    def next_report(self) -> Report | None:
        if not (self._is_open and wait([self._link], 0)):
            return None
        report = self._reports.receive()
        self._is_open = report is not None
        return report

    def events(self, *, is_awaited: bool, is_running: bool) -> list[socket.socket | int]:
        """What becomes ready when it has news."""
        return [*[self._link] * (is_awaited and self._is_open), *[self._process.sentinel] * is_running]

    def status(self) -> int | None:
        return self._process.poll()

    def failure(self) -> TielineError:
        return lost_node(self.name, self._process.poll() or 0, self._log.read_text(errors="replace"))


def is_lone_operator(bundles: Sequence[Bundle]) -> bool:
    """Whether this is one operator's bundle, and it has neighbours."""
    return len(bundles) == 1 and bundles[0].own is not None and bool(bundles[0].neighbours)


def run_processes(bundles: Sequence[Bundle]) -> Generator[list[Report], None, None]:
    """Start the nodes and yield their reports. However this ends, no node is left running.

    They get free ports, but for an operator whose neighbours run elsewhere and know it by its card.
    """
    prepare(bundles[0].plan)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tieline-")))
        addresses = {
            bundle.area.name: bundle.config.listen if is_lone_operator(bundles) else loopback(reserve_port(stack))
            for bundle in bundles
        }
        nodes = [_Node(stack, bundle, addresses, scratch) for bundle in bundles]

        def until_news(reported: Collection[str], ended: Collection[str]) -> None:
            events = (
                one.events(is_awaited=one.name not in reported, is_running=one.name not in ended) for one in nodes
            )
            wait(list(chain.from_iterable(events)))

        while reports := next_frame(nodes, until_news):
            yield reports


def next_frame(
    nodes: Sequence[ReportingNode], pause: Callable[[Collection[str], Collection[str]], None]
) -> list[Report]:
    """Wait for every node's next report. There are none when all have ended well. Raises if a node is lost.

    `pause` is given the names of those that have reported, and of those that have ended.
    """
    reports: dict[str, Report] = {}
    while True:
        ended = [node for node in nodes if node.status() is not None]
        for node in nodes:
            if node.name not in reports and (report := node.next_report()):
                reports[node.name] = report
        if len(reports) == len(nodes):
            return [reports[node.name] for node in nodes]
        lost = [node for node in ended if node.name not in reports and (node.status() or reports)]
        if lost:
            # A signal or bad input is a cause; the others only report what they heard.
            raise min(lost, key=lambda node: node.status() == 1).failure()
        if len(ended) == len(nodes):
            return []
        pause(reports, [node.name for node in ended])
