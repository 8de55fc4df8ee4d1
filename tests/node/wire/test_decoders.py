"""Damaged bytes give a refusal or a sound value: no other error, no hang, no large allocation."""

import tracemalloc
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from support.running import publication_of, small_job
from tieline.errors import InputError, LinkError
from tieline.estimates import Fit
from tieline.estimators.least_squares.changes import FrameChanges
from tieline.estimators.least_squares.gauss_newton import StepTotals
from tieline.exchange.collectives import BusSums
from tieline.exchange.components import ComponentSums
from tieline.exchange.messages import Message, expected
from tieline.exchange.tree_system import Elimination
from tieline.formats.results.files import flow_columns, residual_columns, state_columns
from tieline.grid.area_graph import AreaGraph, Tie
from tieline_node.bundle.model_file import _of_split, decode_model
from tieline_node.group.member import SplitMember
from tieline_node.group.membership import GroupEndpoint
from tieline_node.output.publication import Publication
from tieline_node.wire import envelope, link_pb2
from tieline_node.wire.codec import check_fit
from tieline_node.wire.declared import is_finite
from tieline_node.wire.envelope import RefusedError
from tieline_node.wire.packets import Advert, Detour, Packet

GRAPH, PLAN = AreaGraph(("a", "b"), (Tie(1, "a", 1, "b", 2),)), b"the plan"
HEARTBEAT = Packet("b", 7, b"view", 0, 1.0)
CHANGES = FrameChanges([0.5], [0.25], [4.0], False, True, 0.0)
SOLVE = Message(Elimination(np.ones((3, 2)), 2.0, 0, StepTotals(1.0, [3.0], 0.1, False)), 1, CHANGES, 2)
PACKETS = [
    replace(HEARTBEAT, message=SOLVE),
    replace(HEARTBEAT, message=Message(ComponentSums(np.ones(3), np.arange(3))), best_effort=True),
    replace(HEARTBEAT, message=Message(Detour("a", "b", 1, 2, False, SOLVE))),
    replace(HEARTBEAT, adverts=(Advert("a", 3, 5, (("b", 7),)), Advert("b", 2, 7, (("a", 5),)))),
    replace(HEARTBEAT, farewell="stopped"),
]
EDITS = st.lists(
    st.tuples(st.integers(0, 9999), st.none() | st.integers(0, 2), st.binary(max_size=3) | st.just(b"\xff" * 4)),
    max_size=4,
)
thorough = settings(max_examples=150, deadline=None, database=None, suppress_health_check=list(HealthCheck))


def damaged(data, edits):
    for place, length, new in edits:
        at = place % max(len(data), 1)
        data = data[:at] + new + data[at + (len(new) if length is None else length) :]
    return data


@contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def member_a():
    return SplitMember(SimpleNamespace(areas=[SimpleNamespace(name="a", graph=GRAPH, neighbours=("b",))]))


@cache
def samples():
    job = small_job()
    model = _of_split(job.plan, job.plan.areas[0]).SerializeToString()
    decode_model(model, Path())
    return job.plan.areas[0], publication_of(job).encoded(), model


@thorough
@given(st.sampled_from(PACKETS), st.booleans(), EDITS, st.binary(max_size=8))
def test_damaged_envelopes(packet, released, edits, tail):
    data = damaged(envelope.encode(packet, PLAN, GRAPH.names, to_released=released), edits) + tail * (not edits)
    with little_memory(), suppress(RefusedError, LinkError):
        decoded = envelope.decode(data, PLAN, GRAPH)
        assert is_finite(decoded.message)
        if decoded.message and type(decoded.message.body) is not Detour:
            assert is_finite(
                expected(type(packet.message.body) if packet.message else BusSums, decoded.message.body, "b")
            )
        endpoint = GroupEndpoint(member_a(), 5, lambda _, reply: envelope.encode(reply, PLAN), lambda: 0.0)
        endpoint.receive(replace(decoded, sender="b"))
        assert endpoint.chart().links <= {frozenset("ab")}


@thorough
@given(
    st.lists(
        st.tuples(st.integers(0, 8), st.lists(st.sampled_from([0, 1, 2, 2**16, 2**32 - 1]), max_size=10)), max_size=3
    ),
    st.sampled_from([0, 1, 8, 16, 17]),
)
def test_layouts_that_lie_about_their_size(entries, size):
    layout = link_pb2.Layout(
        arrays=[{"name": str(at), "type": kind, "shape": shape} for at, (kind, shape) in enumerate(entries)]
    )
    wire = link_pb2.Envelope.FromString(envelope.encode(HEARTBEAT, PLAN))
    wire.released_reliable.layout, wire.released_reliable.data = layout.SerializeToString(), bytes(size)
    with little_memory(), suppress(RefusedError):
        message = envelope.decode(wire.SerializeToString(), PLAN, GRAPH).message
        assert sum(array.nbytes for array in message.body.arrays.values()) == size


@thorough
@given(EDITS)
def test_damaged_publications(edits):
    area, data, _ = samples()
    with little_memory():
        try:
            publication = Publication.decoded(damaged(data, edits))
            check_fit(publication.report.estimate, area)
        except ValueError:
            assert edits
            return
    publication.is_stale()
    with np.errstate(all="ignore"):
        estimate = publication.report.estimate
        assert len(state_columns(area.grid, ["a"] * area.own, estimate)["status"]) == area.own
        assert len(flow_columns(area.grid, estimate)["status"]) == len(area.grid.branches)
        assert len(residual_columns(area.grid, area.meters, estimate)["status"]) == len(area.meters)


@thorough
@given(EDITS)
def test_damaged_bundles(edits):
    data = damaged(samples()[2], edits)
    with little_memory(), suppress(InputError):
        area = decode_model(data, Path("bundle.pb"))[0].areas[0]
        assert area.grid.branches.ends().max(initial=0) < len(area.grid.buses)
        assert area.meters.bus.dtype == np.int64
        assert area.zones.shape == (len(area.grid.buses),)


@settings(thorough, max_examples=60)
@given(
    st.booleans(),
    arrays.arrays(
        st.sampled_from([np.float64, np.float32, np.int32, bool]),
        arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
)
def test_messages_arrive_unchanged_and_fit_for_the_kernels(released, sent):
    data = envelope.encode(replace(HEARTBEAT, message=Message(BusSums(sent.T), 3)), PLAN, to_released=released)
    message = envelope.decode(data, PLAN, GRAPH).message
    array = expected(BusSums, message.body, "b").values
    assert (message.round, array.dtype) == (3, float)
    assert np.array_equal(array, sent.T)
    assert array.flags.aligned
    assert array.flags.writeable


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda wire: setattr(wire, "protocol_version", 2), "version"),
        (lambda wire: setattr(wire, "plan", b"another"), "plan"),
        (lambda wire: setattr(wire, "patience", float("nan")), "shape"),
        (lambda wire: setattr(wire.reliable.elimination.vector, "data", bytes(47)), "shape"),
        (lambda wire: setattr(wire.reliable.elimination.vector, "data", np.full(6, np.inf).tobytes()), "not_finite"),
        (lambda wire: setattr(wire.reliable.elimination, "decrement", np.nan), "not_finite"),
        (lambda wire: wire.reliable.piggyback.sines.append(np.inf), "not_finite"),
        (lambda wire: wire.adverts.add(area="z"), "shape"),
    ],
)
def test_each_check_names_its_reason(change, reason):
    wire = link_pb2.Envelope.FromString(envelope.encode(PACKETS[0], PLAN))
    change(wire)
    with pytest.raises(RefusedError) as caught:
        envelope.decode(wire.SerializeToString(), PLAN, GRAPH)
    assert caught.value.reason == reason


def test_an_old_estimate_is_stale_whichever_clock_shows_it():
    fresh = publication_of(small_job(), time=datetime.fromtimestamp(1000, UTC), published_at=1000.1)
    assert (fresh.is_stale(1001), fresh.is_stale(1003)) == (False, True)
    assert replace(fresh, latency=5).is_stale(1001)
    assert replace(fresh, published_at=1060).is_stale(1060)


@pytest.mark.parametrize("fit", [None, Fit(0.0, 0), Fit(12.5, 9)])
def test_a_publication_carries_the_fit_of_the_group(fit):
    sent = publication_of(small_job())
    sent = replace(sent, report=replace(sent.report, estimate=replace(sent.report.estimate, group_fit=fit)))
    assert Publication.decoded(sent.encoded()).report.estimate.group_fit == fit
