"""What a command does while kernels compile: it says so, and puts the other cores to work."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

NOTICE = "Compiling the numerical kernels that this run needs. Each is done once, and all take up to a minute."
_QUIET_SECONDS = 1.0  # a kernel or two are not worth a word
_MOST_HELPERS = 5
# A run needs one of these before those that the helpers compile, so without it they are missing too.
_FIRST, _FIRST_OF_LONG_TABLES = "_join_groups", "find_cells"


class _Compiling(logging.Handler):
    def __init__(self, note: Callable[[str], None]) -> None:
        super().__init__()
        self._note: Callable[[str], None] | None = note
        self._began: float | None = None
        self.helpers: list[subprocess.Popen[bytes]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self._began = self._began or time.monotonic()
        is_cold = record.args in ((_FIRST,), (_FIRST_OF_LONG_TABLES,))
        if self._note and (is_cold or time.monotonic() - self._began > _QUIET_SECONDS):
            self._note(NOTICE)
            self._note = None
        if is_cold and not self.helpers:
            with suppress(OSError):
                self._start_helpers(long_tables=record.args != (_FIRST,))

    def _start_helpers(self, *, long_tables: bool) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        count, quiet = min(cores - 1, _MOST_HELPERS), subprocess.DEVNULL
        for number in range(count):
            call = f"rehearse({number}, {count}, long_tables={long_tables})"
            command = [sys.executable, "-P", "-c", f"import gc; gc.disable(); from tieline.rehearsals import *; {call}"]
            self.helpers.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))


@contextmanager
def attended_compiling(note: Callable[[str], None]) -> Iterator[None]:
    """Within the block, compiling is announced and helped. The helpers end with it."""
    logger, handler = logging.getLogger("tieline.compiling"), _Compiling(note)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        for helper in handler.helpers:
            helper.kill()
            helper.wait()
