"""Frames that were packed by hand, in every number format."""

import math
import struct

import numpy as np
import pytest

from support.c37118_frames import CFG1, CFG2, CFG3, DATA, Conversation, block2, block3, configuration, crc, frame
from support.small_area import AMPERES, ROW, VOLTS, small_area
from tieline_node.feeds import Channel
from tieline_node.feeds.binding import Binding
from tieline_node.feeds.c37118.frames import Command, command

NAN = math.nan


def decoded(body, *blocks, sync=CFG2):
    talk = Conversation().feed(frame(sync, bytes(2 * (sync == CFG3)) + configuration(*blocks)) + frame(DATA, body))
    return talk.configurations[0], talk.frames[0][1]


def in_format(form):
    """5000 V at the angle of 3 - 4j, 49.95 Hz falling by 0.25 Hz/s, an analog of -12, and bits 0 and 2."""
    angle = math.atan2(-4, 3)
    phasor = [(">hh", 24_000, -32_000), (">Hh", 40_000, round(angle * 1e4)), (">ff", 3000, -4000), (">ff", 5000, angle)]
    frequency = struct.pack(">ff", 49.95, -0.25) if form & 8 else struct.pack(">hh", -50, -25)
    return bytes(2) + struct.pack(*phasor[form & 3]) + frequency + struct.pack(">fH" if form & 4 else ">hH", -12, 5)


def test_a_concentrator_frame_whose_pmus_use_all_sixteen_formats():
    blocks = [block2(form, form, [("V", 0, 12_500)], ["MW"], ["a", "b", "c"], hz=50) for form in range(16)]
    _, data = decoded(b"".join(map(in_format, range(16))), *blocks)
    for found, expected in zip(data, (0, 5000, math.atan2(-4, 3), -12, 5, 49.95, -0.25), strict=True):
        assert found == pytest.approx([expected] * 16, abs=1e-5)


@pytest.mark.parametrize(
    ("form", "phasor", "magnitude"),
    [
        (0, struct.pack(">HH", 0x8000, 0x8000), NAN),
        (1, struct.pack(">HH", 100, 0x8000), NAN),
        (1, struct.pack(">HH", 0x8000, 0), 32768),
        (2, struct.pack(">ff", NAN, NAN), NAN),
        (3, struct.pack(">ff", 100, NAN), NAN),
        (3, struct.pack(">ff", math.inf, 0), NAN),
        (2, struct.pack(">II", 0x7F800001, 0), NAN),
    ],
)
def test_markers_of_absent_data(form, phasor, magnitude):
    _, data = decoded(bytes(2) + phasor + bytes(4), block2(1, form, [("V", 0, 100_000)]))
    assert data.magnitudes[0] == pytest.approx(magnitude, nan_ok=True)
    assert np.isnan(data.angles[0]) == math.isnan(magnitude)


@pytest.mark.parametrize(("form", "phasor"), [(1, struct.pack(">Hh", 400, 5000)), (3, struct.pack(">ff", 400, 0.5))])
def test_cfg3_scales_and_turns_back(form, phasor):
    block = block3(9, form, [("Süd 400 kV line to Nord", 8 | 5, 2.5, 0.125)], [("MW", 0.5, -3)], ["breaker"])
    found, data = decoded(bytes(2) + phasor + struct.pack(">hhhH", 0, 0, 100, 1), block, sync=CFG3)
    assert found.pmus[0].phasors[0] == ("Süd 400 kV line to Nord", True, 2.5, 0.125, 5)
    assert [*data.magnitudes, *data.angles, *data.analogs, *data.digitals] == pytest.approx([1000, 0.375, 47, 1])


@pytest.mark.parametrize(
    ("order", "whole"), [([0, 1, 2], True), ([0, 0, 1, 2], True), ([1, 2], False), ([0, 2], False)]
)
def test_cfg3_in_pieces(order, whole):
    body = configuration(*(block3(code, 3, [("V", 1, 1, 0)]) for code in range(1, 5)))
    pieces = [b"\x00\x01" + body[:50], b"\x00\x02" + body[50:120], b"\xff\xff" + body[120:]]
    talk = Conversation().feed(b"".join(frame(CFG3, pieces[index]) for index in order))
    assert [len(found.pmus) for found in talk.configurations] == [4] * whole
    assert (talk.status.damaged == 0) == whole


def with_one_checksum(body, size):
    """A CFG-3 in pieces as openPDC cuts it: one long frame, into which the later pieces' headers are put."""

    def header(length, index):
        return struct.pack(">BBHHIIH", 0xAA, CFG3, length, 7, 1_700_000_000, 0, index)

    whole = header(size, 1) + body
    whole += struct.pack(">H", crc(whole))
    rest = [whole[start : start + size - 16] for start in range(size, len(whole), size - 16)]
    indices = [*range(2, len(rest) + 1), 0xFFFF]
    return [whole[:size], *(header(len(part) + 16, index) + part for index, part in zip(indices, rest, strict=True))]


@pytest.mark.parametrize(("pmus", "size"), [(4, 80), (4, 311), (1900, 0xFFFF)])
def test_cfg3_in_pieces_with_one_checksum_over_the_whole(pmus, size):
    pieces = with_one_checksum(configuration(*(block3(code, 3, [("V", 1, 1, 0)]) for code in range(pmus))), size)
    stream, talk = b"".join([pieces[0], frame(DATA, bytes(14)), *pieces[1:]]), Conversation()
    for start in range(0, len(stream), size // 7):
        talk.feed(stream[start : start + size // 7])
    assert ([len(found.pmus) for found in talk.configurations], talk.framer.damaged) == ([pmus], 0)
    for spoiled in (stream[:40] + bytes([stream[40] ^ 1]) + stream[41:], b"".join(pieces[1:])):
        talk = Conversation().feed(spoiled)
        assert (talk.configurations, talk.framer.damaged) == ([], 1)
        assert talk.feed(stream).configurations


@pytest.mark.parametrize(("kind", "called"), [(0, "zero"), (1, None), (2, "negative"), (4, None)])
def test_a_channel_of_another_sequence_is_named(kind, called):
    body = configuration(block3(1, 3, [("V", kind, 1, 0)]))
    [found] = Conversation().feed(frame(CFG3, bytes(2) + body)).configurations
    binding = Binding(found, [Channel(meter="vm", channel="V")], [ROW["vm"]], small_area()[0], False)
    expected = f"meter vm: channel 'V' is declared {called} sequence, but is used as positive sequence"
    assert binding.problems == [expected] * bool(called)


def test_cfg1_is_never_used_for_data():
    talk = Conversation().feed(frame(CFG1, configuration(block2(1, 3, [("V", 0, 0)]))) + frame(DATA, bytes(14)))
    assert (talk.configurations, talk.frames) == ([], [])


def test_a_command_on_the_wire():
    assert crc(b"123456789") == 0x29B1
    assert command(7, Command.CFG2, 1_700_000_000) == frame(0x41, b"\x00\x05")


def readings(channels, status=0, volts=1.02 * VOLTS, trusting=False, clock_failed=False):
    block = block2(61, 7, [("VA", 0, 0), ("Line 1", 1, 0)], ["Load"], ["spare", "CB 1"])
    body = struct.pack(">H4fhhfH", status, volts, 3.0, 0.5 * AMPERES, -0.25, 0, 0, -48.0, 0b10)
    found, data = decoded(body, block)
    channels = [Channel(meter=meter, **fields) for meter, fields in channels.items()]
    binding = Binding(found, channels, [ROW[channel.meter] for channel in channels], small_area()[0], trusting)
    return binding.readings(data, clock_failed)[0].tolist(), binding.problems


def test_channels_become_per_unit_readings():
    names = {"vm": "va", "va": "#1", "im": "LINE  1", "ia": "Line 1", "p": "Load", "switch": "CB 1"}
    values, problems = readings({meter: {"channel": name} for meter, name in names.items()})
    assert (values, problems) == (pytest.approx([1.02, 3.0, 0.5, -0.25, -0.48, 1]), [])


def test_a_base_a_shift_and_an_inverted_switch():
    values, _ = readings(
        {
            "vm": {"channel": "VA", "base": 2 * VOLTS},
            "va": {"channel": "VA", "shift_deg": 180, "pmu": 61},
            "p": {"channel": "Load", "base": -96},
            "switch": {"channel": "CB 1", "base": -1},
        }
    )
    assert values == pytest.approx([0.51, 3.0 - math.pi, 0.5, 0])


@pytest.mark.parametrize(
    ("status", "used", "used_if_trusting"),
    [
        *((bits, False, False) for bits in (0x8000, 0x4000, 0xC000)),
        *((bits, False, True) for bits in (0x2000, 0x1000, 5 << 6, 7 << 6)),
        *((bits, True, True) for bits in (0x0800, 0x0400, 0x0200, 2 << 6, 0x000F)),
    ],
)
def test_status_bits(status, used, used_if_trusting):
    for trusting, expected in ((False, used), (True, used_if_trusting)):
        values, _ = readings({"vm": {"channel": "VA"}}, status, trusting=trusting)
        assert values == pytest.approx([1.02 if expected else NAN], nan_ok=True)


def test_a_failed_clock_and_a_phasor_of_zero_give_no_reading():
    voltage = {"vm": {"channel": "VA"}, "va": {"channel": "VA"}}
    assert np.isnan(readings(voltage, clock_failed=True)[0]).all()
    assert np.isnan(readings(voltage, volts=0)[0]).all()


def test_a_channel_that_is_missing_or_of_another_kind_is_named_and_the_rest_go_on():
    values, problems = readings(
        {
            "vm": {"channel": "VB"},
            "va": {"channel": "Line 1"},
            "im": {"channel": "Line 1", "pmu": 60},
            "ia": {"channel": "Line 1"},
        }
    )
    assert values == [-0.25]
    assert problems == [
        "meter vm: the stream has no channels named 'VB'",
        "meter va: it reads va, but channel 'Line 1' is current",
        "meter im: the stream has no PMU 60, only 61",
    ]
