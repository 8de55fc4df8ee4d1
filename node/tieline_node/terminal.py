"""What both commands do at the terminal: errors as one message, and the documented exit status."""

import gc
import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from tieline.errors import InputError, TielineError, printable
from tieline_node.compiling import attended_compiling

# Several nodes share a machine, and the dense blocks are too small to gain from threads.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Those that ask a program to end. Windows has no SIGHUP.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def note(text: str) -> None:
    """Tell the user something on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def pairs(option: str, items: Iterable[str] | None) -> dict[str, str]:
    """The KEY=VALUE arguments of a repeated option."""
    found = {}
    for item in items or ():
        key, equals, value = item.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{option} takes KEY=VALUE, not {item!r}.")
        found[key.strip()] = value.strip()
    return found


@contextmanager
def loading() -> Iterator[None]:
    """Imports make half a million objects that all stay, and searching them for cycles would be a sixth of the time."""
    gc.disable()
    loaded = len(sys.modules)
    try:
        yield
    finally:
        if len(sys.modules) > loaded:
            gc.freeze()
        gc.enable()


def _stop(number: int, _frame: object) -> NoReturn:
    raise SystemExit(128 + number)


def run_command(app: Callable[[], object]) -> None:
    """Run a command line. A signal unwinds it like Ctrl-C, so that what it started is cleaned up."""
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    for number in STOP_SIGNALS:
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _stop)
    # Imports make half a million objects that all stay, and searching them for cycles was a fifth of the start.
    gc.set_threshold(50_000)
    try:
        with attended_compiling(note):
            app()
    except TielineError as error:
        note(f"error: {error}")
        sys.exit(error.exit_status)
    except OSError as error:
        note(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}")
        sys.exit(2 if error.filename else 1)
    finally:
        # Searching Numba's many objects for cycles would only delay the exit.
        gc.freeze()
