"""Whether ZeroMQ must be told to use IPv6 for an address."""

import re
import socket
import threading

_NAME = re.compile(r"tcp://(?![\d.]+:|\[)([^:]*)")
_FIRST_WAIT = 0.5  # seconds; a look-up that gets no answer takes many


def host_name(address: str) -> str | None:
    """The DNS name in an address, if it has one."""
    found = _NAME.match(address)
    return found[1] if found else None


class Name:
    """A name to connect to.

    ZeroMQ tries only a name's first address. With IPv6 on, that is the IPv6 one if there are both, on which a peer
    seldom listens. So it is on only while the name has no IPv4 address. One that comes later is then reached too.
    """

    def __init__(self, name: str) -> None:
        self._name, self._lacks_ipv4 = name, False
        self._look_up: threading.Thread | None = None

    def needs_ipv6(self) -> bool:
        """By the last answer. Only the first call waits for one, and each asks again for the next."""
        is_first = self._look_up is None
        if self._look_up is None or not self._look_up.is_alive():
            self._look_up = threading.Thread(target=self._ask, daemon=True)
            self._look_up.start()
        self._look_up.join(_FIRST_WAIT * is_first)
        return self._lacks_ipv4

    def _ask(self) -> None:
        try:
            self._lacks_ipv4 = all(family != socket.AF_INET for family, *_ in socket.getaddrinfo(self._name, None))
        except (OSError, UnicodeError):
            self._lacks_ipv4 = True
