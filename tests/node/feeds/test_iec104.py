"""The IEC 104 feed on loopback: against c104, and against a station that the test plays from the standard's tables."""

import gc
import logging
import math
import socket
import struct
import time
import tracemalloc
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from support.c104_station import c104_server
from support.c37118_frames import until
from support.relay import HOST, Relay, free_port
from support.small_area import ROW, small_area
from tieline_node.feeds import DeviceState, Feeds, FeedsConfig, Point, Station
from tieline_node.feeds.iec104.asdus import Kind, Mark, Report, decode
from tieline_node.feeds.iec104.interrogations import Interrogations
from tieline_node.feeds.listing import channel_listing
from tieline_node.feeds.standing import StandingReadings

P, SWITCH = Point(meter="p", channel=1), Point(meter="switch", channel=2)
NAN = pytest.approx(math.nan, nan_ok=True)
TAG, SHORT_TAG = bytes([0x10, 0x27, 30, 8, 0x22, 3, 26]), bytes([0x10, 0x27, 30])


def station(port, *points, common_address=7, **options):
    return Station(host=HOST, port=port, common_address=common_address, channels=points, **options)


@contextmanager
def feeds_of(*stations, hold=0):
    with Feeds(FeedsConfig(period=0.02, window=0, scada_hold=hold, devices=stations), *small_area()) as feeds:
        yield feeds


def status_of(feeds):
    return next(iter(feeds.counters.devices.values()))


def now_reads(feeds, *meters):
    """The readings of the first frame from now on."""
    since = time.time()
    frame = until(lambda: next((one.frame for one in feeds.take(0.1) if one.frame.seconds > since), None))
    return [frame.values[ROW[meter]] for meter in meters]


def comes_to(feeds, **values):
    until(lambda: now_reads(feeds, *values) == pytest.approx(list(values.values()), nan_ok=True, rel=1e-12))


def asdu(type_id, *objects, cause=3, common_address=7, count=None):
    head = struct.pack("<BBHH", type_id, len(objects) if count is None else count, cause, common_address)
    return head + b"".join(address.to_bytes(3, "little") + body for address, body in objects)


def power(mw, **header):
    return asdu(13, (1, struct.pack("<fB", mw, 0)), **header)


@pytest.mark.parametrize(
    ("type_ids", "body", "kind", "value", "marks"),
    [
        ((1, 2, 30), b"\x01", Kind.SINGLE, 1, Mark(0)),
        ((1, 2, 30), b"\x80", Kind.SINGLE, 0, Mark.INVALID),
        ((3, 4, 31), b"\x02", Kind.DOUBLE, 1, Mark(0)),
        ((3, 4, 31), b"\x21", Kind.DOUBLE, 0, Mark.SUBSTITUTED),
        ((3, 4, 31), b"\x00", Kind.DOUBLE, 0, Mark.IN_BETWEEN),
        ((3, 4, 31), b"\x03", Kind.DOUBLE, 0, Mark.IN_BETWEEN),
        ((5, 6, 32), b"\x7d\x10", Kind.STEP, -3, Mark.BLOCKED),
        ((5, 6, 32), b"\xbf\x00", Kind.STEP, 63, Mark.IN_BETWEEN),
        ((9, 10, 34), b"\x00\x80\x00", Kind.NORMALIZED, -1, Mark(0)),
        ((9, 10, 34), b"\xff\x7f\x01", Kind.NORMALIZED, 1 - 2**-15, Mark.OVERFLOW),
        ((21,), b"\x00\x40", Kind.NORMALIZED, 0.5, Mark(0)),
        ((11, 12, 35), b"\x18\xfc\x40", Kind.SCALED, -1000, Mark.NOT_TOPICAL),
        ((13, 14, 36), b"\x00\x00\x41\xc2\x00", Kind.FLOATING, -48.25, Mark(0)),
    ],
)
def test_each_type_is_read_as_the_standard_lays_it_out(type_ids, body, kind, value, marks):
    for type_id, tag in zip(type_ids, (b"", SHORT_TAG, TAG), strict=False):
        assert decode(asdu(type_id, (0xABCDEF, body + tag))).reports == [Report(0xABCDEF, kind, value, marks)]
    run = decode(asdu(type_ids[0], (255, body * 3), count=0x83)).reports
    assert run == [Report(address, kind, value, marks) for address in (255, 256, 257)]


@pytest.mark.parametrize("quality", ["Invalid", "NonTopical", "Overflow", "Blocked", "Substituted"])
def test_a_marked_value_is_missing_until_a_good_one_comes(quality):
    with c104_server() as peer:
        peer.add(7, 1, "M_ME_TF", -48.25)
        with feeds_of(station(peer.port, P)) as feeds:
            comes_to(feeds, p=-0.4825)
            peer.set(7, 1, 999, quality)
            comes_to(feeds, p=math.nan)
            peer.set(7, 1, -50)
            comes_to(feeds, p=-0.5)
            assert feeds.counters.flagged == 1


def test_a_switch_keeps_its_last_known_position_and_takes_one_that_was_entered_by_hand():
    with c104_server() as peer:
        peer.add(7, 2, "M_DP_NA", 2)
        with feeds_of(station(peer.port, SWITCH)) as feeds:
            comes_to(feeds, switch=1)
            for count, unknown in enumerate([(0,), (3,), (1, "Invalid"), (1, "NonTopical")], 1):
                peer.set(7, 2, *unknown)
                until(lambda count=count: feeds.counters.flagged == count)
                assert now_reads(feeds, "switch") == [1]
            peer.set(7, 2, 1, "Substituted", "Blocked")
            comes_to(feeds, switch=0)


def test_common_addresses_share_a_connection_and_each_says_what_it_lacks():
    with c104_server() as peer, Relay(peer.port) as cable:
        for point in [(7, 1, "M_ME_NB", 1200), (7, 2, "M_SP_NA", 1), (8, 1, "M_ME_NA", 100), (8, 2, "M_ME_NC", 2)]:
            peer.add(*point)
        first = P.model_copy(update={"scale": -0.1, "offset": 70}), SWITCH.model_copy(update={"base": -1})
        second = Point(meter="kv", channel=1), Point(meter="im", channel=2, base=8), Point(meter="vm", channel=3)
        stations = [
            station(cable.port, Point(meter="exact", channel=1), common_address=9),
            station(cable.port, *first),
            station(cable.port, *second, common_address=8),
        ]
        with feeds_of(*stations) as feeds:
            comes_to(feeds, p=-0.5, switch=0, kv=math.nan, im=0.25, vm=math.nan, exact=math.nan)
            assert [(one.state, one.problem) for one in feeds.counters.devices.values()] == [
                (DeviceState.SILENT, "it refuses the general interrogation, perhaps for its common address"),
                (DeviceState.STREAMING, ""),
                (
                    DeviceState.STREAMING,
                    "it has not reported point 3 (meter vm); "
                    "meter kv: point 1 is a normalized value, so its row needs a scale",
                ),
            ]
        assert len(cable.conversations) == 1


@pytest.mark.parametrize("fault", ["cut", "silence"])
def test_the_standby_takes_over_and_hands_back(fault):
    with c104_server() as main, c104_server() as twin, Relay(main.port) as cable, Relay(twin.port) as spare:
        main.add(7, 1, "M_ME_NC", -50)
        twin.add(7, 1, "M_ME_NC", -25)
        with feeds_of(station(cable.port, P, standby=f"{HOST}:{spare.port}", t1=1, t3=0.1)) as feeds:
            comes_to(feeds, p=-0.5)
            assert not spare.conversations
            cable.cut() if fault == "cut" else setattr(cable, "is_silent", True)
            comes_to(feeds, p=-0.25)
            cable.mend()
            spare.cut()
            comes_to(feeds, p=-0.5)
            assert (feeds.counters.reconnections, feeds.counters.damaged) == (2, 0)


def test_a_station_that_is_not_there_is_named_with_its_standby():
    ports = free_port(), free_port()
    with feeds_of(station(ports[0], P, standby=f"{HOST}:{ports[1]}")) as feeds:
        assert until(lambda: status_of(feeds).problem) == "; ".join(
            f"{HOST}:{port}: connection refused" for port in ports
        )
        assert not feeds.take()


def test_a_value_stands_while_its_link_is_up_and_for_the_hold_after_that():
    standing = StandingReadings(np.array([False, True]), period=1, hold=10)

    def at(seconds):
        standing.fill(values := np.full(2, np.nan), seconds)
        return values.tolist()

    standing.put("a", {0: 5, 1: 1}, 100.5)
    for count in range(10_000):
        standing.put("a", {0: count}, 101.01)
    assert (at(100), at(101), at(102), at(90_000)) == ([NAN, NAN], [5, 1], [9999, 1], [9999, 1])
    standing.lose("a", since=90_001, now=90_003)
    assert (at(90_010), at(90_011), standing.fresh_until) == ([9999, 1], [NAN, 1], 90_011)


def test_stations_are_interrogated_in_turn_again_after_a_while_and_never_in_a_flood():
    asking = Interrogations([7, 8], every=600, patience=15)
    assert (asking.begin(0), asking.begin(1)) == (7, None)
    asking.answered(10)
    assert (asking.is_overdue(24), asking.is_overdue(26)) == (False, True)
    assert (asking.end(26, refused=False), asking.begin(26), asking.end(27, refused=False)) == (7, 8, 8)
    asking.repeat(8)
    assert (asking.begin(27), asking.begin(28), asking.end(28, refused=False)) == (None, 8, 8)
    assert (asking.begin(599), asking.begin(600)) == (None, 7)


class Played:
    """The station's end of one connection, from the start of data to the first interrogation."""

    def __init__(self, sock):
        self.sock, self._sent, self._received = sock, 0, 0
        sock.settimeout(60)
        assert self._frame() == b"\x07\0\0\0"
        sock.sendall(b"\x68\x04\x0b\0\0\0")
        self.is_interrogated()

    def _frame(self):
        return self.sock.recv(self.sock.recv(2, socket.MSG_WAITALL)[1], socket.MSG_WAITALL)

    def is_interrogated(self):
        while (frame := self._frame())[0] & 1:
            pass
        self._received += 1
        assert frame[4:] == asdu(100, (0, b"\x14"), cause=6)

    def send(self, *asdus):
        frames = []
        for one in asdus:
            frames.append(struct.pack("<BBHH", 0x68, len(one) + 4, 2 * self._sent % 65536, 2 * self._received) + one)
            self._sent += 1
        self.sock.sendall(b"".join(frames))


@pytest.fixture
def played():
    with socket.create_server((HOST, 0)) as listener, ExitStack() as stack:
        listener.settimeout(60)
        feeds = stack.enter_context(feeds_of(station(listener.getsockname()[1], P, SWITCH, t1=255, t3=255)))
        yield feeds, lambda: Played(stack.enter_context(listener.accept()[0]))


def answer(mw):
    return power(mw, cause=20), asdu(1, (2, b"\x01"), cause=20), asdu(100, (0, b"\x14"), cause=10)


def test_no_frame_has_half_an_answer_and_a_station_that_restarts_is_asked_again(played, monkeypatch):
    monkeypatch.setattr("tieline_node.feeds.iec104.interrogations._REST", 0)
    feeds, accept = played
    (peer := accept()).send(answer(-50)[0])
    until(lambda: status_of(feeds).received)
    assert not feeds.take(0.1)
    peer.send(*answer(-50)[1:], power(1, cause=0x83), power(2, common_address=8), asdu(70, (0, b"\0"), cause=4))
    peer.is_interrogated()
    assert now_reads(feeds, "p", "switch") == [-0.5, 1]
    for absurd in (math.inf, math.nan, 3e38):
        peer.send(power(-25))
        comes_to(feeds, p=-0.25)
        peer.send(power(absurd))
        comes_to(feeds, p=math.nan)


def damaged_asdus(random, count):
    good = power(77)
    makers = (
        lambda: good[: random.integers(1, len(good))],
        lambda: good + random.bytes(random.integers(1, 200)),
        lambda: bytes([random.integers(128, 256)]) + good[1:],
        lambda: good[:1] + bytes([random.choice([0, 2, 127, 0x80, 0x82, 0xFF])]) + good[2:],
    )
    return [makers[number % len(makers)]() for number in range(count)]


def test_damaged_asdus_are_counted_and_dropped_in_constant_memory_and_the_station_is_asked_again(played):
    (feeds, accept), random, sizes = played, np.random.default_rng(0), []
    (peer := accept()).send(*answer(-50))
    tracemalloc.start()
    try:
        for turn in range(1, 5):
            noise = [asdu(random.integers(256), (9, random.bytes(5)), common_address=99) for _ in range(100)]
            peer.send(*damaged_asdus(random, 500))
            before = status_of(feeds).damaged if turn > 1 else 0
            peer.send(*noise, power(-turn))
            comes_to(feeds, p=-turn / 100)
            assert 500 * turn <= status_of(feeds).damaged <= before + 600
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[-1] - sizes[0] < 50_000
    assert status_of(feeds).reconnections == 0
    peer.is_interrogated()


def test_a_broken_frame_ends_only_its_connection(played, monkeypatch, caplog):
    monkeypatch.setattr("tieline_node.feeds.iec104.client.next_pause", lambda *_, **__: 0)
    # pytest's own handlers keep every record, and with it the connection.
    library_log = logging.getLogger("hat.drivers.iec60870.apci")
    monkeypatch.setattr(
        library_log, "handlers", [one for one in library_log.handlers if "tieline" in type(one).__module__]
    )
    (feeds, accept), tasks = played, []
    out_of_turn = b"\x68\x12\x40\0\0\0" + power(77)
    faults = [b"GET / HTTP/1.1", b"\x68\x02\0\0", b"\x68\x04\xff\0\0\0", out_of_turn, b"\x68\x04\x01\0\x40\0"]
    for count, fault in enumerate(faults * 8):
        (peer := accept()).send(*answer(-count))
        comes_to(feeds, p=-count / 100)
        assert feeds.counters.damaged == feeds.counters.reconnections == count
        peer.sock.sendall(fault)
        if count in (4, 39):
            gc.collect()
            tasks.append(sum(type(one).__name__ in ("Task", "Connection", "_Protocol") for one in gc.get_objects()))
    assert tasks[1] < tasks[0] + 20
    assert "it sent a broken frame" in caplog.text
    assert "Traceback" not in caplog.text


def test_a_listing_without_a_common_address_has_all_of_a_gateways_stations():
    with c104_server() as peer:
        for point in [(7, 2, "M_DP_NA", 1), (7, 1, "M_ST_NA", -3), (8, 1, "M_ME_NA", 8192)]:
            peer.add(*point)
        peer.set(8, 1, 8192, "NonTopical", report=False)
        _, columns = channel_listing([Station.parse(f"iec104://{HOST}:{peer.port}")], 60)
    assert columns["address"] == [f"iec104://{HOST}:{peer.port}/{common}" for common in (7, 7, 8)]
    assert list(zip(*(columns[name] for name in ("channel", "type", "signal", "reading", "quality")), strict=True)) == [
        (1, "tap", "step position", "-3", "good"),
        (2, "status", "double point", "0", "good"),
        (1, "", "normalized value", "0.25", "not topical"),
    ]
