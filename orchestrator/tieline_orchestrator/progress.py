"""Progress of long runs, on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from tieline_node.terminal import note

Item = TypeVar("Item")
_QUIET_SECONDS = 10


def tracked(items: Iterable[Item], what: str, total: int | None = None) -> Iterator[Item]:
    """Pass items on, with a bar on a terminal and otherwise a line every few seconds."""
    total = len(items) if total is None and isinstance(items, Sized) else total
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
            yield from progress.track(items, total=total, description=what)
        return
    shown = time.monotonic()
    for count, item in enumerate(items, 1):
        yield item
        if time.monotonic() - shown > _QUIET_SECONDS:
            note(f"{what}: {count}" + (f" of {total}" if total else ""))
            shown = time.monotonic()
