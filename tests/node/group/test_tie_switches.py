"""The switches of a tie line, while the area at its far end is away."""

import numpy as np
import pytest

from node.group.test_every_algorithm import PERIOD, error_of
from support import textbook
from support.random_grids import full_rows, make_grid, meters_at
from support.simulated import World
from tieline.exchange.inline import Conditions
from tieline.grid.partition import Partition

STATUS, TIE = 6, 4
each_kind = pytest.mark.parametrize(("algorithm", "slots"), [("wls", 1), ("wls", 3), ("map", 1), ("gn-bp", 1)])


def switch(world, closed):
    world.model = textbook.Model(world.grid, world.meters, np.append(np.ones(TIE, bool), closed))
    world.run(4 * PERIOD)


def assert_right(world, missing):
    """Taken as closed, the open line would carry some 1 pu, and spoil the injections at its end in a."""
    for name in set(world.names) - set(missing):
        done = world.last(name)
        assert (done.area.group.missing, done.estimate.frame.time) == (missing, max(world.frames))
        assert done.estimate.converged
        assert error_of(done.area, done.estimate, world.truth) < 0.012
    estimate, area = world.last("a").estimate, world.areas["a"]
    assert estimate.closed[area.grid.branches.numbers.tolist().index(TIE + 1)] == world.model.switches[-1]


def opened(algorithm, slots, switches_at):
    """The line has opened, and then c has died."""
    grid = make_grid([(1, 2), (2, 3), (3, 4), (4, 5), (1, 5)])
    meters = meters_at(grid, [*full_rows(grid), *((STATUS, bus, TIE) for bus in switches_at)])
    problem, truth = (grid, meters, Partition.from_names("aabbc")), np.column_stack([np.ones(5), -np.arange(5) / 40])
    world = World(0, 3, algorithm, problem=problem, truth=truth, period=PERIOD, frames_in_flight=slots)
    world.network.conditions = Conditions(delay=1e-5, jitter=1e-5)
    world.run(1.9 * PERIOD)
    switch(world, closed=False)
    assert_right(world, ())
    world.crash("c")
    world.run(4 * PERIOD)
    return world


@each_kind
def test_a_line_that_was_open_at_both_ends_stays_open_when_only_ours_closes(algorithm, slots):
    world = opened(algorithm, slots, [0, 4])
    world.model.switches[-2] = True
    world.run(4 * PERIOD)
    assert_right(world, ("c",))


@each_kind
def test_a_line_that_was_open_only_at_our_end_closes_with_it(algorithm, slots):
    world = opened(algorithm, slots, [0])
    switch(world, closed=True)
    assert_right(world, ("c",))


@each_kind
def test_a_missing_neighbours_switch_keeps_its_last_state(algorithm, slots):
    world = opened(algorithm, slots, [4])
    assert_right(world, ("c",))
    world.crash("a")
    world.start("a")
    world.run(6 * PERIOD)
    assert_right(world, ("c",))
    world.start("c")
    switch(world, closed=True)
    assert_right(world, ())
