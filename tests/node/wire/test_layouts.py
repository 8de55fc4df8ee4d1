"""Fixed layouts say what protobuf's own encoder and decoder say, or leave the message to them."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.running import publication_of, small_job
from tieline.analysis.violations import Violation
from tieline.estimates import Fit
from tieline.estimators.least_squares.changes import FrameChanges
from tieline.estimators.linear.direct import DirectTotals
from tieline.exchange.messages import Message
from tieline.exchange.prepared_solve import Numbers
from tieline.exchange.tree_system import Elimination
from tieline.grid.area_graph import AreaGraph, Tie
from tieline_node.group.offers import FrameOffers, Standing
from tieline_node.output.publication import Publication, Publications
from tieline_node.wire import envelope
from tieline_node.wire.envelope import Envelopes, RefusedError
from tieline_node.wire.fixed_envelopes import FixedEnvelope
from tieline_node.wire.layouts import Layout
from tieline_node.wire.packets import Packet

GRAPH, PLAN = AreaGraph(("a", "b"), (Tie(1, "a", 1, "b", 2),)), b"the plan"
SIZES = {"body.decrement": 1, "body.totals.cost": 1, "piggyback.sines": 2, "body.vector": 4, "body.matrix": 12}
COUNTS = st.integers(0, 2**56 - 1) | st.integers(0, 300)
EDITS = st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 255) | st.sampled_from([0x7F, 0xF0, 0xFF])), max_size=3)
thorough = settings(max_examples=300, deadline=None, database=None)


def solve_packet(numbers, sequence=5, acknowledged=4, patience=1.0, left_out=0, buses=2):
    decrement, cost, *sines = map(float, numbers[:4])
    vector, matrix = np.resize(numbers[4:8], (buses, 2)), np.reshape(numbers[8:20], (3, 2, 2))
    body = Elimination(vector, decrement, left_out, DirectTotals(False, cost, 7), matrix)
    changes = FrameChanges([0.5, 0.5], sines, [4.0, 2.0], False, False, 0.0)
    return Packet("b", 7, b"view", acknowledged, patience, sequence, Message(body, 1, changes))


def plain(value):
    """As something that compares with ==."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, (value + 0).tobytes() if value.dtype.kind == "f" else value.tobytes()
    if hasattr(value, "__dataclass_fields__"):
        return [plain(getattr(value, name)) for name in value.__dataclass_fields__]
    return (type(value), list(map(plain, value))) if isinstance(value, tuple | list) else value


def decoded(data):
    with suppress(RefusedError):
        return envelope.decode(data, PLAN, GRAPH)
    return None


def practised(packet):
    """Two ends that have exchanged it often, and its bytes then."""
    sender, receiver = Envelopes(PLAN, GRAPH), Envelopes(PLAN, GRAPH)
    for _ in range(20):
        receiver.decode(data := sender.encode("a", packet))
    assert data != sender.plainly(packet)
    assert receiver._incoming.read(data) is not None
    return sender, receiver, data


def edited(data, edits):
    data = bytearray(data)
    for place, byte in edits:
        data[place % len(data)] = byte
    return bytes(data)


FIRST = solve_packet(np.arange(1.0, 21))
SENDER, RECEIVER, DATA = practised(FIRST)
FINITE = st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=20, max_size=20).map(np.array)


@thorough
@given(FINITE, COUNTS | st.just(2**60), COUNTS, st.sampled_from([0.5, 600.0]), st.integers(0, 1), st.integers(2, 3))
def test_a_packet_arrives_as_it_was_sent_in_a_layout_or_not(numbers, sequence, acknowledged, patience, left_out, buses):
    packet = solve_packet(numbers, sequence, acknowledged, patience, left_out, buses)
    data = SENDER.encode("a", packet)
    assert plain(decoded(data)) == plain(RECEIVER.decode(data)) == plain(packet)


@thorough
@given(EDITS)
def test_damaged_bytes_are_read_or_refused_as_without_a_layout(edits):
    data = edited(DATA, edits)
    if (expected := decoded(data)) is None:
        with pytest.raises(RefusedError):
            RECEIVER.decode(data)
    else:
        assert plain(RECEIVER.decode(data)) == plain(expected)


def test_integers_and_flags_keep_their_values():
    def offers(frames):
        return Packet("b", 7, b"", 0, 1.0, 0, Message(FrameOffers.of(1, frames, Standing.STEADY, 3)))

    sender, receiver, _ = practised(offers({5: True, 6: False}))
    other = offers({-(2**62): False, 2**62: True})
    assert plain(receiver.decode(sender.encode("a", other))) == plain(other)


def test_a_field_that_does_not_travel_as_it_is_gets_no_layout():
    packet = solve_packet(np.arange(1.0, 21))
    narrow = packet.message.body._replace(vector=np.ones((2, 2), np.float32))
    with pytest.raises(ValueError, match="does not travel"):
        Layout(replace(packet, message=Message(narrow)), SENDER.plainly, envelope.VARYING)


@thorough
@given(FINITE, COUNTS, COUNTS)
def test_a_fixed_envelope_packs_what_the_layout_writes_and_unpacks_it(numbers, sequence, acknowledged):
    ours, theirs = Numbers.of(SIZES), Numbers.of(SIZES)
    outgoing, incoming = (FixedEnvelope(FIRST, SENDER.plainly, one) for one in (ours, theirs))
    ours.values[:] = numbers
    outgoing.pack(sequence, acknowledged, 2.5)
    packet = solve_packet(numbers, sequence, acknowledged, 2.5)
    assert outgoing.data.tobytes() == Layout(FIRST, SENDER.plainly, envelope.VARYING).written(packet)
    assert plain(decoded(outgoing.data.tobytes())) == plain(packet)
    incoming.data[:] = outgoing.data
    assert incoming.unpack(sequence + 1)[0] < 0
    assert incoming.unpack(sequence) == (acknowledged, 2.5)
    assert theirs.values.tobytes() == numbers.tobytes()


@thorough
@given(EDITS)
def test_a_fixed_envelope_takes_of_damaged_bytes_only_what_the_decoder_finds_there(edits):
    numbers = Numbers.of(SIZES)
    incoming = FixedEnvelope(FIRST, SENDER.plainly, numbers)
    incoming.data[:] = data = edited(DATA, edits)
    acknowledged, patience = incoming.unpack(FIRST.sequence)
    assert acknowledged >= 0 or data != DATA
    if acknowledged >= 0:
        assert plain(decoded(data)) == plain(solve_packet(numbers.values, FIRST.sequence, acknowledged, patience))


def test_a_fixed_envelope_needs_a_message_with_its_numbers():
    with pytest.raises(ValueError, match=r"another body\.vector"):
        FixedEnvelope(FIRST, SENDER.plainly, Numbers.of(SIZES | {"body.vector": 6}))


@pytest.mark.parametrize("has_pattern", [False, True])
def test_publications_in_a_layout_are_those_without(has_pattern):
    job, random, publications = small_job(), np.random.default_rng(0), Publications()
    first, laid = publication_of(job), 0
    for number in range(120):
        estimate = first.report.estimate
        time = datetime.fromtimestamp(1.8e9 + number / 4, UTC)
        objective = float(random.choice([1, 1, 1e3]) * random.uniform(3, 9))
        estimate = estimate.amended(
            frame=replace(estimate.frame, time=time, values=random.random(estimate.frame.values.shape)),
            state=np.where(random.random(estimate.state.shape) < 0.1, np.nan, estimate.state),
            objective=objective,
            group_fit=Fit(objective, 6),
            warnings=("Odd.",) * (not has_pattern and number % 7 == 0),
        )
        publication = replace(
            first,
            report=replace(first.report, estimate=estimate, bytes_sent=number**4, seconds=random.random()),
            sequence=number**5,
            skipped=number // 9,
            latency=random.random(),
            violations=(Violation("overload", "3", random.random(), 0.1, "MVA", 0.2, 1, 2),) * (number % 3),
        )
        data = publications.encoded(publication, "same" if has_pattern else None)
        laid += data != publication.encoded()
        assert plain(Publication.decoded(data)) == plain(Publication.decoded(publication.encoded()))
    assert laid > 60
