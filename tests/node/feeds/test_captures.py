"""Real PMU traffic, read from files only: the sample captures of Wireshark's page on IEEE C37.118.

They are not ours to distribute. The tests run if they are in shared/captures beside the checkout, or in the folder
that PMU_CAPTURES names.
"""

import os
import struct
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest

from support.c37118_frames import Conversation
from tieline_node.feeds.c37118.frames import Command, Framer, Kind, command

FOLDER = Path(os.environ.get("PMU_CAPTURES", Path(__file__).parents[4] / "shared" / "captures"))
# CI skips them only where it has no shared data at all.
IS_DUE = FOLDER.is_dir() or (bool(os.environ.get("CI")) and FOLDER.parent.is_dir())
pytestmark = pytest.mark.skipif(not IS_DUE, reason="the sample captures are not here")


def flows(name):
    """The payloads of each direction of each conversation in a pcap file, as they were cut on the wire."""
    data, at, found = (FOLDER / name).read_bytes(), 24, defaultdict(list)
    while at < len(data):
        (size,) = struct.unpack_from("<I", data, at + 8)
        ethernet, at = data[at + 16 : at + 16 + size], at + 16 + size
        ip = ethernet[14:]
        if ethernet[12:14] == b"\x08\x00" and ip[9] in (6, 17):
            segment = ip[4 * (ip[0] & 15) : int.from_bytes(ip[2:4])]
            if payload := segment[4 * (segment[12] >> 4) if ip[9] == 6 else 8 :]:
                found[ip[12:20], segment[:4]].append(payload)
    return [payloads for payloads in found.values() if payloads[0][0] == 0xAA]


@pytest.mark.parametrize(
    ("name", "stream", "pmus", "form", "time_base", "sizes", "commands", "stamp", "first"),
    [
        (
            "1PMU_TCP",
            241,
            [241],
            6,
            16777215,
            {134: 1, 54: 252},
            [5, 2, 1],
            (1217606730, 2013266),
            123.2796 - 100044.2734j,
        ),
        ("1PMU_UDP", 60, [61], 7, 10**6, {374: 1, 48: 356}, [1, 5, 2, 1], (1217607491, 580000), (100.0776, -1.5673)),
        (
            "2PMUsInSync_TCP",
            241,
            [241],
            7,
            16777215,
            {134: 1, 54: 1501},
            [5, 2, 1],
            (1217606479, 4026532),
            (100043.2188, -1.5696),
        ),
        (
            "2PMUsInSync_TCP",
            60,
            [61],
            7,
            10**6,
            {374: 1, 48: 1501},
            [5, 2, 1],
            (1217606479, 240000),
            (100.0749, -1.5692),
        ),
        (
            "4in1PMU_TCP",
            60,
            [61, 62, 63, 64],
            7,
            10**6,
            {2324: 3, 456: 1342},
            [1, 5, 2, 1, 2, 5, 5, 1],
            (1217607002, 140000),
            (100.0616, -1.5703),
        ),
    ],
)
def test_a_capture_decodes_to_its_published_values(name, stream, pmus, form, time_base, sizes, commands, stamp, first):
    talk, packets = Conversation(stream), []
    for payloads in flows(f"C37.118_{name}.pcap"):
        framer = Framer(stream)
        packets += [packet for payload in payloads for packet in framer.feed(payload) if packet.id_code == stream]
        assert framer.damaged == 0
    for packet in packets:
        talk.session.receive(packet, 0.0)

    assert [int.from_bytes(packet.body) for packet in packets if packet.kind == Kind.COMMAND] == commands
    assert Counter(len(packet.body) + 16 for packet in packets if packet.kind != Kind.COMMAND) == sizes
    assert (len(talk.frames), talk.status.damaged) == (max(sizes.values()), 0)
    (configuration,) = talk.configurations
    assert (configuration.time_base, configuration.data_rate) == (time_base, 50)
    assert [(pmu.id_code, pmu.format, pmu.nominal_hz) for pmu in configuration.pmus] == [(p, form, 50) for p in pmus]
    assert configuration.pmus[0].phasors[0].name == ("V1LPM" if stream == 241 else "VA")
    packet, data = talk.frames[0]
    assert (packet.second, packet.fraction) == stamp
    if isinstance(first, complex):
        assert data.magnitudes[0] * np.exp(1j * data.angles[0]) == pytest.approx(first, abs=1e-4)
        assert {int(data.status[0]) for _, data in talk.frames} == {0x0800}
    else:
        assert (data.magnitudes[0], data.angles[0]) == pytest.approx(first, abs=5.1e-5)
    if len(pmus) > 1:
        counts = [(len(pmu.phasors), len(pmu.analogs), len(pmu.valid_bits)) for pmu in configuration.pmus]
        assert counts == [(3, 0, 1), (14, 8, 1), (14, 4, 1), (14, 0, 1)]
        assert (data.status.any(), data.magnitudes[[3, 17, 31]].any()) == (False, False)
        assert data.frequencies[1:] == pytest.approx(50 + 15.536)


def test_the_standards_worked_example():
    lines = (FOLDER / "reference_frames.txt").read_text().splitlines()
    frames = {name: bytes.fromhex(digits) for name, digits in map(str.split, lines)}
    ((packet, data),) = Conversation(7734).feed(frames["cfg2_one_pmu"] + frames["data_one_pmu"]).frames
    assert (packet.second, packet.fraction) == (1149580800, 16817)
    assert data.magnitudes == pytest.approx([133987] * 3 + [499.87], rel=2e-4)
    assert np.degrees(data.angles) == pytest.approx([0, -120, 120, 0], abs=0.01)
    assert [*data.frequencies, *data.rocofs, *data.analogs, *data.digitals] == [62.5, 0, 100, 1000, 10000, 0x3C12]
    ((_, both),) = Conversation(7734).feed(frames["cfg2_two_pmus"] + frames["data_two_pmus"]).frames
    assert (len(both.status), len(both.magnitudes)) == (2, 8)
    ours, theirs = command(7734, Command.START, 1149591600), frames["command_start"]
    assert (ours[:10], ours[14:16]) == (theirs[:10], theirs[14:16])
