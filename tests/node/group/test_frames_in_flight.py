"""Over slow links, frames that overlap keep up with a rate at which one at a time cannot."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from support import textbook
from support.pipelined import PipelinedRun
from support.random_grids import full_rows, make_grid, meters_at, random_state, readings
from support.simulated import CALM, START, World
from tieline.errors import InputError, LinkError
from tieline.estimates import merge
from tieline.exchange.inline import Conditions, InlineNetwork
from tieline.exchange.messages import Exchange, Message
from tieline.grid.partition import Partition
from tieline.runs import make_plan
from tieline_node.group.pipeline import overlapped


def share_estimated(slots):
    world = World(3, 4, period=0.05, frames_in_flight=slots, max_backlog=2, link_timeout=1, feed_timeout=0.5)
    world.network.conditions = replace(CALM, delay=0.02)
    world.run(8)
    before = {name: len(world.history[name]) for name in world.names}
    world.run(5)
    assert world.check()[2] < 1e-7
    assert not any(node.session.errors for node in world.nodes)
    return min(len(world.history[name]) - before[name] for name in world.names) / 100


def test_overlapping_frames_keep_up():
    assert share_estimated(1) < 0.3
    assert share_estimated(16) > 0.9


@pytest.mark.parametrize("gaps", [{0: 0}, {1: 1}, {2: 2}, {0: 2, 3: 0}], ids=str)
def test_a_gap_in_a_feed_costs_no_other_frame(gaps):
    """Each of these areas lacks one frame, so many after the first such."""
    world = World(3, 4, period=0.05, frames_in_flight=8, max_backlog=2, link_timeout=1, feed_timeout=0.5)
    world.network.conditions = replace(CALM, delay=0.005, jitter=0.005)
    lacking = set()
    for place, later in gaps.items():
        name, time = world.names[place], 1 + 0.05 * later
        world.network.at(time - 0.01, partial(world.silent_feeds.add, name))
        world.network.at(time + 0.01, partial(world.silent_feeds.remove, name))
        lacking.add(20 + later)
    world.run(0.9)
    before = [node.session.regroupings for node in world.nodes]
    world.run(1.6)
    assert [node.session.regroupings for node in world.nodes] == [count + 1 for count in before]
    for name in world.names:
        found = {round((done.estimate.frame.time - START).total_seconds() / 0.05) for done, _ in world.history[name]}
        assert set(range(10, 35)) - found == lacking
    assert world.check()[2] < 1e-7
    assert not any(node.session.errors for node in world.nodes)


def test_a_filter_cannot_overlap():
    world = World(0, 2, "map", frames_in_flight=2)
    with pytest.raises(InputError, match="frames_in_flight is 2, but in map each frame waits for the last"):
        world.run(1)


@pytest.mark.parametrize("slots", [2, 3, 5])
def test_a_switch_reading_reaches_the_frames_in_other_slots(slots):
    random, grid = np.random.default_rng(0), make_grid([(1, 2), (2, 3), (3, 4), (4, 1), (1, 3)])
    analog = meters_at(grid, full_rows(grid))
    meters, state = meters_at(grid, [*full_rows(grid), (6, 0, 4)]), random_state(random, grid)
    said, frames, models = {3: 0, 7: 1, 8: 0}, [], []
    closed = np.ones(5, bool)
    for number in range(14):
        closed = np.append(closed[:4], said.get(number, closed[4])).astype(bool)
        frame = readings(random, grid, analog, state, closed=closed)
        models.append((textbook.Model(grid, analog, closed), frame))
        frames.append(
            replace(frame, values=np.append(frame.values, said.get(number, np.nan)), stds=np.append(frame.stds, 0))
        )
    plan = make_plan(grid, meters, Partition.from_names("abcc"))
    run = PipelinedRun(plan, Conditions(delay=0.01, jitter=0.02, loss=0.1))
    for parts, (model, frame) in zip(run.overlapped(frames, slots), models, strict=True):
        optimum, *_ = textbook.least_squares(model, frame, state, [0])
        assert textbook.gap(merge(plan.areas, parts).state, optimum) < 1e-8


def test_a_message_for_no_slot_is_refused():
    def choose():
        yield Exchange(expect=["b"])

    def stray():
        yield Exchange({"a": Message("an offer", slot=7)})

    grid = make_grid([(1, 2)])
    group = make_plan(grid, meters_at(grid, full_rows(grid)), Partition.from_names("ab")).areas[0].group
    with pytest.raises(LinkError, match="Area b is out of step: no frame in flight waits for its message"):
        InlineNetwork().run({"a": overlapped(group, 2, choose, None, None), "b": stray()})
