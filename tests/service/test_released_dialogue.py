"""Beside nodes of an earlier revision, a node sends what one of those would have sent.

Each dialogue-revision file holds every envelope of a run of that revision, with its receiver in `view`. It was made by
running this file as a script on the code of commit 875f3e3 (revision 1) or 01ca98b (revision 2).
"""

import gzip
import json
from collections import defaultdict, deque
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from support.random_grids import full_rows, make_grid, meters_at, random_state, readings
from tieline.exchange.endpoint import Packet
from tieline.exchange.inline import InlineNetwork
from tieline.exchange.sweep import REVISION
from tieline.grid.partition import Partition
from tieline.runs import InlineRun, make_plan
from tieline_node import envelope

ALGORITHMS = ("wls", "linear", "map", "lav", "dc", "dc-bp", "pmhe frame", "mpmhe frame", "pmhe paper")
LATER = ("pmhe relay", "mpmhe relay")  # the first revision lacks these
RELEASED = [(1, name) for name in ALGORITHMS] + [
    (old, name) for old in range(2, REVISION) for name in ALGORITHMS + LATER
]


def recording(revision):
    return Path(__file__).with_name(f"dialogue-revision-{revision}.gz")


def problem(choice):
    """Four areas in a row, whose phasors turn, and one of which loses a reading."""
    algorithm, _, coupling = choice.partition(" ")
    random, grid = np.random.default_rng(0), make_grid([(bus, bus + 1) for bus in range(1, 6)])
    rows = [(kind, bus, -1) for bus in range(6) for kind in (0, 1)] + [
        (kind, k, k) for k in range(5) for kind in (4, 5)
    ]
    meters = meters_at(grid, rows if coupling or algorithm in ("linear", "lav") else [*full_rows(grid), (1, 2, -1)])
    state = random_state(random, grid)
    frames = [readings(random, grid, meters, state + np.array([0, 0.02 * turn])) for turn in range(4)]
    frames[3] = frames[3].without([0])
    plan = make_plan(
        grid, meters, Partition.from_names("aabbcd"), algorithm, {"coupling": coupling} if coupling else {}
    )
    return plan, frames[: 1 if algorithm in ("lav", "dc-bp") else 4]


def program(plan, area, frames):
    estimator, states = plan.estimator(area), []
    for frame in frames:
        estimate = yield from estimator.assessed_step(frame.take(area.meters.rows))
        states.append(
            [estimate.state.tolist(), (estimate.state if estimate.state_std is None else estimate.state_std).tolist()]
        )
    return states


def record(algorithm):
    (plan, frames), sent = problem(algorithm), []

    class Tapped(InlineNetwork):
        def send(self, sender, receiver, message, *, best_effort):
            sent.append(envelope.encode(Packet(sender, 0, receiver.encode(), 0, 1, 0, message), b"").hex())
            super().send(sender, receiver, message, best_effort=best_effort)

    return {"states": Tapped().run({area.name: program(plan, area, frames) for area in plan.areas}), "sent": sent}


@pytest.mark.parametrize(("revision", "algorithm"), RELEASED)
@pytest.mark.parametrize("place", range(4))
def test_one_area_is_upgraded(algorithm, place, revision):
    (plan, frames), links = problem(algorithm), defaultdict(deque)
    area, recorded = plan.areas[place], json.loads(gzip.decompress(recording(revision).read_bytes()))[algorithm]
    for data in recorded["sent"]:
        packet = envelope.decode(bytes.fromhex(data), b"", area.graph)
        links[packet.sender, packet.view.decode()].append(packet.message)
    steps, inbox = program(plan, area, frames), None
    with pytest.raises(StopIteration) as stop:  # noqa: PT012
        while step := steps.send(inbox):
            for other, message in step.send.items():
                expected = links[area.name, other].popleft()
                assert replace(message, arrays={}) == replace(expected, arrays={})
                arrays = {name: array for name, array in expected.arrays.items() if name != "revision"}
                assert set(message.arrays) - {"revision"} == set(arrays)
                for name, array in arrays.items():
                    assert message.arrays[name].shape == array.shape
                    # Near its end an interior point's matrices are mostly rounding, which follows the ordering.
                    if algorithm != "lav":
                        np.testing.assert_allclose(message.arrays[name], array, rtol=1e-7, atol=1e-6)
            inbox = {other: links[other, area.name].popleft() for other in step.expect}
    assert not any(queue for link, queue in links.items() if area.name in link)
    np.testing.assert_allclose(stop.value.value, recorded["states"][area.name], rtol=0, atol=1e-11)


@pytest.mark.parametrize("old", range(4))
def test_all_areas_learn_of_one_that_is_not_upgraded(old):
    plan, frames = problem("wls")
    run = InlineRun(plan)
    # With its revision settled, an area neither names one nor passes one on.
    run.estimators[old].solver.seat.revision = 1
    assert all(report.estimate.converged for reports in run.reports(frames) for report in reports)
    assert [estimator.solver.seat.revision for estimator in run.estimators] == [1] * 4


if __name__ == "__main__":
    dialogues = json.dumps({name: record(name) for name in ALGORITHMS + LATER})
    recording(REVISION).write_bytes(gzip.compress(dialogues.encode(), mtime=0))
