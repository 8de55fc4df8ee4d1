"""IEC 104 stations on c104, which shares no code with our library. It is under the GPL, and so only a peer in tests."""

import sys
from contextlib import contextmanager

import pytest

from support.relay import HOST, free_port

c104 = pytest.importorskip("c104") if sys.platform == "darwin" else __import__("c104")

_VALUES = {
    "M_SP": bool,
    "M_DP": c104.Double,
    "M_ST": c104.Int7,
    **dict.fromkeys(("M_ME_NA", "M_ME_ND", "M_ME_TD"), lambda count: c104.NormalizedFloat(count / 32768)),
    **dict.fromkeys(("M_ME_NB", "M_ME_TE"), c104.Int16),
    **dict.fromkeys(("M_ME_NC", "M_ME_TF"), float),
}


class Peer:
    def __init__(self, server):
        self.port, self._server, self._points = server.port, server, {}

    def add(self, common_address, address, type_name, value):
        """A type is named like M_ME_NC. A normalized value is given as its 16-bit count."""
        station = self._server.get_station(common_address) or self._server.add_station(common_address)
        point = station.add_point(address, getattr(c104.Type, f"{type_name}_1"))
        self._points[common_address, address] = point, _VALUES.get(type_name) or _VALUES[type_name[:4]]
        self.set(common_address, address, value, report=False)

    def set(self, common_address, address, value, *qualities, report=True):
        """Qualities are named like Invalid."""
        point, made = self._points[common_address, address]
        point.value, quality = made(value), c104.Quality()
        for name in qualities:
            quality |= getattr(c104.Quality, name)
        if point.type != c104.Type.M_ME_ND_1:
            point.quality = quality
        if report:
            point.transmit(c104.Cot.SPONTANEOUS)


@contextmanager
def c104_server():
    server = c104.Server(ip=HOST, port=free_port(), select_timeout_ms=100)
    server.start()
    try:
        yield Peer(server)
    finally:
        server.stop()
