"""One device's time stamps and flags, on a clock that the test sets."""

import struct

import numpy as np
import pytest

from support.c37118_frames import CFG2, DATA, block2, configuration, frame
from support.small_area import ROW, VOLTS, small_area
from tieline_node.feeds import Channel, Device, FeedsConfig
from tieline_node.feeds.alignment import Now
from tieline_node.feeds.c37118.frames import Framer
from tieline_node.feeds.c37118.session import Session
from tieline_node.feeds.stream import Stream

SECOND, RATE, MAX_SKEW = 1_700_000_000, 10, 10


class Bench:
    """Times are in ticks since SECOND. `passed` has those of the frames that the stream handed on."""

    def __init__(self, monkeypatch):
        device = Device(host="unused.invalid", id_code=7, cfg=2, channels=(Channel(meter="vm", channel="V"),))
        config = FeedsConfig(period=1 / RATE, max_skew=MAX_SKEW, devices=(device,))
        stream = Stream(config, device, [ROW["vm"]], small_area()[0], self)
        self.status, self.passed, self.now = stream.status, [], 0
        monkeypatch.setattr(Now, "read", lambda: Now(SECOND + self.now / RATE, self.now / RATE))
        self._framer, self._session = Framer(7), Session(device, stream, stream.status)
        self._session.begin(lambda _: None, 0)
        self._feed(frame(CFG2, configuration(block2(1, 3, [("V", 0, 0)]), rate=RATE)))

    def expect(self, device, stride):
        pass

    def add(self, device, slot, meters, values, now):
        self.passed.append(slot - SECOND * RATE)
        self.values = values
        return True

    def send(self, ticks, ahead=0, status=0, time_quality=0):
        for self.now in ticks:
            second, tick = divmod(self.now + ahead, RATE)
            body = struct.pack(">Hff", status, VOLTS, 0) + bytes(4)
            self._feed(frame(DATA, body, second=SECOND + second, fraction=time_quality << 24 | tick * 10**6 // RATE))

    def _feed(self, data):
        for packet in self._framer.feed(data):
            self._session.receive(packet, self.now / RATE)


@pytest.fixture
def bench(monkeypatch):
    return Bench(monkeypatch)


def test_a_few_stamps_in_the_future_cost_only_their_own_frames(bench):
    bench.send(range(5))
    bench.send(range(5, 8), ahead=50)
    assert bench.status.problem == "its time stamps have jumped to 5.0 s ahead of our clock"
    bench.send(range(8, 10))
    assert (bench.passed, bench.status.mistimed, bench.status.problem) == ([0, 1, 2, 3, 4, 8, 9], 3, "")


def test_a_clock_that_stays_ahead_is_believed_in_the_end(bench):
    bench.send(range(5))
    bench.send(range(5, 120), ahead=50)
    assert bench.passed == [*range(5), *range(55 + MAX_SKEW * RATE, 170)]


def test_a_clock_that_is_ahead_from_the_start_is_believed_at_once(bench):
    bench.send(range(5), ahead=50)
    assert bench.passed == [*range(50, 55)]


def test_a_clock_that_was_believed_and_came_back_is_not_followed_again(bench):
    bench.send(range(5), ahead=50)
    bench.send(range(5, 10))
    bench.send(range(10, 12), ahead=40)
    assert (bench.passed[-1], bench.status.mistimed) == (9, 2)


def test_a_backlog_that_comes_at_once_is_no_jump(bench):
    for tick in range(50):
        bench.send([50], ahead=tick - 50)
    bench.send(range(50, 55))
    assert bench.passed == [*range(55)]


def test_flagged_readings_are_logged_as_they_begin_and_ever_more_rarely(bench, caplog):
    def told():
        return sum("marks readings as invalid" in text for text in caplog.messages)

    bench.send(range(5), status=0x8000)
    assert (told(), bench.status.flagged) == (1, 5)
    for tick in range(5, 205):
        bench.send([tick], status=0x8000 * (tick % 2 == 0))
    assert told() == 9 + len([16, 32, 64])


@pytest.mark.parametrize("leap_bits", [0, 0x70])
@pytest.mark.parametrize("code", range(16))
def test_a_frame_whose_header_admits_more_than_100_microseconds_gives_no_reading(bench, code, leap_bits):
    bench.send([0], time_quality=leap_bits | code)
    is_poor = code > 0 and 10.0 ** (code - 10) > 101e-6
    assert (np.isnan(bench.values).all(), bench.status.flagged) == (is_poor, is_poor)
