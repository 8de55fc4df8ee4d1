"""A bundle and the traffic between nodes hold nothing from inside another area."""

import numpy as np
import pytest

from support.random_grids import full_rows, make_grid, meters_at
from support.running import split_live
from support.simulated import World
from tieline.grid.partition import Partition
from tieline_orchestrator.job import Job

LABELS = list(range(7_310_001, 7_310_016))


def world_of(algorithm, settings):
    """Three areas of five buses in a ring. The middle three of each are interior."""
    random = np.random.default_rng(0)
    lines = [(LABELS[at - 1], LABELS[at], *random.uniform([0.01, 0.05, 0.01], [0.02, 0.2, 0.05])) for at in range(15)]
    grid = make_grid(lines, labels=LABELS)
    problem = grid, meters_at(grid, full_rows(grid)), Partition.from_names("aaaaabbbbbccccc")
    return World(0, 3, algorithm, settings, problem=problem)


def secrets_of(world, zone):
    """The interior's labels, and the leading six bytes of its numbers, which rounding leaves alone."""
    grid, own = world.grid, world.partition.of_bus == zone
    interior = own & np.isin(np.arange(15) % 5, (1, 2, 3))
    branches = grid.branches.take(np.flatnonzero(own[grid.branches.ends()].all(axis=1)))
    numbers = [branches.impedance.real, branches.impedance.imag, (1 / branches.impedance).imag, branches.to_shunt.imag]
    numbers += [frame.values[own[world.meters.bus]] for frame in world.frames.values()]
    numbers += [done.estimate.state[1:4].ravel() for done, _ in world.history[world.names[zone]]]
    labels = grid.buses.labels[interior].tolist()
    patterns = [str(label).encode() for label in labels] + [np.int64(label).tobytes() for label in labels]
    return patterns + [number.tobytes()[2:] for number in np.concatenate([*numbers, np.array(labels, float)])]


def test_a_bundle_holds_its_own_interior_and_no_other(tmp_path):
    world = world_of("wls", {})
    world.run(1)
    bundles = split_live(
        Job(world.grid, world.meters, list(world.frames.values()), world.partition, world.plan), tmp_path
    )
    for zone, bundle in enumerate(bundles):
        content = b"".join(path.read_bytes() for path in bundle.folder.iterdir())
        found = [sum(secret in content for secret in secrets_of(world, other)) for other in range(3)]
        assert found.pop(zone) > 50
        assert found == [0, 0]


@pytest.mark.parametrize(("algorithm", "settings"), [("wls", {"bad_data": True}), ("map", {})])
def test_the_traffic_holds_no_interior_even_before_encryption(algorithm, settings):
    world = world_of(algorithm, settings)
    traffic = world.through_the_wire()
    world.run(1.4)
    content, last = b"".join(data for _, data in traffic), world.last("b").estimate
    assert last.converged
    assert last.state_std is not None
    assert len(content) > 20_000
    assert not [secret for zone in range(3) for secret in secrets_of(world, zone) if secret in content]
