"""Kernels for the measurement functions and their derivatives by (vm, va).

With I = sum of Y_k V_k over a port's terms, and V the voltage of its own bus, a power port reads
S = V conj(I), and a current port reads |I| and the angle of I.

The polar form of a current is useless far from the solution. `linearize_at` may give a (magnitude, angle) per
port: the current is then projected on that phasor, which makes its two rows linear in the voltages.
`room` is scratch for two complex numbers per bus.
"""

import math
from typing import Any

import numpy as np

from tieline.arrays import Array, Codes, Complexes, Floats, Indices, Ints
from tieline.compiled import inlined, kernel_part, lean_kernel
from tieline.linalg.blocks import (
    add_to_two_rows,
    block,
    column_sum,
    fetch_ahead,
    left_columns,
    right_columns,
    set_two_rows,
    swapped_columns,
    two_rows,
)

VOLTAGE, POWER, CURRENT = 0, 1, 2
EXACT = np.zeros((0, 2))
# Below this current (pu) its direction is rounding noise, and its rows are left out.
_NO_CURRENT = 1e-11
_SINE, _COSINE = (tuple((-1) ** n / math.factorial(2 * n + odd) for n in range(10, -1, -1)) for odd in (1, 0))
_PI_REST = 1.2246467991473532e-16  # pi less its double
_ZERO, _ONE, _TWO = map(np.uint64, range(3))  # unsigned indices spare Numba its test for negative ones
_Run = tuple[Any, Any, Any]  # the first port, the end, and the first term
_Terms = tuple[Indices, Complexes]  # their buses and admittances
_Rows = tuple[Floats, Floats, Floats]  # readings, weights and residuals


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


@kernel_part
def _phasors(state: Floats, out: Complexes) -> None:
    polar = state.reshape(-1)
    for bus in range(len(state)):
        cosine, sine = _direction(polar[2 * bus + 1])
        out[bus] = complex(polar[2 * bus] * cosine, polar[2 * bus] * sine)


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


def values(starts: Indices, members: Indices, family: Codes, admittance: Complexes, state: Floats) -> Floats:
    """The two readings of each port."""
    _read_ports(
        starts, members, family, admittance, state, np.empty(len(state), complex), out := np.empty((len(family), 2))
    )
    return out


@lean_kernel
def _read_ports(
    starts: Indices,
    members: Indices,
    family: Codes,
    admittance: Complexes,
    state: Floats,
    voltage: Complexes,
    out: Floats,
) -> None:
    _phasors(state, voltage)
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


@lean_kernel
def jacobian(
    starts: Indices,
    members: Indices,
    family: Codes,
    admittance: Complexes,
    state: Floats,
    linearize_at: Floats,
    room: Complexes,
    out: Floats,
) -> None:
    """For each term, the block d(port's two readings) / d(vm, va of the term's bus)."""
    assert len(room) >= 2 * len(state)
    voltage, per_vm = room[: len(state)], room[len(state) :]
    _phasors(state, voltage)
    for bus in range(len(state)):
        per_vm[bus] = 1 / state[bus, 0]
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
                out[term, 0, 0], out[term, 0, 1] = part.real * per_vm[members[term]].real, part.imag
                out[term, 1, 0], out[term, 1, 1] = part.imag * per_vm[members[term]].real, -part.real
            out[first, 0, 0] += power.real * per_vm[bus].real
            out[first, 0, 1] -= power.imag
            out[first, 1, 0] += power.imag * per_vm[bus].real
            out[first, 1, 1] += power.real
        else:
            for term in range(first, starts[port + 1]):
                current += admittance[term] * voltage[members[term]]
            at = (linearize_at[port, 0], linearize_at[port, 1]) if len(linearize_at) else (0.0, 0.0)
            _, _, back, across = _polar(current, at[0], at[1])
            for term in range(first, starts[port + 1]):
                part = back * admittance[term] * voltage[members[term]]
                out[term, 0, 0], out[term, 0, 1] = part.real * per_vm[members[term]].real, -part.imag
                out[term, 1, 0], out[term, 1, 1] = across * part.imag * per_vm[members[term]].real, across * part.real


@inlined
def _times_j(pair: Any) -> Any:
    return swapped_columns(pair) * block(-1.0, 1.0, -1.0, 1.0)


@inlined
def _conjugates(pair: Any) -> Any:
    return pair * block(1.0, -1.0, 1.0, -1.0)


@inlined
def _products(left: Any, right: Any) -> Any:
    return left_columns(left) * right + right_columns(left) * _times_j(right)


@inlined
def _gather_twins(
    ports: _Run, size: Any, gap: Any, terms: _Terms, rows: _Rows, voltage: Complexes, gathered: Complexes
) -> float:
    """Power ports of `size` terms, two at a time: each row of a block is a complex number of one of them.

    With a `gap` of 0 a port is its own twin, which then has no weight.
    """
    (port, end, own), (members, admittance), (reading, weight, residual) = ports, terms, rows
    cost, step, counts = block(0.0, 0.0, 0.0, 0.0), gap * size, block(1.0, 1.0, 1.0 * gap, 1.0 * gap)
    while port + gap < end:
        fetch_ahead(reading, port)
        fetch_ahead(weight, port)
        fetch_ahead(residual, port)
        near, by_near = two_rows(voltage, members[own], members[own + step]), two_rows(admittance, own, own + step)
        along, across = left_columns(by_near) * near, right_columns(by_near) * near
        for offset in range(_ONE, size):
            term = own + offset
            fetch_ahead(admittance, term + offset)
            far = two_rows(voltage, members[term], members[term + step])
            by_far = two_rows(admittance, term, term + step)
            along, across = along + left_columns(by_far) * far, across + right_columns(by_far) * far
        current = along + _times_j(across)
        misfit = two_rows(reading, port, port + gap) - _products(_conjugates(current), near)
        set_two_rows(residual, port, port + gap, misfit)
        weighted = two_rows(weight, port, port + gap) * misfit * counts
        cost, pull = cost + weighted * misfit, _products(weighted, _conjugates(near))
        at_near = _conjugates(_products(weighted, current)) + _products(by_near, pull)
        add_to_two_rows(gathered, members[own], members[own + step], at_near)
        for offset in range(_ONE, size):
            term = own + offset
            at_far = _products(two_rows(admittance, term, term + step), pull)
            add_to_two_rows(gathered, members[term], members[term + step], at_far)
        port, own = port + _TWO, own + size + size
    return float(column_sum(cost, 0) + column_sum(cost, 1))


@kernel_part
def _gather_powers(
    ports: _Run, size: Any, terms: _Terms, rows: _Rows, voltage: Complexes, gathered: Complexes
) -> float:
    (first, end, own), cost = ports, 0.0
    if (end - first) % _TWO:
        last = end - _ONE, end, own + (end - _ONE - first) * size
        cost = _gather_twins(last, size, _ZERO, terms, rows, voltage, gathered)
    # Most ports are on a branch, and a loop over its one far end would cost more than the arithmetic.
    if size == _TWO:
        return cost + _gather_twins(ports, _TWO, _ONE, terms, rows, voltage, gathered)
    return cost + _gather_twins(ports, size, _ONE, terms, rows, voltage, gathered)


@kernel_part
def _gather_currents(
    ports: _Run, size: Any, terms: _Terms, rows: _Rows, linearize_at: Floats, voltage: Complexes, gathered: Complexes
) -> float:
    (first, end, own), (members, admittance), (reading, weight, residual), cost = ports, terms, rows, 0.0
    for port in range(first, end):
        current = 0j
        for term in range(own, own + size):
            current += admittance[term] * voltage[members[term]]
        at = (linearize_at[port, 0], linearize_at[port, 1]) if len(linearize_at) else (0.0, 0.0)
        magnitude, angle, back, across = _polar(current, at[0], at[1])
        of_size, of_angle = reading[port, 0] - magnitude, reading[port, 1] - angle
        of_angle = of_angle if at[0] > 0 else _turned(of_angle)
        weighted = complex(weight[port, 0] * of_size, weight[port, 1] * of_angle)
        pull = complex(weighted.real, -weighted.imag * across) * back
        for term in range(own, own + size):
            gathered[members[term]] += pull * admittance[term]
        residual[port, 0], residual[port, 1] = of_size, of_angle
        cost, own = cost + (weighted.real * of_size + weighted.imag * of_angle), own + size
    return cost


@kernel_part
def _add_voltages(ports: _Run, members: Indices, rows: _Rows, state: Floats, out: Floats) -> float:
    (first, end, own), (reading, weight, residual), cost = ports, rows, 0.0
    for port in range(first, end):
        bus = members[own + (port - first)]
        of_size, of_angle = reading[port, 0] - state[bus, 0], _turned(reading[port, 1] - state[bus, 1])
        weighted = complex(weight[port, 0] * of_size, weight[port, 1] * of_angle)
        out[bus, 0] += weighted.real
        out[bus, 1] += weighted.imag
        residual[port, 0], residual[port, 1] = of_size, of_angle
        cost += weighted.real * of_size + weighted.imag * of_angle
    return cost


def runs_of(starts: Indices, family: Codes) -> Array:
    """A row of (first port, end, first term, terms per port, family) for each stretch of ports that are alike."""
    sizes = np.diff(starts).astype(np.int64)
    edges = np.flatnonzero(np.diff(4 * sizes + family, prepend=-1, append=-1))
    first = edges[:-1]
    return np.column_stack([first, edges[1:], starts[first], sizes[first], family[first]]).astype(np.uint64)


@lean_kernel
def gradient(
    runs: Array,
    members: Indices,
    admittance: Complexes,
    state: Floats,
    linearize_at: Floats,
    reading: Floats,
    weight: Floats,
    residual: Floats,
    room: Complexes,
    out: Floats,
) -> float:
    """Write H^T W r, without forming H, and return r^T W r, which is infinite unless all vm are positive.

    Each bus gathers a complex sum. Times the bus's voltage, its real part is vm times the gradient by vm, and its
    imaginary part minus the gradient by va.
    """
    assert len(room) >= 2 * len(state)
    voltage, gathered = room[: len(state)], room[len(state) :]
    _phasors(state, voltage)
    for bus in range(len(state)):
        gathered[bus], out[bus, 0], out[bus, 1] = 0, 0, 0
    cost, terms, rows = 0.0, (members, admittance), (reading, weight, residual)
    for run in range(len(runs)):
        ports, size = (runs[run, 0], runs[run, 1], runs[run, 2]), runs[run, 3]
        if runs[run, 4] == VOLTAGE:
            cost += _add_voltages(ports, members, rows, state, out)
        elif runs[run, 4] == POWER:
            cost += _gather_powers(ports, size, terms, rows, voltage, gathered)
        else:
            cost += _gather_currents(ports, size, terms, rows, linearize_at, voltage, gathered)
    # Flat arrays let this loop take four buses at a time.
    polar, parts, senseless = state.reshape(-1), out.reshape(-1), 0
    for bus in range(len(state)):
        total = gathered[bus] * voltage[bus]
        parts[2 * bus] += total.real / polar[2 * bus]
        parts[2 * bus + 1] -= total.imag
        senseless += not polar[2 * bus] > 0
    return math.inf if senseless else cost


@lean_kernel
def pick(numbers: Floats, index: Ints, blank: float, out: Floats) -> None:
    """Write numbers[index], with `blank` where the index is negative."""
    for position, at in enumerate(index):
        out[position] = blank if at < 0 else numbers[np.uint64(at)]


def picked(numbers: Floats, index: Ints, blank: float) -> Floats:
    """`pick`, into a new array."""
    pick(numbers, index, blank, out := np.empty(len(index)))
    return out


@lean_kernel
def per_unit(readings: Floats, scale: Floats, stds: Floats, values: Floats) -> int:
    """Write the readings in per unit, and return the first that is infinite or has no std, or -1."""
    faulty = len(readings)
    for meter in range(len(readings)):
        reading, values[meter] = readings[meter], readings[meter] * scale[meter]
        is_faulty = (abs(reading) == math.inf) | (math.isnan(stds[meter]) & (not math.isnan(reading)))
        faulty = min(faulty, meter if is_faulty else len(readings))
    return faulty if faulty < len(readings) else -1
