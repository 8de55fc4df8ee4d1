"""The prepared plan of steady frames: it gives the general way's very numbers, and holds up under the same faults."""

from dataclasses import fields, replace

import numpy as np
import pytest

from support.operators import OperatorWorld
from support.random_grids import meters_at
from support.schedules import BATCH, RECOVERY, SCHEDULES, STORM, add_fault, run_batch, run_storm
from support.simulated import START, World, connected_problem
from tieline.estimates import Estimate
from tieline.exchange.inline import Conditions
from tieline.linalg.cholesky import BlockCholesky
from tieline.measurements.meters import MeterType

PERIOD, FRAMES = 1 / 16, 70


def steady_world(seed, areas, kind=World, **options):
    return kind(seed, areas, "linear", pmus="alone", period=PERIOD, max_backlog=8 * PERIOD, **options)


def switched_problem(seed, areas):
    """With a status meter on the last closed branch."""
    grid, meters, partition = connected_problem(np.random.default_rng(seed), areas, pmus="alone")
    branch = np.flatnonzero(grid.branches.closed)[-1]
    rows = [*zip(meters.types, meters.bus, meters.branch, strict=True)]
    return grid, meters_at(grid, [*rows, (MeterType.STATUS, grid.branches.from_bus[branch], branch)]), partition


def surprises(world, seed):
    """Every few frames, something else than new values: for one frame, or from then on."""
    random, lasting = np.random.default_rng(seed), {}
    is_analog, is_switch = ~world.meters.are_settings(), world.meters.types == MeterType.STATUS

    def altered(frame):
        values, stds = np.where(is_switch, 1.0, frame.values), frame.stds.copy()
        changes = dict(lasting)
        if random.random() < 0.08:
            kind = random.choice(["missing", "std", "dead", "wild", "gross", "switch", "jump", "turning", "heal"])
            changes[kind] = random.choice(np.flatnonzero(is_analog))
            world.truth = world.truth + np.array([0, 0.3 * (kind == "jump")])
            world.turn = random.choice([0, 0.001, 0.004, 0.05]) if kind == "turning" else world.turn
            if kind == "heal":
                lasting.clear()
            elif kind in ("missing", "std", "switch") and random.random() < 0.5:
                lasting[kind] = changes[kind]
        for kind, meter in changes.items():
            values[meter] = {"missing": np.nan, "wild": 1e9, "gross": values[meter] + 0.1}.get(kind, values[meter])
            stds[meter] *= 2 if kind == "std" else 1
        if "dead" in changes:
            values[np.flatnonzero(world.meters.types == MeterType.VM)[0]] = 0.01
        values[is_switch] = "switch" not in changes
        return replace(frame, values=values, stds=stds)

    return altered


def surprised_run(seed, kind, **options):
    areas = 1 + seed % 5 if kind is World else 2 + seed % 3
    problem = switched_problem(seed, areas) if kind is World else None
    world = steady_world(seed, areas, kind, problem=problem, **options)
    world.without_shortcut = set(world.names[: seed % 3 == 2][: areas - 1])
    world.altered = surprises(world, seed)
    world.run(FRAMES * PERIOD + 0.05)
    assert not any(node.session.errors for node in world.nodes)
    return world


def assert_same(one, other):
    for field in fields(Estimate):
        ours, theirs = getattr(one, field.name), getattr(other, field.name)
        if field.name == "frame":
            ours, theirs = vars(ours), vars(theirs)
        np.testing.assert_equal(ours, theirs, field.name)


@pytest.mark.parametrize(("kind", "is_wide"), [(World, False), (World, True), (OperatorWorld, False)])
def test_it_gives_the_same_bits_as_the_general_way_whatever_changes(kind, is_wide, monkeypatch):
    if is_wide:
        monkeypatch.setattr(BlockCholesky, "smallest_pivot", 0.99)
    prepared = total = 0
    for seed in range(10):
        general, quick = surprised_run(seed, kind), surprised_run(seed, kind, on_bytes=True)
        for name in general.names:
            assert len(general.history[name]) >= FRAMES - 3
            for (one, *ours), (other, *theirs) in zip(general.history[name], quick.history[name], strict=True):
                assert_same(one.estimate, other.estimate)
                np.testing.assert_equal(ours[0], theirs[0])
                assert one.violations == other.violations
            total += len(general.history[name])
        assert general.prepared_frames() == 0
        prepared += quick.prepared_frames()
    assert 0.3 * total < prepared < 0.9 * total


@pytest.mark.parametrize("turn", [0, 0.004, 0.05])
def test_a_calm_group_takes_it_for_nearly_every_frame_and_sends_nothing_twice(turn):
    world = steady_world(3, 5, on_bytes=True)
    world.turn = turn
    world.run(20 * PERIOD + 0.05)
    before = world.prepared_frames()
    world.run(40 * PERIOD)
    assert world.prepared_frames() - before == 40 * 5
    assert not any(node.session.endpoint.resent for node in world.nodes)
    assert world.check()[2] < 1e-9


def test_estimates_with_one_pattern_differ_only_in_their_numbers():
    world = surprised_run(1, World, on_bytes=True)
    for history in world.history.values():
        patterned = [done for done, _ in history if done.pattern]
        first = {done.pattern: done.estimate for done in reversed(patterned)}
        assert 1 < len(first) < len(patterned)
        for done in patterned:
            numbers = "frame", "state", "fitted", "objective", "state_std", "normalized_residual", "group_fit"
            like = first[done.pattern]
            assert done.estimate.group_fit.degrees_of_freedom == like.group_fit.degrees_of_freedom
            assert_same(done.estimate.amended(**{name: getattr(like, name) for name in numbers}), like)


def packets_on_slow_links(*, has_shortcut):
    world = World(2, 3, "linear", pmus="alone", period=0.25, max_backlog=2, on_bytes=True)
    world.without_shortcut, world.network.conditions = set() if has_shortcut else world.names, Conditions(delay=0.05)
    sent, transmit = [], world.network.transmit
    world.network.transmit = lambda receiver, datagram: (sent.append(datagram), transmit(receiver, datagram))
    world.run(20)
    assert min(map(len, world.history.values())) >= 77
    assert world.check()[2] < 1e-9
    return len(sent)


def test_on_slow_links_it_is_soon_left_alone():
    assert packets_on_slow_links(has_shortcut=True) < 1.02 * packets_on_slow_links(has_shortcut=False)


def run_schedule(seed):
    kind = OperatorWorld if seed % 5 == 4 else World
    world = steady_world(seed, 2 + seed % 4, kind, on_bytes=True)
    random, calm = world.random, (12 + seed % 9) * PERIOD
    world.turn = 0.004 * (seed % 3 == 0)
    world.run(calm)
    before = world.prepared_frames()
    for _ in range(random.integers(1, 5)):
        # Most faults strike while a frame is being estimated.
        begin = PERIOD * random.integers(24) + random.exponential(0.005)
        add_fault(world, calm + begin, calm + min(begin + random.exponential(0.5), STORM))
    run_storm(world)

    *_, gap = world.check()
    assert gap < 1e-7
    assert not any(node.session.errors for node in world.nodes)
    for name in world.names:
        last = world.last(name)
        assert (last.estimate.frame.time - START).total_seconds() - calm > STORM + RECOVERY
        assert (len(last.area.tree.neighbours), last.without_readings) == (len(world.names), ())
    assert before > 0
    return world.prepared_frames() - before, sum(map(len, world.history.values()))


@pytest.mark.parametrize("first", range(0, SCHEDULES // 4, BATCH))
def test_under_faults_every_estimate_is_the_centralized_one_and_all_recover(first):
    outcomes = run_batch(run_schedule, first)
    prepared, estimates = np.sum(outcomes, axis=0)
    print(f"\n{BATCH} schedules: {estimates} estimates, {prepared} of them prepared after the storm began")
    assert prepared > estimates / 8
