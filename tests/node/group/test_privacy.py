"""A bundle and the traffic between nodes hold nothing from inside another area."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from support.operators import OperatorWorld, jobs_of, joined, shuffled
from support.random_grids import full_rows, make_grid, meters_at, readings
from support.running import split_live
from support.simulated import World
from tieline.estimators.diagnosis import screening
from tieline.exchange.inline import InlineNetwork
from tieline.grid.partition import Partition
from tieline_node.bundle.folder import Bundle
from tieline_node.bundle.own_bundle import own_card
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


def test_operators_cards_and_traffic_hold_no_interior_and_a_border_reaches_only_its_two_sides():
    plain = world_of("wls", {})
    world = OperatorWorld(0, 3, "wls", {"bad_data": True}, problem=(plain.grid, plain.meters, plain.partition))
    for name, company in world.companies.items():
        buses, branches, meters = company.grid.buses, company.grid.branches, company.measurements.meters
        buses.labels[:], branches.numbers[:] = buses.labels + 7_310_000, branches.numbers + 7_320_000
        meters.ids[:] = [f"secret-{one}" for one in meters.ids]
        world.renumber(name)
    traffic = world.through_the_wire()
    world.run(1.4)
    assert len(world.last("b").area.tree.neighbours) == 3
    cards = [own_card(Bundle(Path(), job.plan, b"", world.config, job.own), "tcp://a:1") for job in world.jobs.values()]
    content = b"".join([*(data for _, data in traffic), *(card.encoded() for card in cards)])
    assert len(content) > 20_000
    assert not [word for word in (b"secret", b"7310", b"7320") if word in content]
    for name, job in world.jobs.items():
        grid, own = job.own.area.grid, job.own.area.own
        inner = grid.branches.take(grid.branches.ends().max(axis=1) < own)
        numbers = [inner.impedance.real, inner.impedance.imag, inner.to_shunt.imag, grid.buses.labels.astype(float)]
        numbers += [world.companies[name].frame_of(frame).values for frame in world.frames.values()]
        secrets = [number.tobytes()[2:] for number in np.concatenate(numbers)]
        secrets += [np.int64(number).tobytes() for number in (*grid.buses.labels, *grid.branches.numbers)]
        assert not [secret for secret in secrets if secret in content]
        for border, data in zip(job.own.borders, job.own.data, strict=True):
            told = {receiver for receiver, packet in traffic if np.float64(data.reactance).tobytes()[2:] in packet}
            assert {border.neighbour} <= told <= {name, border.neighbour}


def test_what_operators_say_does_not_depend_on_their_rows(monkeypatch):
    """All whole numbers that travel are the same after every company has shuffled its buses, branches and meters."""
    # The search for a wrong model seeds its trial noise by the rows, which can change how many branches it probes.
    monkeypatch.setattr(screening, "_signs", lambda rows, sample: np.ones(len(rows)))

    def whole_numbers(value):
        if isinstance(value, tuple):
            return [number for part in value for number in whole_numbers(part)]
        is_whole = type(value) is int or (isinstance(value, np.ndarray) and value.dtype.kind == "i")
        return np.ravel(value).tolist() if is_whole else []

    plain, said = world_of("wls", {}), []
    for is_shuffled in (False, True):
        world = OperatorWorld(0, 3, "wls", {"bad_data": True}, problem=(plain.grid, plain.meters, plain.partition))
        frame = readings(np.random.default_rng(0), world.grid, world.meters, world.truth)
        frame.values[8] += 30 * frame.stds[8]
        companies = [shuffled(one, world.random) if is_shuffled else one for one in world.companies.values()]
        jobs = jobs_of({one.name: one.own_model() for one in companies}, settings={"bad_data": True})
        jobs = {one.name: replace(jobs[one.name], frames=[one.frame_of(frame)]) for one in companies}
        network, numbers = InlineNetwork(), []
        send = network.send
        network.send = lambda *words, send=send, numbers=numbers, **rest: (
            numbers.append(whole_numbers(words[2])),
            send(*words, **rest),
        )
        assert sum(len(estimates[0].dropped) for _, estimates in joined(jobs, network=network).values()) == 1
        said.append(numbers)
    assert sum(map(len, said[0])) > 100
    assert said[0] == said[1]
