"""Runs inside a released node, and notes each line of the release that took part in making a message."""

import sys
from pathlib import Path

from tieline.exchange.messages import Message

_make, _seen, _notes = Message.__init__, set(), Path("spoken").absolute()


def _noting(self, *arguments, **keywords):
    _make(self, *arguments, **keywords)
    frame, places = sys._getframe(1), []
    while frame:
        places.append((frame.f_code.co_filename, frame.f_lineno))
        frame = frame.f_back
    if (chain := tuple(places)) not in _seen:
        _seen.add(chain)
        if not any(file.endswith("warm_up.py") for file, _ in chain):
            with _notes.open("a") as notes:
                notes.writelines(f"{file.rpartition('site-packages/')[2]}:{line}\n" for file, line in chain)


Message.__init__ = _noting
