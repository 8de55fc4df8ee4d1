"""A real conversation, read as a second implementation would: with the generated classes and NumPy alone."""

from pathlib import Path

import numpy as np
import pytest

from support.random_grids import make_grid, meters_at
from support.simulated import PERIOD, World
from tieline.exchange.inline import Conditions
from tieline.exchange.messages import Message
from tieline.grid.partition import Partition
from tieline_node.wire import link_pb2, released

TYPES = {"Floats": "<f8", "Complexes": "<c16", "Ints": "<i8", "Bools": "?"}


def chain(algorithm):
    """Three areas in a row, with two buses each and a PMU at every bus."""
    grid = make_grid([(bus, bus + 1) for bus in range(1, 6)])
    rows = [(kind, bus, -1) for bus in range(6) for kind in (0, 1)]
    rows += [(kind, bus, k) for k, ends in enumerate(grid.branches.ends()) for bus in ends for kind in (4, 5)]
    problem = grid, meters_at(grid, rows), Partition.from_names(["west", "west", "hub", "hub", "east", "east"])
    world = World(0, algorithm=algorithm, problem=problem)
    world.network.conditions = Conditions(delay=0.001)
    return world


def array(wire):
    return np.frombuffer(wire.data, TYPES[wire.DESCRIPTOR.name]).reshape(wire.shape)


def messages(traffic):
    envelopes = ((receiver, link_pb2.Envelope.FromString(data)) for receiver, data in traffic)
    return [(one.sender, receiver, one.reliable) for receiver, one in envelopes if one.HasField("reliable")]


def spelled(wire, indent="  "):
    lines = []
    for field, value in wire.ListFields():
        if field.message_type is None:
            lines.append(
                f"{indent}{field.name}: {np.array2string(np.array(value), formatter={'float': '{:.3g}'.format})}"
            )
        elif field.message_type.name in TYPES:
            lines.append(f"{indent}{field.name}: {field.message_type.name}{list(array(value).shape)}")
        else:
            lines += [f"{indent}{field.name}: {field.message_type.name}", *spelled(value, indent + "  ")]
    return lines


@pytest.fixture(scope="module")
def third_frame():
    world = chain("linear")
    traffic = world.through_the_wire()
    world.run(2.9 * PERIOD)
    traffic.clear()
    world.run(PERIOD)
    return world, messages(traffic)


def test_the_transcript_of_one_frame(third_frame):
    lines = [line for sender, to, message in third_frame[1] for line in (f"{sender} -> {to}", *spelled(message))]
    assert "\n".join(lines) + "\n" == Path(__file__).with_name("one-frame.txt").read_text()


def test_a_listener_can_work_out_what_the_fields_promise(third_frame):
    world, said = third_frame
    replies = {to: message.substitution for _, to, message in said if message.HasField("substitution")}
    assert set(replies) == {"west", "east"}
    for name, reply in replies.items():
        # The tie line's two buses, from end first. The diagonal blocks of their triangle are the first and the last.
        area, estimate = world.areas[name], world.last(name).estimate
        buses = [area.grid.bus_index[label] for label in ((2, 3) if name == "west" else (4, 5))]
        variances = array(reply.covariance)[[0, 2]].diagonal(axis1=1, axis2=2)
        np.testing.assert_allclose(np.sqrt(variances), estimate.state_std[buses], rtol=0.02)
        estimates = [world.last(other).estimate for other in world.names]
        assert reply.direct_totals.cost - reply.decrement == pytest.approx(sum(one.objective for one in estimates))
        assert reply.direct_totals.degrees_of_freedom == len(world.meters) - 12


@pytest.mark.parametrize("algorithm", ["wls", "linear", "map"])
def test_the_fit_of_the_group_needs_all_members_to_carry_it(algorithm):
    new, mixed = chain(algorithm), chain(algorithm)
    new.through_the_wire()
    mixed.through_the_wire(released=["east"])
    for world in (new, mixed):
        world.run(3.9 * PERIOD)
    for frame in range(3):
        estimates = [new.history[name][frame][0].estimate for name in new.names]
        whole = sum(one.objective for one in estimates), sum(one.degrees_of_freedom for one in estimates)
        for name, estimate in zip(new.names, estimates, strict=True):
            assert estimate.group_fit == pytest.approx(whole)
            assert mixed.history[name][frame][0].estimate.group_fit is None
            np.testing.assert_allclose(mixed.history[name][frame][0].estimate.state, estimate.state, rtol=0, atol=1e-8)


@pytest.mark.parametrize("revision", [None, 2])
def test_a_node_from_before_the_release_is_refused_once_and_the_others_go_on(revision, caplog):
    world = chain("wls")
    world.through_the_wire(released=["east"])
    transmit = world.network.transmit

    def as_it_was(receiver, packet):
        if packet.sender == "east" and packet.message and type(packet.message.body).__name__ == "Opening":
            arrays = {"totals": np.zeros(2)} | ({"revision": np.array([revision])} if revision else {})
            packet.message = Message(released.ReleasedBody("totals", arrays), 1)
        transmit(receiver, packet)

    world.network.transmit = as_it_was
    world.run(6 * PERIOD)
    [refusal] = [record.getMessage() for record in caplog.records if record.levelname == "ERROR"]
    assert refusal.startswith("Area east, or a node beyond it, runs a Tieline from before the first release")
    assert world.last("west").area.group.missing == ("east",)
    assert world.last("west").estimate.frame.time > min(world.frames)
