"""Kernels for the measurement functions and their derivatives by (vm, va).

With I = sum of Y_k V_k over a port's terms, and V the voltage of its own bus, a power port reads
S = V conj(I), and a current port reads |I| and the angle of I.

The polar form of a current is useless far from the solution. `linearize_at` may give a (magnitude, angle) per
port: the current is then projected on that phasor, which makes its two rows linear in the voltages.
"""

import math

import numpy as np

from tieline.arrays import Codes, Complexes, Floats, Indices, Ints
from tieline.compiled import inlined, kernel

VOLTAGE, POWER, CURRENT = 0, 1, 2
EXACT = np.zeros((0, 2))
# Below this current (pu) its direction is rounding noise, and its rows are left out.
_NO_CURRENT = 1e-11
_SINE, _COSINE = (tuple((-1) ** n / math.factorial(2 * n + odd) for n in range(10, -1, -1)) for odd in (1, 0))
_PI_REST = 1.2246467991473532e-16  # pi less its double


@inlined
def _direction(angle: float) -> tuple[float, float]:
    """The cosine and the sine, to 3e-16. Unlike the C library's, these series can run four at a time."""
    half_turns = np.rint(angle * (1 / math.pi))
    rest = (angle - half_turns * math.pi) - half_turns * _PI_REST
    sign, square = 1 - 4 * (0.5 * half_turns - np.floor(0.5 * half_turns)), rest * rest
    cosine, sine = _COSINE[0], _SINE[0]
    for power in range(1, len(_SINE)):
        cosine, sine = cosine * square + _COSINE[power], sine * square + _SINE[power]
    return sign * cosine, sign * sine * rest


@kernel
def _phasors(state: Floats) -> Complexes:
    polar, parts = state.ravel(), np.empty(state.size)
    for bus in range(len(state)):
        cosine, sine = _direction(polar[2 * bus + 1])
        parts[2 * bus], parts[2 * bus + 1] = polar[2 * bus] * cosine, polar[2 * bus] * sine
    return parts.view(np.complex128)


@inlined
def _turned(angle: float) -> float:
    return float(angle - 2 * math.pi * np.rint(angle * (0.5 / math.pi)))


@inlined
def _polar(current: complex, magnitude: float, angle: float) -> tuple[float, float, complex, float]:
    """A current's magnitude and angle, the conjugate of its direction, and radians per unit across it."""
    if magnitude > 0:
        cosine, sine = _direction(angle)
        back = complex(cosine, -sine)
        return (back * current).real, angle + (back * current).imag / magnitude, back, 1 / magnitude
    size = math.sqrt(current.real * current.real + current.imag * current.imag)
    if size < _NO_CURRENT:
        return size, 0.0, 0j, 0.0
    return size, math.atan2(current.imag, current.real), current.conjugate() * (1 / size), 1 / size


@kernel
def values(starts: Indices, members: Indices, family: Codes, admittance: Complexes, state: Floats) -> Floats:
    """The two readings of each port."""
    voltage, out = _phasors(state), np.empty((len(family), 2))
    for port in range(len(family)):
        bus, current = members[starts[port]], 0j
        if family[port] == VOLTAGE:
            out[port, 0], out[port, 1] = state[bus, 0], _turned(state[bus, 1])
            continue
        for term in range(starts[port], starts[port + 1]):
            current += admittance[term] * voltage[members[term]]
        if family[port] == POWER:
            power = voltage[bus] * current.conjugate()
            out[port, 0], out[port, 1] = power.real, power.imag
        else:
            out[port, 0], out[port, 1], _, _ = _polar(current, 0.0, 0.0)
    return out


@kernel
def jacobian(
    starts: Indices,
    members: Indices,
    family: Codes,
    admittance: Complexes,
    state: Floats,
    linearize_at: Floats,
    out: Floats,
) -> None:
    """For each term, the block d(port's two readings) / d(vm, va of the term's bus)."""
    voltage, per_vm = _phasors(state), 1 / state[:, 0]
    for port in range(len(family)):
        first = starts[port]
        bus, current = members[first], 0j
        if family[port] == VOLTAGE:
            out[first, 0, 0], out[first, 0, 1], out[first, 1, 0], out[first, 1, 1] = 1.0, 0.0, 0.0, 1.0
        elif family[port] == POWER:
            power = 0j
            for term in range(first, starts[port + 1]):
                part = voltage[bus] * (admittance[term] * voltage[members[term]]).conjugate()
                power += part
                out[term, 0, 0], out[term, 0, 1] = part.real * per_vm[members[term]], part.imag
                out[term, 1, 0], out[term, 1, 1] = part.imag * per_vm[members[term]], -part.real
            out[first, 0, 0] += power.real * per_vm[bus]
            out[first, 0, 1] -= power.imag
            out[first, 1, 0] += power.imag * per_vm[bus]
            out[first, 1, 1] += power.real
        else:
            for term in range(first, starts[port + 1]):
                current += admittance[term] * voltage[members[term]]
            at = (linearize_at[port, 0], linearize_at[port, 1]) if len(linearize_at) else (0.0, 0.0)
            _, _, back, across = _polar(current, at[0], at[1])
            for term in range(first, starts[port + 1]):
                part = back * admittance[term] * voltage[members[term]]
                out[term, 0, 0], out[term, 0, 1] = part.real * per_vm[members[term]], -part.imag
                out[term, 1, 0], out[term, 1, 1] = across * part.imag * per_vm[members[term]], across * part.real


@kernel
def gradient(
    starts: Indices,
    members: Indices,
    family: Codes,
    admittance: Complexes,
    state: Floats,
    linearize_at: Floats,
    reading: Floats,
    weight: Floats,
    residual: Floats,
) -> tuple[float, Floats]:
    """The sum r^T W r, which is infinite unless all vm are positive, and the vector H^T W r, without forming H.

    Each bus gathers a complex sum. Times the bus's voltage, its real part is vm times the gradient by vm, and its
    imaginary part minus the gradient by va.
    """
    voltage, gathered, out = _phasors(state), np.zeros(len(state), np.complex128), np.zeros((len(state), 2))
    cost, one = 0.0, np.uint64(1)
    for port in range(np.uint64(len(family))):
        own, end = np.uint64(starts[port]), np.uint64(starts[port + one])
        bus = members[own]
        if family[port] == VOLTAGE:
            first, second = reading[port, 0] - state[bus, 0], _turned(reading[port, 1] - state[bus, 1])
            weighted = complex(weight[port, 0] * first, weight[port, 1] * second)
            out[bus, 0] += weighted.real
            out[bus, 1] += weighted.imag
        else:
            current = admittance[own] * voltage[bus]
            # Most ports are on a branch, and a loop over its one far end would cost more than the arithmetic.
            if end == own + one + one:
                current += admittance[own + one] * voltage[members[own + one]]
            else:
                for term in range(own + one, end):
                    current += admittance[term] * voltage[members[term]]
            if family[port] == POWER:
                power = voltage[bus] * current.conjugate()
                first, second = reading[port, 0] - power.real, reading[port, 1] - power.imag
                weighted = complex(weight[port, 0] * first, weight[port, 1] * second)
                pull = weighted * voltage[bus].conjugate()
                gathered[bus] += (weighted * current).conjugate() + pull * admittance[own]
            else:
                at = (linearize_at[port, 0], linearize_at[port, 1]) if len(linearize_at) else (0.0, 0.0)
                magnitude, angle, back, across = _polar(current, at[0], at[1])
                first, second = reading[port, 0] - magnitude, reading[port, 1] - angle
                second = second if at[0] > 0 else _turned(second)
                weighted = complex(weight[port, 0] * first, weight[port, 1] * second)
                pull = complex(weighted.real, -weighted.imag * across) * back
                gathered[bus] += pull * admittance[own]
            if end == own + one + one:
                gathered[members[own + one]] += pull * admittance[own + one]
            else:
                for term in range(own + one, end):
                    gathered[members[term]] += pull * admittance[term]
        residual[port, 0], residual[port, 1] = first, second
        cost += weighted.real * first + weighted.imag * second
    for index in range(len(state)):
        total = gathered[index] * voltage[index]
        out[index, 0] += total.real / state[index, 0]
        out[index, 1] -= total.imag
        cost = cost if state[index, 0] > 0 else math.inf
    return cost, out


@kernel
def picked(numbers: Floats, index: Ints, blank: float) -> Floats:
    """numbers[index], with `blank` where the index is negative."""
    out = np.empty(len(index))
    for position, at in enumerate(index):
        out[position] = blank if at < 0 else numbers[np.uint64(at)]
    return out


@kernel
def per_unit(readings: Floats, scale: Floats, stds: Floats) -> tuple[Floats, int]:
    """The readings in per unit, and the first that is infinite or has no std, or -1."""
    values, faulty = np.empty(len(readings)), len(readings)
    for meter in range(len(readings)):
        reading, values[meter] = readings[meter], readings[meter] * scale[meter]
        is_faulty = (abs(reading) == math.inf) | (math.isnan(stds[meter]) & (not math.isnan(reading)))
        faulty = min(faulty, meter if is_faulty else len(readings))
    return values, faulty if faulty < len(readings) else -1
