"""A frame's share of the cost: sparse rows with unit noise. They come in pairs, with a 2x2 block for each bus."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Indices, Ints
from tieline.compiled import kernel, kernel_part, lean_kernel

# As the error of a voltage (pu): the deviation that stands in for an exact reading, and the least that is believed.
_EXACT, _FINEST = 1e-7, 1e-9


class BlockRows(NamedTuple):
    """target = H x + noise. A pair's blocks of H, and their buses, run from its start to the next pair's."""

    starts: Indices
    buses: Indices
    blocks: Floats
    target: Floats  # (pairs, 2)

    @classmethod
    def none(cls) -> "BlockRows":
        """No rows at all."""
        return cls(np.zeros(1, np.uint32), np.zeros(0, np.uint32), np.zeros((0, 2, 2)), np.zeros((0, 2)))

    def turned(self, phase: Floats) -> "BlockRows":
        """The same rows for the voltages less their `phase`."""
        if not np.count_nonzero(phase):
            return self
        return self.extended(np.zeros((0, 0)), np.zeros(0), np.zeros(0, np.int64), phase)

    def extended(self, matrix: Floats, target: Floats, buses: Ints, phase: Floats) -> "BlockRows":
        """With dense rows over some buses, which may occur more than once, and all `turned`."""
        return BlockRows(*_extended(*self, matrix, target, buses, phase))

    def dense(self, size: int) -> Floats:
        """H for this many buses, none of which may occur twice in a pair."""
        pairs = len(self.target)
        matrix = np.zeros((pairs, 2, size, 2))
        matrix[np.repeat(np.arange(pairs), np.diff(self.starts)), :, self.buses] = self.blocks
        return matrix.reshape(2 * pairs, 2 * size)


@kernel
def phasor_blocks(
    starts: Indices, buses: Indices, coefficients: Complexes, values: Floats, stds: Floats, used: Bools
) -> tuple[Floats, Floats]:
    """A row along each phasor and one across. Those not `used` are zero.

    `values` are (magnitude, angle), and `stds` the deviations along and across.
    """
    blocks, target = np.zeros((len(buses), 2, 2)), np.zeros((len(used), 2))
    for pair in range(len(used)):
        if not used[pair]:
            continue
        square = 0.0
        for term in range(starts[pair], starts[pair + 1]):
            square += coefficients[term].real ** 2 + coefficients[term].imag ** 2
        length, back = math.sqrt(square), cmath.rect(1.0, -values[pair, 1])
        along = 1 / max(stds[pair, 0], (_FINEST if stds[pair, 0] > 0 else _EXACT) * length)
        across = 1 / max(stds[pair, 1], (_FINEST if stds[pair, 1] > 0 else _EXACT) * length)
        target[pair, 0] = values[pair, 0] * along
        for term in range(starts[pair], starts[pair + 1]):
            entry = coefficients[term] * back
            blocks[term, 0, 0], blocks[term, 0, 1] = along * entry.real, -along * entry.imag
            blocks[term, 1, 0], blocks[term, 1, 1] = across * entry.imag, across * entry.real
    return blocks, target


@kernel
def _extended(
    starts: Indices,
    buses: Indices,
    blocks: Floats,
    target: Floats,
    matrix: Floats,
    more: Floats,
    at: Ints,
    phase: Floats,
) -> tuple[Indices, Indices, Floats, Floats]:
    pairs, added, term = len(target), len(more) // 2, len(buses)
    room = term + added * len(at)
    all_starts, all_buses = np.empty(pairs + added + 1, np.uint32), np.empty(room, np.uint32)
    all_blocks, all_target = np.empty((room, 2, 2)), np.empty((pairs + added, 2))
    for pair in range(pairs):
        all_starts[pair], all_target[pair, 0], all_target[pair, 1] = starts[pair], target[pair, 0], target[pair, 1]
    turns = np.empty(len(phase), np.complex128)
    for bus in range(len(phase)):
        turns[bus] = cmath.rect(1.0, -phase[bus]) if phase[bus] else 1.0
    for old in range(term):
        all_buses[old] = buses[old]
        for part in range(2):
            entry = complex(blocks[old, part, 0], blocks[old, part, 1]) * turns[buses[old]]
            all_blocks[old, part, 0], all_blocks[old, part, 1] = entry.real, entry.imag
    for pair in range(added):
        all_starts[pairs + pair] = term
        all_target[pairs + pair, 0], all_target[pairs + pair, 1] = more[2 * pair], more[2 * pair + 1]
        for index, bus in enumerate(at):
            upper = complex(matrix[2 * pair, 2 * index], matrix[2 * pair, 2 * index + 1])
            lower = complex(matrix[2 * pair + 1, 2 * index], matrix[2 * pair + 1, 2 * index + 1])
            if upper != 0 or lower != 0:
                upper, lower = upper * turns[bus], lower * turns[bus]
                all_blocks[term, 0, 0], all_blocks[term, 0, 1] = upper.real, upper.imag
                all_blocks[term, 1, 0], all_blocks[term, 1, 1] = lower.real, lower.imag
                all_buses[term], term = bus, term + 1
    all_starts[-1] = term
    return all_starts, all_buses[:term], all_blocks[:term], all_target


@lean_kernel
def add_gain(starts: Indices, buses: Indices, blocks: Floats, _target: Floats, gain: Floats) -> None:
    """Add H^T H."""
    for pair in range(len(starts) - 1):
        for one in range(starts[pair], starts[pair + 1]):
            a, b, c, d = blocks[one, 0, 0], blocks[one, 0, 1], blocks[one, 1, 0], blocks[one, 1, 1]
            i, next_i = np.uint64(2 * buses[one]), np.uint64(2 * buses[one] + 1)
            for other in range(starts[pair], starts[pair + 1]):
                e, f, g, h = blocks[other, 0, 0], blocks[other, 0, 1], blocks[other, 1, 0], blocks[other, 1, 1]
                j, next_j = np.uint64(2 * buses[other]), np.uint64(2 * buses[other] + 1)
                gain[i, j] += a * e + c * g
                gain[i, next_j] += a * f + c * h
                gain[next_i, j] += b * e + d * g
                gain[next_i, next_j] += b * f + d * h


@kernel_part
def _residual(
    starts: Indices, buses: Indices, blocks: Floats, target: Floats, state: Floats, pair: int
) -> tuple[float, float]:
    upper, lower = target[pair, 0], target[pair, 1]
    for term in range(starts[pair], starts[pair + 1]):
        real, imaginary = state[2 * buses[term]], state[2 * buses[term] + 1]
        upper -= blocks[term, 0, 0] * real + blocks[term, 0, 1] * imaginary
        lower -= blocks[term, 1, 0] * real + blocks[term, 1, 1] * imaginary
    return upper, lower


@lean_kernel
def add_pull(starts: Indices, buses: Indices, blocks: Floats, target: Floats, state: Floats, pull: Floats) -> None:
    """Add minus the gradient of the rows' cost at a state."""
    for pair in range(len(target)):
        upper, lower = _residual(starts, buses, blocks, target, state, pair)
        for term in range(starts[pair], starts[pair + 1]):
            pull[2 * buses[term]] += blocks[term, 0, 0] * upper + blocks[term, 1, 0] * lower
            pull[2 * buses[term] + 1] += blocks[term, 0, 1] * upper + blocks[term, 1, 1] * lower


@lean_kernel
def squares_but_worst(
    starts: Indices, buses: Indices, blocks: Floats, target: Floats, pairs: int, state: Floats
) -> tuple[float, float, int]:
    """Of the first pairs' squared residuals: the sum without the largest, that one, and its pair."""
    rest, largest, worst = 0.0, 0.0, 0
    for pair in range(pairs):
        upper, lower = _residual(starts, buses, blocks, target, state, pair)
        square = upper**2 + lower**2
        rest += min(square, largest)
        if square > largest:
            largest, worst = square, pair
    return rest, largest, worst


@kernel
def without_pair(
    starts: Indices, buses: Indices, blocks: Floats, target: Floats, pairs: int, pair: int
) -> tuple[Indices, Indices, Floats, Floats]:
    """The first pairs, with zeros in one of them."""
    blocks, target = blocks[: starts[pairs]].copy(), target[:pairs].copy()
    for term in range(starts[pair], starts[pair + 1]):
        blocks[term, 0, 0] = blocks[term, 0, 1] = blocks[term, 1, 0] = blocks[term, 1, 1] = 0.0
    target[pair, 0] = target[pair, 1] = 0.0
    return starts[: pairs + 1], buses[: starts[pairs]], blocks, target


@kernel
def fit(
    starts: Indices, buses: Indices, blocks: Floats, target: Floats, state: Floats, covariance: Floats, used: Bools
) -> tuple[Floats, Floats, float, float]:
    """For the first pairs, where `used`: the residuals, their variances, and the sums of the squares and of those."""
    left, variance = np.empty((len(used), 2)), np.zeros((len(used), 2))
    for pair in range(len(used)):
        left[pair, 0], left[pair, 1] = _residual(starts, buses, blocks, target, state, pair)
        for part in range(2 if used[pair] else 0):
            explained = 0.0
            for one in range(starts[pair], starts[pair + 1]):
                i, a, b = 2 * buses[one], blocks[one, part, 0], blocks[one, part, 1]
                for other in range(starts[pair], starts[pair + 1]):
                    j, c, d = 2 * buses[other], blocks[other, part, 0], blocks[other, part, 1]
                    explained += a * (covariance[i, j] * c + covariance[i, j + 1] * d)
                    explained += b * (covariance[i + 1, j] * c + covariance[i + 1, j + 1] * d)
            variance[pair, part] = 1 - explained
    return left, variance, (left * left).sum(), variance.sum()
