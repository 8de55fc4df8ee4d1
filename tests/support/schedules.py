"""Faults for seeded schedules. SCHEDULES=10000 runs that many."""

import os
from dataclasses import replace
from functools import partial

from support.simulated import CALM, PERIOD

SCHEDULES = int(os.environ.get("SCHEDULES", "200"))
BATCH = 25
STORM, RECOVERY = 6 * PERIOD, 4 * PERIOD


def add_fault(world, begin, end):
    random, network = world.random, world.network
    name, ties = random.choice(world.names).item(), world.plan.areas[0].graph.ties
    tie = ties[random.integers(len(ties))]
    side = {one for one in world.names if random.random() < 0.5}
    cuts = {
        "link": {(tie.from_area, tie.to_area), (tie.to_area, tie.from_area)},
        "one way": {(tie.from_area, tie.to_area)},
        "partition": {(a, b) for a in world.names for b in world.names if (a in side) != (b in side)},
    }
    faults = {
        kind: (partial(network.cut.update, cut), partial(network.cut.difference_update, cut))
        for kind, cut in cuts.items()
    }
    faults["crash"] = (partial(world.crash, name), partial(world.start, name))
    faults["pause"] = (partial(network.pause, name), partial(network.resume, name))
    faults["feed"] = (partial(world.silent_feeds.add, name), partial(world.silent_feeds.discard, name))
    start, stop = faults[random.choice([*faults, "crash", "partition"])]
    network.at(begin, start)
    network.at(end, stop)


def run_storm(world):
    """Run through the storm on links that may lose, delay and repeat messages, and then through a calm recovery."""
    random, network = world.random, world.network
    loss, jitter, network.repeats = random.uniform(0, [0.25, 0.02, 0.2]) * (random.random(3) < 0.6)
    network.conditions = replace(CALM, loss=loss, jitter=jitter)
    world.run(STORM)
    network.conditions, network.repeats = CALM, 0
    world.run(RECOVERY + 0.9 * PERIOD)


def run_batch(run_schedule, first):
    """The outcomes of the seeds from `first` on. A failure names its seed."""
    outcomes = []
    for seed in range(first, first + BATCH):
        try:
            outcomes.append(run_schedule(seed))
        except AssertionError as error:
            error.add_note(f"In run_schedule({seed})")
            raise
    return outcomes
