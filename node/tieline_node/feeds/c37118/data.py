"""Data frames, decoded whole: a frame is one pass of a kernel, however many PMUs it holds."""

import math
from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Array, Floats
from tieline.calls import bound
from tieline_node.feeds import kernels
from tieline_node.feeds.c37118.configuration import Configuration, Format
from tieline_node.feeds.c37118.frames import DamagedError

_RADIANS_PER_COUNT = 1e-4


class Status(IntEnum):
    """Masks of a PMU's status word."""

    INVALID = 0xC000  # a PMU error, test mode, or a concentrator's filler for a PMU that it did not hear
    UNSYNCHRONIZED = 0x3000  # the clock has lost UTC, or the readings were placed by their arrival
    CHANGING = 0x0400
    TIME_ERROR = 0x01C0


class Data(NamedTuple):
    """One frame, with the channels of all its PMUs one after another. What is marked as absent is NaN."""

    status: Array  # per PMU
    magnitudes: Floats  # volts or amperes
    angles: Floats  # radians
    analogs: Floats
    digitals: Floats  # whole words
    frequencies: Floats  # Hz, per PMU
    rocofs: Floats  # Hz/s, per PMU


class _Coding(IntEnum):
    UNSIGNED = kernels.UNSIGNED
    SIGNED = kernels.SIGNED
    FLOAT = kernels.FLOAT


_DTYPES: list[np.dtype[Any]] = [np.dtype(">u2"), np.dtype(">i2"), np.dtype(">f4")]


class _Field(NamedTuple):
    word: int  # where it begins in the body, in 16-bit words
    coding: int
    gain: float = 1.0
    offset: float = 0.0


class DataLayout:
    """Where each number of a configuration's data frames lies, and what it means."""

    def __init__(self, configuration: Configuration) -> None:
        self._words = 0
        # As in `Data`, but that a rectangular phasor's parts stand where its magnitude and angle will.
        groups: list[list[_Field]] = [[] for _ in Data._fields]
        status, firsts, seconds, analogs, digitals, frequencies, rocofs = groups
        rectangular, turns = [], []
        for pmu in configuration.pmus:
            phasor_coding, analog_coding, frequency_coding = (
                _Coding.FLOAT if flag in pmu.format else _Coding.SIGNED
                for flag in (Format.FLOAT_PHASORS, Format.FLOAT_ANALOGS, Format.FLOAT_FREQUENCY)
            )
            polar, whole = Format.POLAR in pmu.format, phasor_coding == _Coding.SIGNED
            status.append(self._next(_Coding.UNSIGNED))
            for phasor in pmu.phasors:
                firsts.append(self._next(_Coding.UNSIGNED if polar and whole else phasor_coding, phasor.gain))
                angle_gain = _RADIANS_PER_COUNT if whole else 1.0
                seconds.append(self._next(phasor_coding, angle_gain if polar else phasor.gain))
                rectangular.append(not polar)
                turns.append(phasor.turn)
            whole = frequency_coding == _Coding.SIGNED
            frequencies.append(self._next(frequency_coding, *((1e-3, pmu.nominal_hz) if whole else ())))
            rocofs.append(self._next(frequency_coding, 1e-2 if whole else 1.0))
            analogs += [self._next(analog_coding, analog.gain, analog.offset) for analog in pmu.analogs]
            digitals += [self._next(_Coding.UNSIGNED) for _ in pmu.valid_bits]
        self.size = 2 * self._words
        words, codings, self._gains, self._offsets = np.array([field for group in groups for field in group]).T.copy()
        scaling = np.column_stack([self._gains, self._offsets])
        self._is_rectangular, self._turns = np.array(rectangular, bool), np.array(turns, float)
        # Per coding in use: which numbers have it, and at which words they begin.
        places = ((coding, np.flatnonzero(codings == coding)) for coding in _Coding)
        self._places = [(coding, which, words[which].astype(int)) for coding, which in places if len(which)]
        ends = np.cumsum([len(group) for group in groups]).tolist()
        self._body, numbers = np.zeros(self.size, np.uint8), np.zeros(len(words))
        self._data = Data(np.zeros(len(status), np.uint16), *np.split(numbers, ends[:-1])[1:])
        fields = words.astype(np.int64), codings.astype(np.int64), scaling, self._is_rectangular, self._turns
        self._arguments = self._body, *fields, self._data.status, numbers

    @cached_property
    def _decoder(self) -> tuple[memoryview, Callable[[], None]]:
        return self._body.data, bound(kernels.decode, *self._arguments)

    def _next(self, coding: _Coding, gain: float = 1.0, offset: float = 0.0) -> _Field:
        field = _Field(self._words, coding, gain, offset)
        self._words += 2 if coding == _Coding.FLOAT else 1
        return field

    def _view(self, body: bytearray, coding: _Coding) -> Array:
        """The body in one coding, indexed by word. The floats overlap, as one may begin at any word."""
        return np.ndarray((self._words - (coding == _Coding.FLOAT),), _DTYPES[coding], body, 0, (2,))

    def decode(self, body: bytes) -> Data:
        """The numbers in a data frame's body. It is always the same object, which the next frame overwrites."""
        if len(body) != self.size:
            raise DamagedError(f"a data frame has {len(body)} bytes of readings, but its configuration {self.size}")
        room, decode = self._decoder
        room[:] = body
        decode()
        return self._data

    def encode(self, data: Data) -> bytes:
        """The reverse of `decode`. A number that 16 bits cannot hold is sent as the nearest that they can."""
        angles = data.angles + self._turns
        firsts, seconds = data.magnitudes.copy(), (angles + math.pi) % math.tau - math.pi
        if (rectangular := self._is_rectangular).any():
            phasors = firsts[rectangular] * np.exp(1j * seconds[rectangular])
            firsts[rectangular], seconds[rectangular] = phasors.real, phasors.imag
        numbers = (np.concatenate([data.status, firsts, seconds, *data[3:]]) - self._offsets) / self._gains
        body = bytearray(self.size)
        for coding, which, words in self._places:
            raw = numbers[which]
            if coding != _Coding.FLOAT:
                lowest, highest, absent = (
                    (-0x7FFF, 0x7FFF, kernels.ABSENT) if coding == _Coding.SIGNED else (0, 0xFFFF, 0)
                )
                raw = np.where(np.isnan(raw), absent, np.minimum(np.maximum(np.rint(raw), lowest), highest))
            self._view(body, coding)[words] = raw
        return bytes(body)
