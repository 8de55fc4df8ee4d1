"""Seeded schedules of faults against the code that live nodes run. SCHEDULES=10000 runs that many."""

import pytest

from support.schedules import BATCH, RECOVERY, SCHEDULES, STORM, add_fault, run_batch, run_storm
from support.simulated import PERIOD, START, World


def run_schedule(seed):
    algorithm, pmus = (("wls", False), ("wls", True), ("map", True), ("linear", "alone"))[seed % 4]
    backlog = 4 * PERIOD if seed % 5 < 2 else 0.25  # the longer one lets the group take leases on frames
    slots, every = 3 if seed % 7 < 2 and algorithm != "map" else 1, 1 if seed % 3 == 0 else 4
    settings = {"assess_every": every, "max_backlog": backlog, "frames_in_flight": slots}
    world = World(seed, 2 + seed // 4 % 4, algorithm, pmus=pmus, on_bytes=seed % 8 >= 4, **settings)
    random = world.random
    # After so many calm frames, faults also meet a lease's end and its renewal.
    calm = PERIOD * (seed // 5 % 8) * (backlog > PERIOD)
    world.run(calm)
    for _ in range(random.integers(1, 5)):
        # Most faults strike while a frame is being estimated.
        begin = PERIOD * random.integers(5) + random.exponential(0.05)
        add_fault(world, calm + min(begin, STORM), calm + min(begin + random.exponential(1.5), STORM))
    run_storm(world)

    complete, degraded, gap = world.check()
    assert gap < 1e-7
    assert not any(node.session.errors for node in world.nodes)
    for name in world.names:
        recent = [done for done, _ in world.history[name][-2:]]
        seconds = [(done.estimate.frame.time - START).total_seconds() - calm for done in recent]
        assert seconds == [STORM + RECOVERY - PERIOD, STORM + RECOVERY]
        assert not any(done.area.group.missing or done.without_readings for done in recent)
        assert recent[-1].area.group.live_neighbours == recent[-1].area.neighbours
    return complete, degraded, gap


@pytest.mark.parametrize("first", range(0, SCHEDULES, BATCH))
def test_every_estimate_is_the_centralized_one_and_all_recover(first):
    outcomes = run_batch(run_schedule, first)
    complete, degraded, gaps = zip(*outcomes, strict=True)
    print(f"\n{BATCH} schedules: {sum(complete)} complete, {sum(degraded)} degraded, largest gap {max(gaps):.1e} pu")
    assert sum(degraded) > BATCH
