"""The faults of one file, gathered so that the user can mend them all at once."""

import logging

from tieline.errors import InputError, listed, printable
from tieline.formats import limits

_CAUSES_SHOWN = 100


def warn(text: str) -> None:
    """Say what a reader had to assume. Unless logging is set up otherwise, it goes to standard error."""
    logging.getLogger("tieline").warning("warning: %s", printable(text))


def quoted(text: str) -> str:
    """A user's text for a message, cut short."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


class Problems:
    """Causes with their places. `word` is what the source calls a place: a line or a row."""

    def __init__(self, source: str, word: str = "line") -> None:
        self._source, self._word = source, word
        self._lines: dict[str, list[int]] = {}
        self._count = 0

    def __bool__(self) -> bool:
        return bool(self._count)

    def add(self, line: int, cause: str) -> None:
        """Note a fault. So many that the file is plainly another thing end the reading."""
        self._lines.setdefault(cause, []).append(line)
        self._count += 1
        if self._count >= limits.FAULTS:
            raise InputError(f"{self._report()}\nThe rest of {self._source} was not checked.")

    def check(self) -> None:
        """Raise the faults so far, if there are any."""
        if self._count:
            raise InputError(self._report())

    def _report(self) -> str:
        found = sorted((sorted(set(lines)), cause) for cause, lines in self._lines.items())
        report = [
            f"{self._source}, {self._word}{'s' * (len(lines) > 1)} {listed(lines)}: {cause}"
            for lines, cause in found[:_CAUSES_SHOWN]
        ]
        if len(found) > _CAUSES_SHOWN:
            report.append(
                f"There are {len(found) - _CAUSES_SHOWN} more faults from {self._word} {found[len(report)][0][0]} on."
            )
        return "\n".join(report)
