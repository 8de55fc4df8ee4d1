"""Each algorithm as live nodes, of which one dies and returns."""

import pickle
from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest

import tieline
from support import textbook
from support.histories import linear_system, measured
from support.random_grids import make_grid, meters_at, readings
from support.running import split_live
from support.simulated import START, World
from tieline.estimates import BusStatus
from tieline.estimators.particle.dynamics import operating_point
from tieline.estimators.registry import ALGORITHMS
from tieline.exchange.inline import Conditions
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements
from tieline.runs import InlineRun
from tieline_orchestrator.job import make_job
from tieline_orchestrator.runtimes.live import LiveNodes
from tieline_orchestrator.training.fit import train
from tieline_orchestrator.training.history import history_of
from tieline_orchestrator.training.options import Options, Sharing

PERIOD = 0.25
VM, VA, P, Q, IM, IA = range(6)
IN_ONE_AREA = ("mhe", "mmhe")
# The direct method whose optimum each must reach, on whatever readings it has.
OPTIMA = {"dc-bp": "dc", "gn-bp": "wls"}
CHOICES = [
    *((name, {}) for name in ALGORITHMS if name not in IN_ONE_AREA),
    ("dc-bp", {"real_time": True}),
    ("dc-bp", {"asynchronous": True}),
]
every_algorithm = pytest.mark.parametrize(
    ("algorithm", "settings"), CHOICES, ids=[" ".join([name, *settings]) for name, settings in CHOICES]
)


@cache
def power_system():
    """Three areas in a ring, with the reference bus in a and a PMU at every bus."""
    grid = tieline.read_grid("case9")
    ends = grid.branches.ends()
    rows = [(kind, bus, -1) for bus in range(9) for kind in (VM, VA)]
    rows += [(kind, bus, k) for k, pair in enumerate(ends) for bus in pair for kind in (P, Q)]
    return (grid, meters_at(grid, rows), Partition.from_names("abcaaccbb")), operating_point(grid, None).rest[:, :2]


@cache
def learned_system(sharing):
    grid, measurements = measured(linear_system(600), 0.001)
    history = replace(history_of(grid, measurements), period=PERIOD)
    model = train(history, Partition.from_names("abc"), Options(sharing, overlap=2)).model
    return (model, measurements.meters, model.partition), np.tile([1.0, -0.2], (3, 1))


def system_for(algorithm):
    if ALGORITHMS[algorithm].learned:
        return learned_system(Sharing.OVERLAP if algorithm == "mpr-ekf" else Sharing.MEAN)
    return power_system()


def quick_world(algorithm, settings, problem, truth=None, period=PERIOD):
    """Links so fast that thousands of iterations fit between two frames."""
    world = World(0, 3, algorithm, settings, problem=problem, truth=truth, period=period)
    world.network.conditions = Conditions(delay=1e-5, jitter=1e-5)
    world.through_the_wire()
    return world


def error_of(area, estimate, expected):
    own = area.grid.buses.rows[: area.own]
    return textbook.gap(estimate.state[: area.own], expected[own])


def assert_near_the_truth(algorithm, area, estimate, truth):
    """Within five deviations of a voltmeter. The DC model has no magnitudes, and its angles are rough."""
    if ALGORITHMS[algorithm].model == "dc":
        truth = np.column_stack([np.ones(len(truth)), truth[:, 1]])
    assert estimate.converged
    assert error_of(area, estimate, truth) < 0.02


@every_algorithm
def test_an_area_dies_and_returns(algorithm, settings):
    problem, truth = system_for(algorithm)
    world = quick_world(algorithm, settings, problem, truth)
    world.run(3.9 * PERIOD)
    # While nothing fails, live nodes do what an inline run does.
    inline = InlineRun(world.plan).reports(list(world.frames.values()))
    for reports, *steps in zip(inline, *(world.history[name] for name in world.names), strict=True):
        for report, (done, _) in zip(reports, steps, strict=True):
            own = done.area.own
            assert textbook.gap(done.estimate.state[:own], report.estimate.state[:own]) < 1e-7

    world.crash("a")
    world.run(5 * PERIOD)
    assert world.last("b").area.group.missing == world.last("c").area.group.missing == ("a",)
    world.start("a")
    world.run(4 * PERIOD)

    assert not any(node.session.errors for node in world.nodes)
    for name in world.names:
        assert (world.last(name).estimate.frame.time, world.last(name).area.group.missing) == (max(world.frames), ())
        for done, _ in world.history[name]:
            assert_near_the_truth(algorithm, done.area, done.estimate, truth)
            if algorithm in OPTIMA:
                assert error_of(done.area, done.estimate, optimum(world, OPTIMA[algorithm], done)) < 1e-6


@pytest.mark.parametrize(("algorithm", "settings"), [*CHOICES, *((name, {}) for name in IN_ONE_AREA)], ids=str)
def test_what_waits_for_the_store_is_not_changed_by_later_frames(algorithm, settings):
    (grid, meters, partition), truth = system_for(algorithm)
    partition = Partition.from_names("a" * len(truth)) if algorithm in IN_ONE_AREA else partition
    world, handed = quick_world(algorithm, settings, (grid, meters, partition), truth), []
    world.run(0.9 * PERIOD)
    for _ in range(5):
        world.run(PERIOD)
        done, snapshot = world.history["a"][-1]
        handed.append((both := (done.estimate, dict(snapshot)), pickle.dumps(both)))
    assert len(world.history["a"]) >= 4
    assert all(pickle.dumps(both) == then for both, then in handed)


@every_algorithm
def test_a_link_that_is_down_changes_no_estimate(algorithm, settings):
    worlds = [quick_world(algorithm, settings, *system_for(algorithm), period=1) for _ in range(2)]
    worlds[1].cut("a", "b")
    for world in worlds:
        world.run(1.9)
        assert not any(node.session.errors for node in world.nodes)
    for name in "abc":
        assert len(worlds[1].history[name]) == 1
        for (whole, _), (cut, _) in zip(*(world.history[name] for world in worlds), strict=True):
            assert (cut.area.group.missing, cut.area.group.cut_links) == ((), {frozenset("ab")})
            assert textbook.gap(cut.estimate.state[: cut.area.own], whole.estimate.state[: cut.area.own]) < 1e-7
            assert cut.estimate.warnings == whole.estimate.warnings


def optimum(world, algorithm, done):
    """The centralized estimate on the readings that went into a live one."""
    absent = [world.names.index(name) for name in done.area.group.missing + done.without_readings]
    frame = world.frames[done.estimate.frame.time].without(np.isin(world.partition.of_bus[world.meters.bus], absent))
    result = tieline.estimate(world.grid, Measurements(world.meters, [frame]), algorithm=algorithm)
    return np.column_stack([result.vm_pu, np.radians(result.va_deg)])


@pytest.mark.parametrize("areas", ["abbb", "abbc"])
@pytest.mark.parametrize("settings", [{}, {"real_time": True}], ids=["by frames", "in real time"])
def test_dc_bp_goes_on_without_the_reference_bus(areas, settings):
    """A line that is metered at both ends is a loop, around which messages drift unless an angle is held."""
    grid = make_grid([(1, 2), (2, 3), (3, 4)])
    meters = meters_at(grid, [(P, 0, 0), (P, 1, 1), (P, 2, 1), (P, 3, 2)])
    world = quick_world("dc-bp", settings | {"max_iterations": 3000}, (grid, meters, Partition.from_names(areas)))
    world.run(1.9 * PERIOD)
    for change, status in ((world.crash, BusStatus.NO_REFERENCE), (world.start, BusStatus.OK)):
        change("a")
        world.run(4 * PERIOD)
        last = [world.last(name) for name in world.names[1:]]
        assert {(done.estimate.converged, done.estimate.frame.time) for done in last} == {(True, max(world.frames))}
        assert {code for done in last for code in done.estimate.bus_status[: done.area.own]} == {status}
        angles = np.concatenate([done.estimate.state[: done.area.own, 1] for done in last])
        _, forth, back, last_line = world.frames[max(world.frames)].values
        np.testing.assert_allclose(np.diff(angles), [-0.1 * (forth - back) / 2, 0.1 * last_line], atol=1e-7)


def test_real_time_dc_bp_holds_the_reference_bus_once_all_angle_meters_are_lost():
    grid = make_grid([(1, 2), (2, 3)], reference_angle=10)
    problem = grid, meters_at(grid, [(P, 0, 0), (P, 1, 0), (P, 1, 1), (VA, 2, -1)]), Partition.from_names("aab")
    world = quick_world("dc-bp", {"real_time": True, "max_iterations": 3000}, problem)
    world.run(1.9 * PERIOD)
    world.crash("b")
    world.run(4 * PERIOD)
    done = world.last("a")
    assert (done.area.group.missing, done.estimate.converged) == (("b",), True)
    assert error_of(done.area, done.estimate, optimum(world, "dc", done)) < 1e-7


@pytest.mark.faults
@every_algorithm
def test_a_process_is_killed_and_returns(algorithm, settings, tmp_path):
    (grid, meters, partition), truth = system_for(algorithm)
    random = np.random.default_rng(0)
    times = [START + timedelta(seconds=PERIOD * number) for number in range(20)]
    measurements = Measurements(meters, [readings(random, grid, meters, truth, time=time) for time in times])
    bundles = split_live(make_job(grid, measurements, partition, algorithm, settings), tmp_path, PERIOD)
    areas = {bundle.area.name: bundle.area for bundle in bundles}

    def wait_for(names, missing):
        waiting = dict.fromkeys(names, 2)
        while any(count > 0 for count in waiting.values()):
            publication = subscriber.receive(120)
            assert publication, [nodes.log(name) for name in areas]
            assert_near_the_truth(algorithm, areas[publication.area], publication.report.estimate, truth)
            if publication.area in waiting and (publication.missing, publication.without_readings) == (missing, ()):
                waiting[publication.area] -= 1

    with LiveNodes(bundles) as nodes, nodes.subscriber() as subscriber:
        wait_for("abc", ())
        nodes.kill("a")
        wait_for("bc", ("a",))
        nodes.start("a")
        wait_for("abc", ())
        assert not any('"error"' in nodes.log(name) for name in areas)
