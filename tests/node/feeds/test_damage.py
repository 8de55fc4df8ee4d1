"""The decoders on damaged bytes: no crash, no hang, no large allocation, and no wrong number."""

import math
import struct
import tracemalloc
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.c37118_frames import CFG2, CFG3, DATA, Conversation, block2, block3, configuration, frame
from support.small_area import ROW, small_area
from tieline_node.feeds import Channel, kernels
from tieline_node.feeds.binding import Binding
from tieline_node.feeds.c37118 import frames
from tieline_node.feeds.c37118.data import DataLayout
from tieline_node.feeds.c37118.frames import Framer, Kind, Packet
from tieline_node.feeds.scada import ScanReader, decode_scan, encode_scan
from tieline_node.wire.feed_pb2 import Scan

# The same examples each time, as a 16-bit checksum lets one damaged frame in 65,536 through.
examples = settings(max_examples=300, deadline=None, database=None, derandomize=True)
BODIES = {
    CFG2: configuration(block2(1, 0, [("V", 0, 900), ("I", 1, 40)], ["P"], ["S"]), block2(2, 15, [("W", 0, 0)])),
    CFG3: bytes(2) + configuration(block3(1, 14, [("V", 1, 1, 0), ("I", 9, 1, 0)], [("P", 2, 1)], ["S"])),
}
CHANNELS = [
    Channel(meter=meter, channel=name)
    for meter, name in {"vm": "V", "va": "V", "im": "I", "ia": "I", "p": "P", "switch": "S"}.items()
]
STREAM = [frame(DATA, bytes([0xAA, 0x01, index]) * 10, fraction=index) for index in range(8)]


@st.composite
def damaged(draw, data):
    """The bytes with a few stretches overwritten, put in or taken out."""
    for _ in range(draw(st.integers(1, 3))):
        at, new = draw(st.integers(0, len(data))), draw(st.binary(max_size=6) | st.just(b"\xff\xff"))
        data = data[:at] + new + data[at + draw(st.just(len(new)) | st.integers(0, 40)) :]
    return data


@contextmanager
def within(megabytes):
    kernels.warm_up()
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 2**20
    finally:
        tracemalloc.stop()


def cut(data, size):
    framer = Framer(7)
    return [packet for at in range(0, len(data), size) for packet in framer.feed(data[at : at + size])], framer


@examples
@given(st.integers(1, 400))
def test_an_intact_stream_gives_the_same_frames_however_it_is_cut(size):
    packets, framer = cut(b"".join(STREAM), size)
    assert ([packet.encoded() for packet in packets], framer.damaged) == (STREAM, 0)


@examples
@given(damaged(b"".join(STREAM[2:5])), st.integers(1, 400))
def test_damage_costs_only_the_frames_that_it_touches(middle, size):
    packets, framer = cut(b"".join([*STREAM[:2], middle, *STREAM[5:]]), size)
    found = [packet.encoded() for packet in packets]
    assert found == [*STREAM[:2], *(whole for whole in STREAM[2:5] if whole in middle), *STREAM[5:]]
    assert (framer.damaged > 0) == (sum(map(len, found[2:-3])) != len(middle))


@examples
@given(st.sampled_from([CFG2, CFG3]), st.data())
def test_damage_behind_a_good_checksum(sync, data):
    body, area = data.draw(damaged(BODIES[sync]) | st.binary(max_size=80)), small_area()[0]
    noise = data.draw(st.binary(min_size=1, max_size=64))
    with within(megabytes=1):
        talk = Conversation().feed(frame(sync, body) + frame(DATA, noise))
        for found in talk.configurations:
            layout = DataLayout(found)
            binding = Binding(found, CHANNELS, [ROW[channel.meter] for channel in CHANNELS], area, False)
            values, _ = binding.readings(layout.decode((noise * layout.size)[: layout.size]))
            assert not (np.abs(values) > 1e9).any()
    assert talk.configurations or talk.status.damaged or body[:2] == b"\x00\x01"


@pytest.mark.parametrize("sync", [CFG2, CFG3])
@pytest.mark.parametrize("count", [0xFFFF, 0x1000])
def test_counts_that_promise_more_than_the_frame_holds(sync, count):
    name = bytes(16) if sync == CFG2 else b"\0"
    block = name + bytes(4 if sync == CFG2 else 20) + struct.pack(">3H", count, count, count)
    with within(megabytes=0.1):
        talk = Conversation().feed(frame(sync, bytes(2 * (sync == CFG3)) + struct.pack(">IH", 1, count) + block))
    assert (talk.configurations, talk.status.damaged) == ([], 1)


def test_endless_pieces_of_a_cfg3_are_not_kept():
    talk = Conversation()
    with within(megabytes=8):
        for index in range(1, 400):
            talk.session.receive(Packet(Kind.CFG3, 7, 0, 0, index.to_bytes(2) + bytes(60_000)), 0.0)
    assert talk.status.damaged


@pytest.mark.parametrize("size", [b"\xff\xff", b"\x40\x00", b"\x00\x00"])
def test_a_flood_of_false_headers_costs_bounded_work_and_memory(size, monkeypatch):
    checked, real = [], frames.crc_hqx
    monkeypatch.setattr(frames, "crc_hqx", lambda data, start: checked.append(len(data)) or real(data, start))
    framer, piece = Framer(7), (b"\xaa\x01" + size + b"\x00\x07") * 5000
    with within(megabytes=1):
        for _ in range(4):
            framer.feed(piece)
    assert sum(checked) < 100 * 4 * len(piece)
    monkeypatch.undo()
    framer.feed(b"".join(STREAM))
    assert [packet.encoded() for packet in framer.feed(b"".join(STREAM))] == STREAM


def test_a_datagram_that_is_cut_short_does_not_spoil_the_next():
    framer = Framer(7)
    assert [len(framer.datagram(data)) for data in (STREAM[0][:-5], STREAM[1], STREAM[2] + STREAM[3])] == [0, 1, 2]
    assert framer.damaged == 1


numbers = st.lists(st.floats() | st.sampled_from([0.0, 1.0]), max_size=3)
odd_scans = st.builds(
    lambda **fields: Scan(protocol_version=1, **fields).SerializeToString(),
    time=st.none() | st.floats(),
    meters=st.lists(st.sampled_from([*ROW, "other"]), max_size=3),
    values=numbers,
    stds=st.just([]) | numbers,
)


@settings(examples, max_examples=600)
@given(damaged(encode_scan({"p": -48, "kv": 229, "switch": 1}, stds={"p": 3})) | st.binary() | odd_scans)
def test_a_damaged_scan_is_refused_or_usable(data):
    meters = small_area()[0].meters
    reader = ScanReader(meters, np.zeros(len(meters), bool))
    with within(megabytes=1):
        try:
            scan = reader.check(decode_scan(data), 100.0).scan
        except ValueError:
            return
    assert math.isfinite(scan.time)
    assert len(set(scan.meters.tolist())) == len(scan.values) == len(scan.stds)
    assert not np.isinf((scan.values / scan.stds) ** 2).any()
    assert not (scan.stds <= 0).any()
    assert all(value in (0, 1) or math.isnan(value) for value in scan.values[scan.meters == ROW["switch"]])
