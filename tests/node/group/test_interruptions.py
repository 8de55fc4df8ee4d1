"""A filter whose memory went out of date while frames were missed."""

import numpy as np
import pytest

from node.group.test_every_algorithm import IM, IN_ONE_AREA, PERIOD, VA, P, error_of, power_system, quick_world
from support import textbook
from support.random_grids import meters_at
from tieline.estimates import BusStatus
from tieline.estimators.base import OUTDATED
from tieline.estimators.map.filter import MapFilter
from tieline.grid.partition import Partition
from tieline.runs import InlineRun

MAPS = [("map", {}), ("map", {"prior": "bus"}), ("map", {"bad_data": True})]
FILTERS = [
    *MAPS,
    ("track", {}),
    ("local", {}),
    ("pmhe", {}),
    ("mpmhe", {}),
    ("pmhe", {"coupling": "paper"}),
    ("mhe", {}),
]
# Each is what begins an interruption, and what ends it.
INTERRUPTIONS = {
    "crash": (lambda world: world.crash(world.names[-1]), lambda world: world.start(world.names[-1])),
    "pause": (lambda world: world.network.pause(world.names[-1]), lambda world: world.network.resume(world.names[-1])),
    "no feeds": (lambda world: world.silent_feeds.update(world.names), lambda world: world.silent_feeds.clear()),
}


def running(algorithm, settings, angle_meters_at=range(9), areas="abcaaccbb"):
    (grid, meters, _), truth = power_system()
    kept = (meters.types != VA) | np.isin(meters.bus, angle_meters_at)
    # A moving horizon reads only phasors, so it has currents where the others have powers.
    types = np.where((meters.types >= P) & algorithm.endswith("mhe"), meters.types + IM - P, meters.types)
    meters = meters_at(grid, np.column_stack([types, meters.bus, meters.branch])[kept])
    partition = Partition.from_names("a" * 9 if algorithm in IN_ONE_AREA else areas)
    return quick_world(algorithm, settings, (grid, meters, partition), truth)


def after_the_return(world, end):
    """Each estimate of a new frame that has all areas' readings, with its distance from the truth."""
    since = max(world.frames)
    end(world)
    world.run(7 * PERIOD)
    assert not any(node.session.errors for node in world.nodes)
    found = [
        (done.estimate, error_of(done.area, done.estimate, world.truths[done.estimate.frame.time]))
        for name in world.names
        for done, _ in world.history[name]
        if done.estimate.frame.time > since and not done.area.group.missing + done.without_readings
    ]
    assert len(found) >= 3 * len(world.names)
    return found


def assert_as_good_as_the_meters(found):
    """Within three deviations of a voltmeter. With the old memory, the errors are 0.03 to 0.2."""
    assert all(estimate.converged for estimate, _ in found)
    assert max(error for _, error in found) < 0.012


@pytest.mark.parametrize(("algorithm", "settings"), FILTERS, ids=str)
@pytest.mark.parametrize("interruption", INTERRUPTIONS)
def test_the_state_moves_meanwhile(algorithm, settings, interruption):
    world, (begin, end) = running(algorithm, settings), INTERRUPTIONS[interruption]
    world.run(5.9 * PERIOD)
    begin(world)
    for _ in range(20):
        world.truth = world.truth * [1, 1.03] - [0.001, 0]
        world.run(PERIOD)
    world.run(8 * PERIOD)  # in which the others catch up with the ramp
    assert_as_good_as_the_meters(after_the_return(world, end))


@pytest.mark.parametrize("algorithm", ["pmhe", "mpmhe"])
def test_an_outdated_memory_is_not_passed_along_a_chain_of_areas(algorithm):
    world, (begin, end) = running(algorithm, {}, areas="abdaaccba"), INTERRUPTIONS["no feeds"]
    world.run(5.9 * PERIOD)
    begin(world)
    world.truth = world.truth * [1, 1.8] - [0.02, 0]
    world.run(20 * PERIOD)
    assert_as_good_as_the_meters(after_the_return(world, end))


@pytest.mark.parametrize(("algorithm", "horizon"), [("mhe", 1), ("mhe", 3), ("mhe", 8), ("mmhe", 1)])
def test_a_moving_horizon_takes_missed_frames_as_it_does_frames_without_readings(algorithm, horizon):
    world, (begin, end) = running(algorithm, {"horizon": horizon, "rotation": "off"}), INTERRUPTIONS["no feeds"]
    world.run(5.9 * PERIOD)
    begin(world)
    world.run(4 * PERIOD)
    after_the_return(world, end)
    live = {done.estimate.frame.time: done.estimate for done, _ in world.history["a"]}
    frames = [frame if time in live else frame.without(slice(None)) for time, frame in world.frames.items()]
    assert len(frames) == len(live) + 4
    for [report] in InlineRun(world.plan).reports(frames):
        if estimate := live.get(report.estimate.frame.time):
            np.testing.assert_allclose(estimate.state_std, report.estimate.state_std, rtol=1e-6)
            np.testing.assert_allclose(estimate.state, report.estimate.state, rtol=0, atol=1e-8)


@pytest.mark.parametrize("coupling", ["relay", "frame", "paper"])
def test_areas_stay_coupled_while_every_second_frame_is_missed(coupling):
    world, (begin, end) = running("pmhe", {"coupling": coupling}), INTERRUPTIONS["no feeds"]
    world.run(5.9 * PERIOD)
    for change in [begin, end] * 6:
        change(world)
        world.run(PERIOD)
    for name in world.names:
        assert len(world.history[name]) == 11
        for done, _ in world.history[name][5:]:
            assert np.isfinite(done.estimate.state).all()
            assert textbook.gap(done.estimate.state, world.truth[done.area.grid.buses.rows]) < 0.004


def withhold(world, rows):
    """These readings are in no frame from now on."""
    feed = world._feed
    world._feed = lambda name, frame: feed(name, frame.without(rows))


@pytest.mark.parametrize(("algorithm", "settings"), [*MAPS, ("local", {}), ("pmhe", {}), ("mhe", {})], ids=str)
def test_a_bus_whose_meters_come_back_late_is_not_shown_as_it_was_remembered(algorithm, settings):
    world, (begin, end) = running(algorithm, settings), INTERRUPTIONS["no feeds"]
    world.run(5.9 * PERIOD)
    begin(world)
    world.truth = world.truth + np.outer(np.arange(9) == 2, [0.02, 0.08])
    world.run(2000 * PERIOD)
    withhold(world, (world.meters.bus == 2) | (world.meters.branch == 3))
    since, name = max(world.frames), world.names[world.partition.of_bus[2]]
    end(world)
    world.run(3 * PERIOD)
    found = [done for done, _ in world.history[name] if done.estimate.frame.time > since]
    assert len(found) >= 2
    for done in found:
        row = done.area.grid.buses.rows.tolist().index(2)
        assert done.estimate.converged
        # It has no number, or one that is as far off as its deviation says.
        assert not np.any(np.abs(done.estimate.state[row] - world.truth[2]) > 4 * done.estimate.state_std[row])


@pytest.mark.parametrize(("algorithm", "settings"), MAPS, ids=str)
def test_a_remembered_angle_is_no_reference_once_the_only_pmu_is_lost(algorithm, settings):
    world = running(algorithm, settings, angle_meters_at=[0])
    world.turn = 0.03
    world.run(5.9 * PERIOD)
    for change, status in ((world.crash, BusStatus.NO_REFERENCE), (world.start, BusStatus.OK)):
        change("a")
        world.run(6 * PERIOD)
        assert {code for name in "bc" for code in world.last(name).estimate.bus_status[:3]} == {status}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_particles_that_diverge_fail_that_frame_and_start_again():
    world = running("upf", {}, areas="a" * 9)
    rest, world.turn = world.truth, 0.3
    world.run(120 * PERIOD)
    estimates = [done.estimate for done, _ in world.history["a"]]
    assert any("particles diverged" in " ".join(estimate.warnings) for estimate in estimates)
    assert all(np.isfinite(estimate.state).all() == estimate.converged for estimate in estimates)
    world.truth, world.turn = rest, 0
    world.run(120 * PERIOD)
    assert error_of(world.last("a").area, world.last("a").estimate, rest) < 0.02


@pytest.mark.parametrize(("algorithm", "settings"), MAPS, ids=str)
@pytest.mark.parametrize("angle_meters_at", [range(9), [0]], ids=["PMUs everywhere", "one PMU"])
def test_the_phasors_turn_while_the_network_is_split(algorithm, settings, angle_meters_at):
    world = running(algorithm, settings, angle_meters_at)
    world.turn = 0.03
    world.run(5.9 * PERIOD)
    world.cut("a", "b")
    world.crash("c")
    world.run(12 * PERIOD)
    found = after_the_return(world, lambda world: (world.network.cut.clear(), world.start("c")))
    assert_as_good_as_the_meters(found)
    assert OUTDATED in found[0][0].warnings
    assert not any(len(estimate.dropped) for estimate, _ in found if OUTDATED in estimate.warnings)


def test_an_area_that_began_alone_gives_up_its_own_angles():
    world = running("map", {}, angle_meters_at=[])
    world.run(0.5 * PERIOD)
    world.crash("a")
    world.run(6.4 * PERIOD)
    found = after_the_return(world, lambda world: world.start("a"))
    assert_as_good_as_the_meters(found)
    assert OUTDATED in found[0][0].warnings


@pytest.mark.parametrize(("algorithm", "settings"), FILTERS, ids=str)
def test_a_memory_that_still_fits_is_kept(algorithm, settings):
    world, (begin, end) = running(algorithm, settings), INTERRUPTIONS["crash"]
    world.run(5.9 * PERIOD)
    begin(world)
    world.run(6 * PERIOD)
    since, name = max(world.frames), world.names[-1]
    assert not any(OUTDATED in estimate.warnings for estimate, _ in after_the_return(world, end))
    first = world.history[name][0][0]
    resumed = next(done for done, _ in world.history[name] if done.estimate.frame.time > since)
    assert resumed.estimate.state_std[0, 0] < 0.9 * first.estimate.state_std[0, 0]


def test_the_test_takes_a_sweep_only_as_a_group_forms(monkeypatch):
    calls, as_it_is = [], MapFilter.interrupt
    monkeypatch.setattr(MapFilter, "interrupt", lambda *arguments: calls.append(as_it_is(*arguments)))
    world = running("map", {})
    world.run(5.9 * PERIOD)
    assert (len(world.history["a"]), len(calls)) == (5, 3)
