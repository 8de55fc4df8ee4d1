"""Frames from readings, on a clock that the test sets."""

import math
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from support.small_area import ROW, small_area
from tieline.measurements.meters import Frame
from tieline_node.feeds import Counters, FeedsConfig, Replay, recorded_period
from tieline_node.feeds.alignment import Aligner, Now
from tieline_node.feeds.held import HeldReadings, Scan
from tieline_node.feeds.recording import Player
from tieline_node.feeds.scada import ScanReader, decode_scan, encode_scan
from tieline_node.feeds.slots import Slots

START = datetime(2026, 3, 2, 8, tzinfo=UTC)
NAN = math.nan


def at(seconds):
    return Now(START.timestamp() + seconds, 500 + seconds)


class Bench:
    """An aligner at 10 frames a second. Its devices are named after their one meter, and slots count from START."""

    def __init__(self, *devices, **config):
        area, recorded = small_area()
        config = FeedsConfig(**{"period": 0.1, "window": 0.05} | config)
        streamed = np.isin(area.meters.ids, devices)
        self.released, self.counters, self.zero = [], Counters(), round(START.timestamp() / config.period)
        self.held = HeldReadings(area.meters, recorded, streamed, config.period, config.scada_hold)
        self.reader = ScanReader(area.meters, streamed)
        self.aligner = Aligner(config, self.held, self.counters, self.released.append)
        for device in devices:
            self.aligner.expect(device, 1)

    def add(self, device, slot, now, value=1.0):
        return self.aligner.add(device, self.zero + slot, np.array([ROW[device]]), np.array([value]), at(now))

    def scan(self, seconds, stds=None, now=None, **values):
        scan = self.reader.check(decode_scan(encode_scan(values, START + timedelta(seconds=seconds), stds)), 0).scan
        return self.held.add(scan, at(seconds if now is None else now).unix)

    def held_at(self, slot):
        return self.held.at(at(slot / 10).unix)

    def values(self, meter, *slots):
        return [self.held_at(slot)[0][ROW[meter]] for slot in slots]

    @property
    def slots(self):
        return [aligned.slot - self.zero for aligned in self.released]


def nearly(*values):
    return pytest.approx(list(values), nan_ok=True)


@pytest.mark.parametrize("period", [1 / 60, 0.016667, 0.0167])
def test_times_stay_on_the_pmus_grid(period):
    slots = Slots(period)
    first = slots.nearest(START.timestamp())
    assert [slots.time(first + step) - START for step in (0, 1, 60)] == [timedelta(0, 0, m) for m in (0, 16667, 10**6)]


@pytest.mark.parametrize("period", [0.3, 0.0015, 0.00501, 0.019, 1.002, 2.5, 300])
def test_other_periods_are_taken_as_they_are(period):
    assert Slots(period).period == pytest.approx(period, rel=1e-9)


def test_a_complete_frame_does_not_wait():
    bench = Bench("vm", "im")
    bench.add("vm", 0, 0.010, 1.01)
    bench.add("vm", 0, 0.011, 9.99)
    assert not bench.released
    bench.add("im", 0, 0.020, 0.5)
    (aligned,) = bench.released
    assert (aligned.frame.time, aligned.arrived, aligned.complete) == (START, at(0.020).monotonic, True)
    assert aligned.frame.values.tolist() == nearly(1.01, NAN, 0.5, NAN, NAN, NAN, NAN, 0.03)
    assert aligned.frame.stds[[ROW["vm"], ROW["exact"]]].tolist() == [0.001, 0]


def test_a_frame_goes_when_its_window_ends_and_what_comes_then_is_late():
    bench = Bench("vm", "im")
    bench.add("vm", 0, 0.02)
    assert (bench.aligner.advance(at(0.06)), bench.slots) == (pytest.approx(0.01), [])
    assert (bench.aligner.advance(at(0.071)), bench.slots) == (math.inf, [0])
    assert not bench.add("im", 0, 0.08)
    assert (bench.released[0].complete, bench.counters.incomplete) == (False, 1)
    assert np.isnan(bench.released[0].frame.values[ROW["im"]])


def test_readings_are_matched_by_stamp_and_frames_leave_in_order():
    bench = Bench("vm", "im", window=1)
    for device, slot in (("vm", 1), ("vm", 0), ("vm", 2), ("im", 0), ("im", 2)):
        assert bench.add(device, slot, 0.25, slot + 1)
    assert bench.slots == [0, 1, 2]
    assert [aligned.frame.values[ROW["im"]] for aligned in bench.released] == nearly(1, NAN, 3)


def test_a_slower_device_is_waited_for_only_where_it_has_a_frame_and_a_silent_one_not_at_all():
    bench = Bench("vm", "im")
    bench.aligner.expect("im", 2)
    bench.add("vm", 1, 0.1)
    bench.add("vm", 2, 0.2)
    assert bench.slots == [1]
    bench.aligner.expect("im", None)
    bench.add("vm", 4, 0.4)
    assert bench.slots == [1, 2, 4]


def test_a_clock_that_runs_ahead_does_not_make_the_others_late():
    bench = Bench("vm", "im")
    for slot in range(20):
        bench.aligner.advance(at(slot / 10))
        bench.add("vm", slot + 10, slot / 10)
        assert bench.add("im", slot, slot / 10 + 0.02)
    assert [aligned.complete for aligned in bench.released] == [False] * 10 + [True] * 10


def test_an_area_without_readings_releases_nothing():
    bench = Bench()
    assert (bench.aligner.advance(at(5)), bench.slots) == (math.inf, [])


def test_a_scada_reading_counts_from_its_own_time_until_it_expires():
    bench = Bench(scada_hold=1)
    bench.scan(0.15, p=-40, kv=230)
    bench.scan(0.9, p=-45)
    assert bench.values("p", 1, 2, 8, 9, 18, 19) == nearly(NAN, -0.4, -0.4, -0.45, -0.45, NAN)
    assert bench.values("kv", 2, 9, 18) == nearly(1, 1, NAN)


def test_without_a_hold_a_reading_is_used_once():
    bench = Bench(scada_hold=0)
    bench.scan(0.1, p=-40)
    bench.scan(0.35, p=-45)
    assert bench.values("p", 0, 1, 2, 3, 4, 5) == nearly(NAN, -0.4, NAN, NAN, -0.45, NAN)


def test_a_switch_keeps_its_state_and_an_angle_is_never_held():
    bench = Bench(scada_hold=1)
    bench.scan(0.1, switch=0, va=90)
    assert bench.values("va", 1, 2) == nearly(math.pi / 2, NAN)
    assert bench.values("switch", 2, 9000) == [0, 0]


def test_an_older_scan_does_not_replace_a_newer_and_nan_withdraws():
    bench = Bench()
    bench.scan(0.2, p=-40, stds={"p": 5})
    first = bench.held_at(2)
    bench.scan(0.1, p=-99)
    bench.scan(0.4, p=-41)
    bench.scan(0.5, p=NAN)
    assert bench.values("p", 3, 4, 5) == nearly(-0.4, -0.41, NAN)
    assert [stds[ROW["p"]] for _, stds in (first, bench.held_at(5))] == nearly(0.05, 0.02)
    assert not bench.scan(0.6, now=11, p=-40)


def test_without_pmus_the_clock_makes_frames_while_a_scan_is_fresh():
    bench = Bench(scada_hold=0.5)
    bench.scan(-3600, now=0.1, p=-99)
    bench.scan(0.1, p=-40)
    now = 0.11
    while (wait := bench.aligner.advance(at(now))) < math.inf:
        now += wait + 1e-4
    assert bench.slots == [1, 2, 3, 4, 5]


def recording(*seconds):
    return [Frame(np.array([float(index)]), np.ones(1), START + timedelta(0, s)) for index, s in enumerate(seconds)]


def played(frames, begin, end, **replay):
    released, config = [], FeedsConfig(period=recorded_period(frames), replay=Replay(**replay))
    player, now = Player(config, config.replay, frames, released.append), begin
    while now < end:
        now += player.advance(at(now)) + 1e-4
    return {(a.frame.time - START).total_seconds(): a.frame.values[0] for a in released}, player


def test_a_replay_keeps_the_recordings_pace_and_gaps_and_ends():
    found, player = played(recording(70, 72, 74, 80), -5, 100, loop=False, start=START + timedelta(seconds=10))
    assert (found, player.finished) == ({10: 0, 12: 1, 14: 2, 20: 3}, True)


def test_areas_that_start_a_loop_at_different_times_play_the_same_frames():
    frames = recording(0, 0.5, 1.0)
    (early, player), (late, _) = played(frames, -0.2, 3.2), played(frames, 1.7, 3.2)
    assert early == {step / 2: step % 3 for step in range(7)}
    assert (late, player.finished) == ({2: 1, 2.5: 2, 3: 0}, False)


def test_a_burst_of_small_scans_after_a_frames_time_takes_nothing_from_that_frame():
    meters = small_area()[0].meters.take(np.full(1000, ROW["p"]))
    held = HeldReadings(meters, [Frame(np.zeros(1000), np.ones(1000))], np.zeros(1000, bool), 1, 10)
    for seconds in (99.01, 100.01):
        for row in range(1000):
            held.add(Scan(seconds, np.array([row]), np.array([seconds]), np.array([np.nan])), seconds)
    assert set(held.at(100)[0]) == {99.01}


def test_a_switchs_change_is_not_undone_by_an_invalid_reading_right_after_it():
    bench = Bench()
    for seconds, value in ((0, 1), (0.11, 0), (0.12, np.nan)):
        bench.scan(seconds, switch=value)
    assert bench.values("switch", 1, 2) == [1, 0]
