"""The cost of one C37.118 data frame, from its bytes to phasors, against unpacking it channel by channel."""

import argparse
import cmath
import struct
import time
import timeit

import numpy as np

from tieline_node.feeds.c37118.configuration import Configuration, Format, Phasor, Pmu
from tieline_node.feeds.c37118.data import Data, DataLayout
from tieline_node.feeds.c37118.frames import Framer, Kind, Packet

PHASORS = 5
FORMAT = Format.FLOAT_PHASORS | Format.FLOAT_FREQUENCY


def channel_by_channel(body, pmus):
    phasors, at = [], 0
    for _ in range(pmus):
        at += 2
        for _ in range(PHASORS):
            phasors.append(cmath.polar(complex(*struct.unpack_from(">ff", body, at))))
            at += 8
        at += 8
    return phasors


def row(pmus, repeats):
    channels = tuple(Phasor(f"V{index}", False) for index in range(PHASORS))
    layout = DataLayout(Configuration(10**6, tuple(Pmu("", code, FORMAT, channels) for code in range(pmus)), 60))
    random, zeros, none = np.random.default_rng(0), np.zeros(pmus), np.zeros(0)
    phasors = random.uniform(1, 1e5, pmus * PHASORS), random.uniform(-3, 3, pmus * PHASORS)
    wire = Packet(Kind.DATA, 1, 0, 0, layout.encode(Data(zeros, *phasors, none, none, zeros + 60, zeros))).encoded()
    framer = Framer(1)

    def whole():
        return layout.decode(framer.feed(wire)[0].body)

    def singly():
        return channel_by_channel(framer.feed(wire)[0].body, pmus)

    np.testing.assert_allclose(np.column_stack(whole()[1:3]), singly(), rtol=1e-12)
    ours, plain = (
        min(timeit.repeat(work, timer=time.process_time, number=20, repeat=repeats)) / 20 for work in (whole, singly)
    )
    return f"| {pmus} | {len(wire):,} | {ours * 1e6:.0f} | {plain / ours:.1f} | {100 * 60 * ours:.2f}% |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    repeats = 5 if parser.parse_args().quick else 100
    print(
        "| PMUs in the frame | Bytes | Microseconds | Times faster than by channel | Of a core at 60 frames a second |"
    )
    print("|---|---|---|---|---|")
    for pmus in (1, 10, 100, 1000):
        print(row(pmus, repeats))


if __name__ == "__main__":
    main()
