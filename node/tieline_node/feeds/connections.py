"""What every feed does about a connection: saying why it failed, and pausing before the next attempt."""

import logging
import os
import socket
import ssl

from tieline_node.feeds.counters import DeviceState, DeviceStatus

SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 1.0
_log = logging.getLogger("tieline.feeds")


def next_pause(pause: float, *, worked: bool) -> float:
    """The seconds until the next attempt, given those before the last."""
    return SHORTEST_PAUSE if worked else min(2 * pause, _LONGEST_PAUSE)


def describe(error: Exception) -> str:
    """Why a connection failed, as part of a sentence."""
    if isinstance(error, socket.gaierror | UnicodeError):
        return "its host name is not known"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message.rstrip('.')})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({str(error.reason or 'it closed the connection').lower().replace('_', ' ')})"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error) or "the connection timed out"


class StateLog:
    """Keeps a device's state in its status, and logs it. Attempts that keep failing in the same way are told once."""

    def __init__(self, name: str, status: DeviceStatus) -> None:
        self._name, self._status = name, status
        self._told: str | None = None

    def note(self, state: DeviceState, problem: str = "") -> None:
        """`problem` is why it gives no readings, or not all of them."""
        self._status.state, self._status.problem = state, problem
        if (problem or state == DeviceState.STREAMING) and problem != self._told:
            self._told, level = problem, logging.WARNING if problem else logging.INFO
            _log.log(level, "%s is %s%s.", self._name, state, problem and f": {problem}")
