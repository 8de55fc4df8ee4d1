"""The compiled loops. An area is small, so that many short NumPy calls would cost more than its linear algebra."""

import cmath
import math

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.compiled import kernel

# As the error of a voltage (pu): the deviation that stands in for an exact reading, and the least that is believed.
_EXACT, _FINEST = 1e-7, 1e-9


@kernel
def phasor_rows(
    model: Complexes, values: Floats, stds: Floats, used: Bools, phase: Floats
) -> tuple[Floats, Floats, Floats]:
    """H, z and H^T H with unit noise: a row along each used phasor and one across, for voltages less their `phase`.

    `values` are (magnitude, angle), and `stds` the deviations along and across.
    """
    size, count = model.shape[1], 2 * used.sum()
    matrix, target, gain = np.zeros((count, 2 * size)), np.zeros(count), np.zeros((2 * size, 2 * size))
    buses, row = np.empty(size, np.int64), 0
    for phasor in range(len(used)):
        if not used[phasor]:
            continue
        terms, square = 0, 0.0
        for bus in range(size):
            if model[phasor, bus] != 0:
                buses[terms], terms, square = bus, terms + 1, square + abs(model[phasor, bus]) ** 2
        for part in range(2):
            std = max(stds[phasor, part], (_FINEST if stds[phasor, part] > 0 else _EXACT) * math.sqrt(square))
            target[row] = 0.0 if part else values[phasor, 0] / std
            for bus in buses[:terms]:
                entry = model[phasor, bus] * cmath.rect(1 / std, phase[bus] - values[phasor, 1]) * (-1j if part else 1)
                matrix[row, 2 * bus], matrix[row, 2 * bus + 1] = entry.real, -entry.imag
            for one in range(2 * terms):
                for other in range(2 * terms):
                    i, j = 2 * buses[one // 2] + one % 2, 2 * buses[other // 2] + other % 2
                    gain[i, j] += matrix[row, i] * matrix[row, j]
            row += 1
    return matrix, target, gain


@kernel
def spread_rows(root: Floats, buses: Ints, phase: Floats) -> Floats:
    """Rows over some buses as rows over all, for voltages less their `phase`. A bus may occur more than once."""
    matrix = np.zeros((len(root), 2 * len(phase)))
    for index, bus in enumerate(buses):
        turn = cmath.rect(1.0, -phase[bus])
        for row in range(len(root)):
            entry = complex(root[row, 2 * index], root[row, 2 * index + 1]) * turn
            matrix[row, 2 * bus] += entry.real
            matrix[row, 2 * bus + 1] += entry.imag
    return matrix


@kernel
def block(matrix: Floats, buses: Ints) -> Floats:
    """The part of a covariance that belongs to these buses."""
    part = np.empty((2 * len(buses), 2 * len(buses)))
    for row in range(len(part)):
        for column in range(len(part)):
            part[row, column] = matrix[2 * buses[row // 2] + row % 2, 2 * buses[column // 2] + column % 2]
    return part


@kernel
def add_angles(sums: Floats, piece: Ints, predicted: Floats, buses: Ints, angles: Floats, stds: Floats) -> None:
    """Add to each piece's weighted mean direction from `predicted` angles to measured ones. NaN is left out."""
    for index, bus in enumerate(buses):
        offset, weight = angles[index] - predicted[bus], max(stds[index], 1e-6) ** -2.0
        if math.isfinite(offset) and math.isfinite(weight):
            sums[0, piece[bus]] += weight * math.cos(offset)
            sums[1, piece[bus]] += weight * math.sin(offset)
            sums[2, piece[bus]] += weight


@kernel
def polar_variances(voltage: Complexes, covariance: Floats) -> Floats:
    """Each bus's variance along its voltage and across it."""
    found = np.empty((len(voltage), 2))
    for bus in range(len(voltage)):
        real, imaginary, twice = covariance[2 * bus, 2 * bus], covariance[2 * bus + 1, 2 * bus + 1], voltage[bus] ** 2
        direction = cmath.rect(1.0, cmath.phase(twice))
        swing = (real - imaginary) / 2 * direction.real + covariance[2 * bus, 2 * bus + 1] * direction.imag
        found[bus, 0], found[bus, 1] = max((real + imaginary) / 2 + swing, 0), max((real + imaginary) / 2 - swing, 0)
    return found


@kernel
def fitted_readings(model: Complexes, meters: Ints, voltage: Complexes, known: Bools, readings: Floats) -> Floats:
    """What each meter of a phasor would read, with angles near their readings. NaN if a bus is not known."""
    fitted = np.full(len(readings), np.nan)
    for row in range(len(model)):
        phasor, defined = 0j, True
        for bus in range(len(voltage)):
            if model[row, bus] != 0:
                phasor, defined = phasor + model[row, bus] * voltage[bus], defined and known[bus]
        if defined:
            angle, read = cmath.phase(phasor), readings[meters[row, 1]]
            turns = np.rint((read - angle) / math.tau) if math.isfinite(read) else 0.0
            fitted[meters[row, 0]], fitted[meters[row, 1]] = abs(phasor), angle + math.tau * turns
    return fitted


@kernel
def nearest_to_reference(live: Bools, piece: Ints, hops: Ints, own: int) -> Ints:
    """For each own bus, the live bus of its piece with the fewest hops, or -1. Negative hops are no way at all."""
    best, anchor = np.full(len(live), -1), np.empty(own, np.int64)
    for bus in range(len(live)):
        if live[bus] and hops[bus] >= 0 and (best[piece[bus]] < 0 or hops[bus] < hops[best[piece[bus]]]):
            best[piece[bus]] = bus
    for bus in range(own):
        anchor[bus] = best[piece[bus]]
    return anchor


@kernel
def take_bearings(voltage: Complexes, live: Bools, anchor: Ints, bearing: Floats, hops: Ints) -> None:
    """Give each own bus its angle to the reference and its hops, from those of its anchor."""
    for bus, pivot in enumerate(anchor):
        if pivot < 0 or not live[bus]:
            hops[bus] = -1
        else:
            bearing[bus] = cmath.phase(voltage[bus] * voltage[pivot].conjugate() * cmath.rect(1.0, bearing[pivot]))
            hops[bus] = hops[pivot]


@kernel
def excesses(voltage: Complexes, live: Bools, limits: Floats, anchor: Ints, lag: Floats) -> tuple[Floats, Complexes]:
    """Per state, own bus and kind: by how much the upper bound on a projection is exceeded, and its axis.

    The real axis lags the anchor's angle, or zero if there is no anchor, by `lag` per state and bus. Where that is
    NaN only magnitudes are bounded. The excess of a bound that does not apply is minus infinity.
    """
    shape = (len(voltage), len(limits), 6)
    excess, axes = np.full(shape, -np.inf), np.zeros(shape, np.complex128)
    for state in range(len(voltage)):
        for bus, pivot in enumerate(anchor):
            own = voltage[state, bus]
            real = cmath.rect(1.0, (cmath.phase(voltage[state, pivot]) if pivot >= 0 else 0.0) - lag[state, bus])
            for kind in range(0 if not live[bus] else 2 if math.isnan(lag[state, bus]) else 6):
                axis = (own / abs(own) if kind < 2 else real if kind < 4 else 1j * real) * (1 if kind % 2 else -1)
                excess[state, bus, kind] = (own * axis.conjugate()).real - limits[bus, kind]
                axes[state, bus, kind] = axis
    return excess, axes
