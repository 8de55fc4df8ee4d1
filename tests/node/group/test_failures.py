"""What live sessions do in each kind of failure, on the simulated network."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from support.packet_network import PacketNetwork
from support.random_grids import full_rows, make_grid, meters_at
from support.simulated import CALM, PERIOD, START, World
from tieline.estimates import BusStatus
from tieline.estimators.wls import Wls
from tieline.exchange.inline import Conditions
from tieline.exchange.messages import Exchange, Message
from tieline.grid.partition import Partition
from tieline.measurements.averaging import Averager
from tieline.measurements.meters import Frame
from tieline_node.group.endpoint import WINDOW, Endpoint
from tieline_node.group.frame_choice import HELD_FRAMES
from tieline_node.wire.packets import Halted


def ring(algorithm="wls", settings=None, rows=None, **config):
    """Areas a to d in a ring, with the reference bus in a and no angle meter."""
    grid = make_grid([(bus, bus % 8 + 1) for bus in range(1, 9)])
    meters = meters_at(grid, [row for row in full_rows(grid) if rows is None or rows(row)])
    return World(0, 4, algorithm, settings, problem=(grid, meters, Partition.from_names("aabbccdd")), **config)


def seconds(world, name):
    return [(done.estimate.frame.time - START).total_seconds() for done, _ in world.history[name]]


def assert_exact(world):
    assert world.check()[2] < 1e-7
    assert not any(node.session.errors for node in world.nodes)


def test_lost_late_repeated_and_reordered_packets_change_nothing():
    calm, rough = (ring("map", period=2.0, link_timeout=1, max_backlog=5) for _ in range(2))
    rough.network.conditions, rough.network.repeats = replace(CALM, loss=0.1, jitter=0.01), 0.3
    for world in (calm, rough):
        world.run(13.9)
    assert sum(node.session.endpoint.resent for node in rough.nodes) > 10
    for name in calm.names:
        assert seconds(rough, name) == seconds(calm, name) == [2, 4, 6, 8, 10, 12]
        for (one, _), (other, _) in zip(calm.history[name], rough.history[name], strict=True):
            np.testing.assert_array_equal(one.estimate.state, other.estimate.state)


def test_a_failed_tree_link_gives_a_new_tree_and_complete_estimates():
    world = ring()
    world.run(1)
    other = world.last("a").area.tree.neighbours["a"][0]
    world.cut("a", other)
    world.run(2)
    assert {str(world.last(name).area.tree.neighbours) for name in world.names} == {
        str(world.last("a").area.tree.neighbours)
    }
    assert other not in (*world.last("a").area.tree.neighbours["a"], *world.last("a").area.group.live_neighbours)
    assert seconds(world, "a")[-1] > 2.5
    assert world.check()[1] == 0
    assert_exact(world)


def test_a_split_names_who_is_missing_and_who_has_no_reference():
    world = ring()
    world.run(1)
    world.cut("b", "c")
    world.cut("d", "a")
    world.run(2)
    assert world.last("a").area.group.missing == world.last("b").area.group.missing == ("c", "d")
    assert world.last("c").area.group.missing == world.last("d").area.group.missing == ("a", "b")
    assert set(world.last("b").estimate.bus_status[:2]) == {BusStatus.OK}
    assert set(world.last("c").estimate.bus_status[:2]) == {BusStatus.NO_REFERENCE}
    assert_exact(world)


def test_a_farewell_spares_the_others_the_timeout():
    world = ring(link_timeout=30)
    world.run(10)
    world.session("c").endpoint.leave("")
    world.crash("c")
    world.run(2 * PERIOD)
    assert world.last("a").area.group.missing == ("c",)


@pytest.mark.parametrize("fault", ["silent", "an hour ahead", "an hour behind"])
def test_an_area_with_a_bad_feed_is_named_holds_nobody_up_and_comes_back(fault):
    world = ring(period=0.0625, assess_every=0)
    world.run(0.5)
    if fault == "silent":
        world.silent_feeds.add("c")
    else:
        world.clock_errors["c"] = timedelta(hours=1 if "ahead" in fault else -1)
    world.run(1.55)
    for name in world.names:
        assert (world.last(name).without_readings, world.last(name).area.group.missing) == (("c",), ())
        assert seconds(world, name)[-4:] == [1.8125, 1.875, 1.9375, 2.0]
    world.silent_feeds.clear()
    world.clock_errors.clear()
    world.run(0.5)
    for name in world.names:
        assert not any(done.without_readings for done, _ in world.history[name][-4:])
        assert seconds(world, name)[-4:] == [2.3125, 2.375, 2.4375, 2.5]
    assert_exact(world)


def test_a_frame_that_one_area_estimated_alone_is_not_taken_up_again():
    world = ring(link_timeout=0.1)
    world.run(PERIOD - 0.1)
    for name in "bcd":
        world.network.pause(name)
    world.run(0.3)
    assert (seconds(world, "a"), world.last("a").area.group.missing) == ([PERIOD], ("b", "c", "d"))
    world.silent_feeds.update(world.names)
    for name in "bcd":
        world.network.resume(name)
    world.run(1)
    assert seconds(world, "a") == [PERIOD]
    assert_exact(world)


def test_an_area_without_meters_is_neither_waited_for_nor_missed():
    world = ring(rows=lambda row: row[1] not in (4, 5))
    world.silent_feeds.add("c")
    world.run(1.4)
    assert seconds(world, "c") == [0.375, 0.75, 1.125]
    assert world.check()[:2] == (12, 0)


def test_nothing_is_published_without_new_readings():
    world = ring()
    world.run(1)
    world.silent_feeds.update(world.names)
    world.run(5)
    assert [seconds(world, name) for name in world.names] == [[0.375, 0.75]] * 4


@pytest.mark.parametrize("calm", [0.3, 1.3], ids=["at once", "while leases are renewed"])
def test_an_overloaded_group_skips_to_the_newest_frame_and_counts(calm):
    world = ring(period=0.0625, assess_every=0, link_timeout=2, feed_timeout=1)
    world.run(calm)
    world.network.conditions = replace(CALM, delay=0.03)
    world.run(8)
    world.network.conditions = CALM
    world.run(1.02)
    for name in world.names:
        times = seconds(world, name)
        assert world.session(name).skipped == round((times[-1] - times[0]) / 0.0625) + 1 - len(times) > 60
    assert max(done.began - done.arrived for done, _ in world.history["a"][10:]) < 2


def test_steady_fast_feeds_never_wait_for_a_sweep():
    world = ring(period=1 / 64, assess_every=0)
    world.network.conditions, kinds = Conditions(delay=1e-4), []
    transmit = world.network.transmit
    world.network.transmit = lambda to, packet: (
        packet.message and kinds.append(type(packet.message.body).__name__),
        transmit(to, packet),
    )
    world.run(0.7)
    assert len(world.history["a"]) > 40
    assert 0 < kinds.count("FrameOffers") / 6 < 10
    world.run(51 / 64 - 0.4)  # it ends with three leases of 16 frames, each with a frame that grants it
    assert sum(done.began > done.arrived for done, _ in world.history["a"][-51:]) == 0
    assert not any(node.session.skipped for node in world.nodes)
    assert_exact(world)


def test_waiting_frames_are_bounded():
    world = ring()
    world.run(1)
    session, frame = world.session("a"), world.last("a").estimate.frame
    for number in range(1, 1001):
        session.add_frame(replace(frame, time=frame.time + timedelta(seconds=number)), 0)
    assert session.skipped == 1000 - HELD_FRAMES


def test_deviations_come_every_nth_frame_and_are_marked():
    world = ring(assess_every=3)
    world.run(7.5 * PERIOD)
    marks = [(done.assessed, done.estimate.state_std is not None) for done, _ in world.history["b"]]
    assert marks == [(turn % 3 == 0,) * 2 for turn in range(7)]


def test_an_estimators_pace_is_honoured():
    world = ring("map", {"scada_period": 1}, period=0.25)
    world.run(3.2)
    area = world.areas["b"]
    expected = list(Averager(area.meters, 1).paced(frame.take(area.meters.rows) for frame in world.frames.values()))
    assert seconds(world, "b") == [1, 2, 3]
    for (done, _), frame in zip(world.history["b"], expected, strict=True):
        np.testing.assert_array_equal(done.estimate.frame.values, frame.values)


def test_a_frame_that_does_not_converge_has_no_numbers():
    world = ring(settings={"max_iterations": 1, "start": "flat"})
    world.run(0.5)
    estimate = world.last("a").estimate
    assert not estimate.converged
    assert np.isnan(estimate.state).all()


@pytest.mark.parametrize("fault", ["raises", "sends nothing"])
def test_a_faulty_step_costs_that_frame_only(monkeypatch, fault):
    step = Wls.step

    def faulty(self, frame: Frame):
        if self.area.name == "b" and frame.time == START + timedelta(seconds=2 * PERIOD):
            if fault == "raises":
                raise ZeroDivisionError
            yield Exchange({}, self.area.neighbours[:1])
            yield Exchange({}, self.area.neighbours[:1])
        return (yield from step(self, frame))

    monkeypatch.setattr(Wls, "step", faulty)
    world = ring(step_timeout=0.25, feed_timeout=0.1)
    world.run(4.5 * PERIOD)
    assert [seconds(world, name) for name in world.names] == [[0.375, 1.125, 1.5]] * 4
    assert any(node.session.errors for node in world.nodes)
    assert world.check()[2] < 1e-7


def test_a_sender_cannot_run_further_ahead_than_the_window():
    network, packets = PacketNetwork(Conditions()), []
    sender = Endpoint("a", "b", 1, lambda _, packet: packets.append(packet), network.clock)
    step = Exchange({"b": Message(Halted())})
    while sender.post(step) or sender.take(step) is not None:
        assert len(packets) < WINDOW
    assert (len(packets), sender.awaited(step)) == (WINDOW, ["b"])


def square(areas):
    grid = make_grid([(1, 2), (2, 3), (3, 4), (4, 1)])
    problem = grid, meters_at(grid, full_rows(grid)), Partition.from_names(areas)
    world = World(0, problem=problem, period=0.0625, assess_every=0)
    world.run(0.5)
    return world


@pytest.mark.parametrize("wrong", "ab")
def test_of_two_areas_the_one_whose_clock_jumps_ahead_is_left_out(wrong):
    world = square("aabb")
    world.clock_errors[wrong] = timedelta(seconds=5)
    world.run(1.55)
    assert [(seconds(world, name)[-1], world.last(name).without_readings) for name in "ab"] == [(2.0, (wrong,))] * 2
    world.clock_errors.clear()
    world.run(0.5)
    assert [(seconds(world, name)[-1], world.last(name).without_readings) for name in "ab"] == [(2.5, ())] * 2
    assert_exact(world)


@pytest.mark.parametrize("areas", ["aabb", "aabc"])
def test_the_readings_of_a_clock_that_stays_ahead_are_not_used_once_their_stamps_come_true(areas):
    world = square(areas)
    world.clock_errors["b"] = timedelta(seconds=5)
    world.run(7)
    for name in world.names:
        assert seconds(world, name)[-1] > 7.25
        assert {done.without_readings for done, _ in world.history[name][-90:]} == {("b",)}
    assert_exact(world)
