"""The errors that Tieline raises on purpose. Each message is written for the user."""

from collections.abc import Sequence


class TielineError(Exception):
    """Base of all deliberate errors."""

    exit_status = 1


class InputError(TielineError, ValueError):
    """A file, option or setting is wrong."""

    exit_status = 2


class NotConvergedError(TielineError):
    """The iteration ended without reaching an optimum."""


class UnobservableError(TielineError):
    """The measurements determine no bus at all."""


class LinkError(TielineError):
    """A neighbour is silent, lost or out of step."""


def listed(items: Sequence[object], most: int = 8) -> str:
    """Spell a list for a message: `1, 2 and 3`, or `1, 2 and 40 more`."""
    words = [str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
