"""Starting a node as a process on this machine."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tieline.runs import Plan
from tieline.warm_up import warm_up
from tieline_node.bundle.folder import Bundle
from tieline_node.config import variables
from tieline_node.terminal import ONE_THREAD, STOP_SIGNALS
from tieline_orchestrator.runtimes.node_process import NodeProcess, start_loading


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and its like back while a process is started and noted, or nobody would know to end it.

    The handlers are swapped, because the new process would inherit blocked signals.
    """
    held: list[int] = []
    try:
        with ExitStack() as stack:
            for number in STOP_SIGNALS:
                if threading.current_thread() is threading.main_thread() and callable(signal.getsignal(number)):
                    stack.callback(signal.signal, number, signal.signal(number, lambda got, _: held.append(got)))
            yield
    finally:
        for received in held:
            signal.raise_signal(received)


def reserve_port(stack: ExitStack) -> int:
    """A free loopback port that stays ours until the stack closes, however often a node binds it and dies.

    Linux gives nobody a port that is bound, yet lets a server bind it by number while no other listens on it.
    Elsewhere the port is merely free at this moment.
    """
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port: int = holder.getsockname()[1]
    if sys.platform != "linux":
        holder.close()
    return port


def link_options(bundle: Bundle, addresses: Mapping[str, str]) -> list[str]:
    """The options that give a node these addresses for itself and its neighbours."""
    area, others = bundle.area, [one for one in bundle.neighbours if one in addresses]
    return [f"--listen={addresses[area.name]}", *(f"--neighbour={one}={addresses[one]}" for one in others)]


def prepare(plan: Plan) -> None:
    """Load what this plan's nodes need, so that the kernels are compiled once, and not by each of them."""
    start_loading(plan.algorithm.name)
    warm_up(plan.algorithm.name, plan.settings)


def launch(
    bundle: Bundle,
    options: Sequence[str],
    log: Path | None,
    environment: Mapping[str, str] | None = None,
    reports: socket.socket | None = None,
) -> NodeProcess:
    """Start `tieline-node run`, with its output added to a file or else to ours. A replay sends its `reports` there.

    Our own TIELINE_* settings are not passed on, as they cannot be meant for every node.
    """
    inherited = {name: value for name, value in os.environ.items() if name not in variables().values()}
    arguments = ["run", str(bundle.folder.absolute()), *options]
    return NodeProcess(
        f"area-{bundle.area.name}", arguments, log, inherited | ONE_THREAD | dict(environment or {}), reports
    )
