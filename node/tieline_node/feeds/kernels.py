"""The compiled loops from a PMU frame's bytes to readings.

A frame meets cold processor caches, where each kind of NumPy call costs more than all of this arithmetic.
"""

import math

import numpy as np

from tieline.arrays import Array, Bools, Codes, Floats, Ints
from tieline.compiled import exact_lean_kernel

UNSIGNED, SIGNED, FLOAT = range(3)
ABSENT = -0x8000


@exact_lean_kernel
def decode(
    body: Codes,
    words: Ints,
    codings: Ints,
    scaling: Floats,
    is_rectangular: Bools,
    turns: Floats,
    status: Array,
    numbers: Floats,
) -> None:
    """Write the status words, and all numbers: those words, then the phasors' magnitudes, their angles, and the rest.

    Each number begins at one of the 16-bit `words`, and has a gain and an offset in `scaling`.
    """
    pmus = len(status)
    for index, word in enumerate(words):
        high = np.int64(body[2 * word]) << 8 | np.int64(body[2 * word + 1])
        if codings[index] == FLOAT:
            bits = high << 16 | np.int64(body[2 * word + 2]) << 8 | np.int64(body[2 * word + 3])
            raw = float(np.uint32(bits).view(np.float32))
        else:
            high -= 0x10000 * (codings[index] == SIGNED and high >= 0x8000)
            raw = math.nan if high == ABSENT else float(high)
        number = raw * scaling[index, 0] + scaling[index, 1]
        numbers[index] = number if math.isfinite(number) else math.nan
    for phasor in range(len(turns)):
        first, second = numbers[pmus + phasor], numbers[pmus + len(turns) + phasor]
        if math.isnan(first + second):
            first = second = math.nan
        elif is_rectangular[phasor]:
            first, second = math.hypot(first, second), math.atan2(second, first)
        numbers[pmus + phasor], numbers[pmus + len(turns) + phasor] = first, second - turns[phasor]
    for pmu in range(pmus):
        status[pmu] = np.uint16(numbers[pmu])


@exact_lean_kernel
def read(
    channels: tuple[Floats, Floats, Floats, Floats],
    places: Ints,
    scaling: Floats,
    is_angle: Bools,
    largest: float,
    values: Floats,
) -> None:
    """Write each meter's reading from (magnitudes, angles, analogs, digitals).

    `places` has its position among all those, and its bit there. `scaling` has its gain and offset to per unit.
    """
    magnitudes, angles, analogs, digitals = channels
    phasors = len(magnitudes)
    for meter in range(len(places)):
        place = places[meter, 0]
        if place < 2 * phasors:
            phasor = place - phasors * (place >= phasors)
            # Devices fill unwired or dead channels with zeros under a good status, and a zero has no angle.
            raw = math.nan if not magnitudes[phasor] > 0 else magnitudes[phasor] if place < phasors else angles[phasor]
        elif place < 2 * phasors + len(analogs):
            raw = analogs[place - 2 * phasors]
        else:
            raw = float(np.int64(digitals[place - 2 * phasors - len(analogs)]) >> places[meter, 1] & 1)
        value = raw * scaling[meter, 0] + scaling[meter, 1]
        turns = np.rint(value / math.tau) if is_angle[meter] else 0.0
        values[meter] = value - math.tau * turns if abs(value) <= largest else math.nan


def warm_up() -> None:
    """Compile the kernels, or load them from disk, before a frame waits for that."""
    none, no_flags, no_ints = np.zeros(0), np.zeros(0, bool), np.zeros(0, np.int64)
    decode(np.zeros(0, np.uint8), no_ints, no_ints, np.zeros((0, 2)), no_flags, none, np.zeros(0, np.uint16), none)
    read((none, none, none, none), np.zeros((0, 2), np.int64), np.zeros((0, 2)), no_flags, 1.0, none)
