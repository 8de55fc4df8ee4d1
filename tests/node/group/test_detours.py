"""Messages around a link that is down."""

import pytest

from node.group.test_every_algorithm import P, error_of, optimum
from support.random_grids import make_grid, meters_at
from support.simulated import World
from tieline.errors import LinkError
from tieline.exchange.inline import Conditions
from tieline.grid.partition import Partition
from tieline_node.group.detours import Detours
from tieline_node.wire.packets import Detour, Packet


def ring(settings=None, loss=0.0):
    """Five areas of one bus each, so that a detour has four hops."""
    grid = make_grid([(bus, bus % 5 + 1) for bus in range(1, 6)])
    problem = grid, meters_at(grid, [(P, k, k) for k in range(5)]), Partition.from_names("abcde")
    world = World(0, 5, "dc-bp", settings, problem=problem, period=1, link_timeout=0.1)
    world.network.conditions = Conditions(delay=1e-5, jitter=1e-5, loss=loss)
    return world


def assert_exact(world, cut):
    for name in world.names:
        done = world.last(name)
        assert (done.estimate.frame.time, done.area.group.missing) == (max(world.frames), ())
        assert done.area.group.cut_links == set(map(frozenset, cut))
        assert error_of(done.area, done.estimate, optimum(world, "dc", done)) < 1e-7
    assert not any(node.session.errors for node in world.nodes)


@pytest.mark.parametrize(
    ("settings", "directions"),
    [({}, ["cd"]), ({"asynchronous": True}, ["cd", "dc"]), ({"real_time": True}, ["cd", "dc"])],
    ids=["in step, cut one way", "asynchronous", "real time"],
)
def test_beliefs_go_around_a_link_until_it_returns(settings, directions):
    world = ring(settings, loss=0.002)
    world.run(0.5)
    world.network.cut |= set(map(tuple, directions))
    world.run(0.99)
    assert_exact(world, ["cd"])
    world.network.cut.clear()
    world.run(1)
    assert_exact(world, [])


@pytest.mark.parametrize(
    ("hop", "ends"),
    [("e", "cd"), ("b", "bd"), ("b", "cz")],
    ids=["from the wrong side", "no such link", "no such area"],
)
def test_a_message_off_its_path_is_refused(hop, ends):
    detours = Detours(ring().areas["a"].graph, "a", set(map(frozenset, ["ab", "bc", "de", "ea"])))

    def followed(hop, ends):
        return detours.followed(Packet(hop, 0, b"", 0, 1), Detour(*ends, 0, 0, False, None))

    assert followed("b", "cd") == "e"
    with pytest.raises(LinkError, match=f"Area {hop} passed on a message that has no path through it"):
        followed(hop, ends)
