"""Node processes that are forked from one blank, fully loaded process. Loading is most of a short run's time.

That process is started afresh and never reads a bundle, so each node still holds only its own area.
"""

import multiprocessing
import os
import sys
from collections.abc import Sequence
from pathlib import Path

CAN_FORK = hasattr(os, "fork")


def start_loading() -> None:
    """Start the blank process, which loads while the caller goes on."""
    if CAN_FORK:
        from multiprocessing import forkserver

        multiprocessing.set_forkserver_preload([f"{__package__}.preloaded"])
        forkserver.ensure_running()


def _run_node(arguments: Sequence[str], log: Path) -> None:
    from tieline_node.cli import main
    from tieline_node.config import variables

    os.setsid()
    with log.open("ab") as output:
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
    for name in variables().values():
        os.environ.pop(name, None)
    sys.argv = ["tieline-node", *arguments]
    main()


class ForkedNode:
    """`tieline-node` with these arguments, behind the part of `subprocess.Popen` that a run needs."""

    def __init__(self, arguments: Sequence[str], log: Path) -> None:
        log.touch()
        self._process = multiprocessing.get_context("forkserver").Process(target=_run_node, args=(arguments, log))
        self._process.start()
        self.kill, self.wait = self._process.kill, self._process.join

    def poll(self) -> int | None:
        """The exit status, once it has ended."""
        return self._process.exitcode
