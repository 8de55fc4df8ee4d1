"""The errors that Tieline raises on purpose. Each message is written for the user."""

import re
from collections.abc import Sequence

# What a terminal would obey: control codes but for tab and line feed, and the marks that reverse text.
_CONTROLS = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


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


def printable(text: str) -> str:
    """Text for a terminal, in which control codes are spelled out, as `\\x1b`."""
    return _CONTROLS.sub(lambda code: ascii(code[0])[1:-1], text)


def counted(count: int, one: str, many: str | None = None) -> str:
    """`1 bus`, `1,354 buses`."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def listed(items: Sequence[object], most: int = 8) -> str:
    """Spell a list for a message: `1, 2 and 3`, or `1, 2 and 40 more`."""
    words = [printable(str(item)).replace("\n", "\\n") for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
