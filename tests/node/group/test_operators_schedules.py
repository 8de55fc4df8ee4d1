"""Live operators on a simulated network: faults, joins, departures and changed interiors. See SCHEDULES."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from support.operators import OperatorWorld
from support.random_grids import full_rows, make_grid, meters_at
from support.schedules import BATCH, RECOVERY, SCHEDULES, STORM, add_fault, run_batch, run_storm
from support.simulated import PERIOD, START
from tieline.grid.partition import Partition
from tieline_orchestrator.simulation.tie_style import TieStyle


def add_change(world, begin, end):
    name, network = world.random.choice(world.names).item(), world.network
    if world.random.random() < 0.5:
        network.at(begin, partial(world.renumber, name))
    else:
        network.at(begin, partial(world.leave, name))
        network.at(end, partial(world.join, name))


def run_schedule(seed):
    algorithm, pmus = (("wls", False), ("wls", True), ("linear", "alone"))[seed % 3]
    settings = {"max_backlog": 4 * PERIOD if seed % 5 < 2 else 0.25, "frames_in_flight": 3 if seed % 7 < 2 else 1}
    world = OperatorWorld(seed, 2 + seed // 3 % 4, algorithm, pmus=pmus, outsiders=[0] * (seed % 2), **settings)
    random, network = world.random, world.network
    network.at(random.uniform(0, STORM), partial(world.join, world.names[0]))
    for add in [add_fault] * random.integers(3) + [add_change] * random.integers(1, 4):
        begin = PERIOD * random.integers(5) + random.exponential(0.05)
        add(world, min(begin, STORM), min(begin + random.exponential(1.5), STORM))
    run_storm(world)

    whole, others, gap = world.check()
    assert gap < 1e-7
    assert not any(node.session.errors for node in world.nodes)
    for name in world.names:
        last = world.last(name)
        assert (last.estimate.frame.time - START).total_seconds() == STORM + RECOVERY
        assert (len(last.area.tree.neighbours), last.without_readings, last.unjoined) == (len(world.names), (), ())
    return whole, others, gap


@pytest.mark.parametrize("first", range(0, SCHEDULES // 2, BATCH))
def test_estimates_of_all_are_the_centralized_one_and_all_recover(first):
    outcomes = run_batch(run_schedule, first)
    whole, others, gaps = zip(*outcomes, strict=True)
    print(f"\n{BATCH} schedules: {sum(whole)} of all areas, {sum(others)} of fewer, largest gap {max(gaps):.1e} pu")
    assert min(sum(whole), sum(others)) > BATCH


def chain(algorithm="wls", **options):
    """a - b - c - d, with two tie lines between each two."""
    lines = [(bus, bus + 1) for bus in range(1, 12)] + [(2, 4), (5, 7), (8, 10)]
    grid = make_grid(lines)
    meters = meters_at(grid, [*full_rows(grid), (1, 0, -1), (1, 11, -1)])
    return OperatorWorld(0, 4, algorithm, problem=(grid, meters, Partition.from_names("aaabbbcccddd")), **options)


def standing(world, name):
    done = world.last(name)
    assert done.estimate.frame.time == max(world.frames)
    return "".join(sorted(done.area.tree.neighbours)), "".join(done.area.group.missing)


@pytest.mark.parametrize("algorithm", ["wls", "map"])
def test_an_operator_joins_fails_and_leaves_and_those_further_away_need_nothing(algorithm):
    world = chain(algorithm, outsiders=[3])
    world.through_the_wire()
    world.run(2.5 * PERIOD)
    assert standing(world, "a") == ("abc", "")
    world.join("d")
    world.run(3 * PERIOD)
    assert standing(world, "a") == ("abcd", "")
    assert world.session("a").endpoint.neighbours == ("b",)
    world.crash("d")
    world.run(3 * PERIOD)
    assert standing(world, "a") == standing(world, "c") == ("abc", "d")
    world.leave("d")
    world.run(2 * PERIOD)
    assert standing(world, "a") == standing(world, "c") == ("abc", "")
    assert len(world.nodes) == 4
    assert not any(node.session.errors for node in world.nodes)


def test_a_filter_keeps_its_memory_while_a_neighbour_renumbers():
    world = chain("map")
    world.run(8.5 * PERIOD)
    first, settled = (world.history["a"][at][0].estimate.state_std[:3, 0] for at in (0, -1))
    world.renumber("b")
    world.run(2 * PERIOD)
    assert standing(world, "a") == ("abcd", "")
    later = np.array([done.estimate.state_std[:3, 0] for done, *_ in world.history["a"][-2:]])
    assert (settled < 0.9 * first).all()
    assert (later < first).all()


def test_a_neighbour_with_another_contract_is_left_out_and_the_rest_say_so():
    world = chain(ties=TieStyle.WHOLE)
    plan = world.jobs["d"].plan
    world.jobs["d"] = replace(world.jobs["d"], plan=replace(plan, settings=plan.algorithm.settings({"bad_data": True})))
    world.run(3.5 * PERIOD)
    assert (standing(world, "a"), standing(world, "d")) == (("abc", ""), ("d", ""))
    for name in "abcd":
        assert {border[1:] for border in world.last(name).unjoined} == {("c", "d")}
    assert "the setting bad_data is false in c and true in d" in " ".join(world.last("c").estimate.warnings)
    assert "the setting bad_data is true in d and false in c" in " ".join(world.last("d").estimate.warnings)
    assert "between c and d is not joined" in " ".join(world.last("a").estimate.warnings)
