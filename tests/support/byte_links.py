"""A node's links on a simulated network, carrying bytes as real ones do, so that steady frames take the shortcut."""

from typing import NamedTuple

from tieline_node.wire.envelope import Envelopes


class Datagram(NamedTuple):
    sender: str
    data: bytes


class ByteLinks:
    def __init__(self, network, member):
        self._network, self._name = network, member.name
        self.envelopes = Envelopes(b"plan", member.graph)

    def transmit(self, other, packet):
        self.send(other, self.envelopes.encode(other, packet))

    def send(self, other, data):
        self._network.transmit(other, Datagram(self._name, data))

    def deliver(self, session, datagram):
        if not session.take(datagram.data, datagram.sender):
            session.receive(self.envelopes.decode(datagram.data))
