"""C37.118 frames packed field by field from the standard's tables, without any of our encoders."""

import struct
import time
from copy import deepcopy

from tieline_node.feeds.c37118.frames import Framer
from tieline_node.feeds.c37118.session import Session
from tieline_node.feeds.config import Device
from tieline_node.feeds.counters import DeviceStatus

DATA, CFG1, CFG2, COMMAND, CFG3 = 0x01, 0x21, 0x31, 0x41, 0x52


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte << 8
        for _ in range(8):
            value = (value << 1 ^ 0x1021 * (value >> 15)) & 0xFFFF
    return value


def frame(sync, body, id_code=7, second=1_700_000_000, fraction=0):
    head = struct.pack(">BBHHII", 0xAA, sync, len(body) + 16, id_code, second, fraction) + body
    return head + struct.pack(">H", crc(head))


def block2(id_code, form, phasors, analogs=(), bits=(), hz=60, changes=0):
    """`phasors` are (name, is a current, 1e-5 units per count). Named `bits` fill one word from bit 0."""
    words = int(bool(bits))
    names = [name for name, _, _ in phasors] + list(analogs) + (list(bits) + [""] * 16)[: 16 * words]
    return (
        b"Station".ljust(16)
        + struct.pack(">5H", id_code, form, len(phasors), len(analogs), words)
        + b"".join(name.encode()[:16].ljust(16) for name in names)
        + b"".join(struct.pack(">I", current << 24 | unit) for _, current, unit in phasors)
        + struct.pack(">I", 1) * len(analogs)
        + struct.pack(">HH", 0, 2 ** len(bits) - 1) * words
        + struct.pack(">HH", hz == 50, changes)
    )


def block3(id_code, form, phasors, analogs=(), bits=(), changes=0):
    """`phasors` are (name, type byte, gain, angle), and `analogs` (name, gain, offset)."""
    words = int(bool(bits))
    names = [item[0] for item in (*phasors, *analogs)] + (list(bits) + [""] * 16)[: 16 * words]
    return (
        b"\x07Station"
        + struct.pack(">H16s4H", id_code, b"g" * 16, form, len(phasors), len(analogs), words)
        + b"".join(bytes([len(name.encode())]) + name.encode() for name in names)
        + b"".join(struct.pack(">HBBff", 0x80, kind, 0, gain, angle) for _, kind, gain, angle in phasors)
        + b"".join(struct.pack(">ff", gain, offset) for _, gain, offset in analogs)
        + struct.pack(">HH", 0, 2 ** len(bits) - 1) * words
        + struct.pack(">fffciiHH", 45.0, 9.0, 120.0, b"M", 40_000, 20_000, 0, changes)
    )


def configuration(*blocks, rate=30, time_base=1_000_000):
    return struct.pack(">IH", time_base, len(blocks)) + b"".join(blocks) + struct.pack(">h", rate)


class Conversation:
    """A session whose device is the test. It notes all that the session sends and reports."""

    def __init__(self, id_code=7, **device):
        self.status, self.commands, self.configurations, self.frames = DeviceStatus(), [], [], []
        self.framer = Framer(id_code)
        self.session = Session(Device(host="unused.invalid", id_code=id_code, **device), self, self.status)
        self.session.begin(self.commands.append, 0.0)

    def feed(self, data, now=0.0):
        for packet in self.framer.feed(data):
            self.session.receive(packet, now)
        return self

    def configured(self, configuration):
        self.configurations.append(configuration)

    def received(self, packet, data):
        self.frames.append((packet, deepcopy(data)))

    def changed(self, state, problem):
        self.status.state, self.status.problem = state, problem


def until(condition, seconds=60):
    """What the condition returns, once that is true."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition did not come true"
        time.sleep(0.005)
    return result
