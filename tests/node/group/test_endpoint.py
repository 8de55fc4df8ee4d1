"""The link protocol between two areas, on a clock of our own."""

from tieline.exchange.messages import Exchange, Message
from tieline_node.group.endpoint import Endpoint


def test_both_first_messages_may_be_lost():
    now, wire = [0.0], []
    ends = {
        name: Endpoint(name, [other], 1, lambda *sent: wire.append(sent), lambda: now[0])
        for name, other in ("ab", "ba")
    }
    steps = {name: Exchange({other: Message("hello")}, [other]) for name, other in ("ab", "ba")}
    for name, end in ends.items():
        end.post(steps[name])
    wire.clear()
    for _ in range(5):
        now[0] += 0.1
        for end in ends.values():
            end.tick()
        while wire:
            receiver, packet = wire.pop(0)
            ends[receiver].receive(packet)
    assert [end.awaited(steps[name]) for name, end in ends.items()] == [[], []]
