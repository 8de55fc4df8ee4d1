"""Which of several incarnations of a neighbour counts. Times are in seconds, and a node's patience is one."""

import pytest

from tieline_node.group.twins import Twins
from tieline_node.wire.packets import Advert, Packet

ADDRESSED, DEAF = 7, 8


def packet(incarnation, *, hears=False, **fields):
    adverts = (Advert("b", 3, incarnation, (("a", 1),)),) if hears else ()
    return Packet("b", incarnation, b"", 0, 1.0, adverts=adverts, **fields)


def test_a_restart_counts_at_once_and_a_straggler_is_no_twin():
    twins = Twins("a")
    assert [twins.keeps(packet(incarnation), 0.1) for incarnation in (1, 2, 1, 2)] == [True, True, False, True]
    assert not twins.lives_on(packet(1), 0.2)


@pytest.mark.parametrize("order", [(ADDRESSED, DEAF), (DEAF, ADDRESSED)])
def test_the_one_that_hears_us_is_kept_until_it_falls_silent(order):
    twins = Twins("a")
    assert all(twins.keeps(packet(incarnation), 0) for incarnation in order)
    assert twins.keeps(packet(ADDRESSED, hears=True), 0.1)
    for now in (0.5, 1.0, 1.5):
        assert not twins.keeps(packet(DEAF), now)
        assert twins.keeps(packet(ADDRESSED), now)
    assert twins.lives_on(packet(DEAF), 1.5)
    assert not twins.keeps(packet(DEAF, farewell=""), 1.6)
    assert twins.keeps(packet(DEAF), 2.6)
