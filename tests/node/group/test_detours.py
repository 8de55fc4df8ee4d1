"""Messages around a link that is down."""

import numpy as np
import pytest

from node.group.test_every_algorithm import P, error_of, optimum
from support.random_grids import make_grid, meters_at
from support.simulated import World
from tieline.errors import LinkError
from tieline.exchange import sweep
from tieline.exchange.inline import Conditions
from tieline.exchange.messages import Message
from tieline.grid.partition import Partition
from tieline_node.group.detours import Detours
from tieline_node.wire.packets import Packet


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
        assert (done.estimate.frame.time, done.area.missing) == (max(world.frames), ())
        assert done.area.cut_links == set(map(frozenset, cut))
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


def test_with_a_node_that_carries_nothing_the_estimate_fails(monkeypatch):
    monkeypatch.setattr(sweep, "REVISION", sweep.FIRST_REVISION)
    world = ring()
    world.cut("c", "d")
    world.run(1.9)
    for name in world.names:
        estimate = world.last(name).estimate
        assert not estimate.converged
        assert np.isnan(estimate.state).all()
        assert estimate.warnings[0].startswith("The link between areas c and d is down, and dc-bp needs it.")


@pytest.mark.parametrize(
    ("sender", "header"),
    [("e", [2, 3, 1, 0, 0]), ("b", [1, 3, 1, 0, 0]), ("b", [2, 9, 1, 0, 0]), ("b", [2, 3, 1, 0.5, 0])],
    ids=["from the wrong side", "no such link", "no such area", "not whole"],
)
def test_a_message_off_its_path_is_refused(sender, header):
    detours = Detours(ring().areas["a"].graph, "a", set(map(frozenset, ["ab", "bc", "de", "ea"])))

    def followed(sender, header):
        return detours.followed(Packet(sender, 0, b"", 0, 1), Message("detour:x", {"detour": np.array(header)}))

    assert followed("b", [2, 3, 1, 0, 0]) == "e"
    with pytest.raises(LinkError, match=f"Area {sender} passed on a message that has no path through it"):
        followed(sender, header)
