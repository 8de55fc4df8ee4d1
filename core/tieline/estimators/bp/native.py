"""The factors of AC belief propagation, which work on the measurement functions themselves.

With all other variables at their incoming means, every reading is a V^2 + V Re(w e^(j angle)) + c in the
voltage of any one bus, taps and shifts included: a current's magnitude after squaring, and its angle after
turning it onto the real axis. The mean of a message is the root of that equation nearest to a prior, or the
prior if there is none. Its variance is that of a linear factor, with the derivatives at the root.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from tieline.arrays import Codes, Complexes, Floats, Indices
from tieline.compiled import kernel
from tieline.estimators.bp.kernels import Factors, Messages

DIRECT, ACTIVE, REACTIVE, MAGNITUDE, ANGLE = range(5)
# The derivatives at a root this far from the prior (pu or radians) are those of no real state, and can make a
# weak reading look sure. Such a message fades out, smoothly so that the iteration can still settle.
_FAR = 0.2


class Physics(NamedTuple):
    """The edges of a factor that is not direct come in pairs, vm and va of a bus, with the meter's own bus first."""

    kind: Codes  # per factor
    reading: Floats  # per factor
    admittance: Complexes  # per edge
    variable: Indices  # per edge
    prior: Floats  # per variable


@kernel
def _equation(
    kind: int, own: bool, reading: float, y: complex, rest: complex, meter: complex
) -> tuple[float, complex, float]:
    """a, w and c of an equation that is 0, for a bus of admittance y. The other buses drive the current `rest`."""
    if kind == MAGNITUDE:
        return abs(y) ** 2, 2 * rest.conjugate() * y, abs(rest) ** 2 - reading * reading
    if kind == ANGLE:
        across = cmath.rect(1.0, -reading) * -1j
        return 0.0, across * y, (across * rest).real
    part = 1 + 0j if kind == ACTIVE else -1j
    if own:
        return (part * y.conjugate()).real, part * rest.conjugate(), -reading
    gain = (part * meter).conjugate()
    return 0.0, gain * y, (gain * rest).real - reading


@kernel
def _magnitude(a: float, b: float, c: float, prior: float) -> float:
    """The root of a V^2 + b V + c nearest to the prior, or NaN."""
    discriminant = b * b - 4 * a * c
    if not discriminant > 0:
        return math.nan
    half = -0.5 * (b + math.copysign(math.sqrt(discriminant), b))
    return half / a if a != 0 and abs(half / a - prior) < abs(c / half - prior) else c / half


@kernel
def _angle(w: complex, c: float, prior: float) -> float:
    """The root of Re(w e^(j angle)) + c nearest to the prior, or NaN."""
    if not abs(c) < abs(w):
        return math.nan
    centre = -cmath.phase(w) - prior
    centre -= 2 * math.pi * np.rint(centre / (2 * math.pi))
    return float(prior + centre - math.copysign(math.acos(-c / abs(w)), centre))


@kernel
def _slopes(
    kind: int, own: bool, y: complex, vm: float, unit: complex, current: complex, meter: complex
) -> tuple[float, float, complex]:
    """A reading's derivatives by a bus's vm and va, and g such that it changes by Re(g dI) with its current."""
    direct = 0j
    if kind in (MAGNITUDE, ANGLE):
        size = max(abs(current), 1e-11)
        gain = current.conjugate() / size * (1 + 0j if kind == MAGNITUDE else -1j / size)
    else:
        part = 1 + 0j if kind == ACTIVE else -1j
        gain = (part * meter).conjugate()
        direct = part * current.conjugate() if own else 0j
    slope = (gain * y + direct) * unit
    return slope.real, -slope.imag * vm, gain


@kernel
def from_factors(physics: Physics, factors: Factors, messages: Messages, damped: bool) -> None:
    """One message per edge, in a time that does not grow with the factor's degree.

    For that, the covariance of the current is summed over the far buses before and after each one.
    """
    kinds, readings, admittance, variable, prior = physics
    out, incoming, starts = messages.to_variable, messages.to_factor, factors.starts.astype(np.int64)
    most = 0
    for factor in range(len(kinds)):
        most = max(most, (starts[factor + 1] - starts[factor]) // 2)
    units, shares, before = np.empty(most, np.complex128), np.zeros((most, 3)), np.zeros((most, 3))
    for factor in range(len(kinds)):
        kind, reading, first = kinds[factor], readings[factor], starts[factor]
        if kind == DIRECT:
            out[first, 0], out[first, 1] = 1 / factors.variance[factor], factors.target[factor]
            continue
        count, total = (starts[factor + 1] - first) // 2, 0j
        for bus in range(count):
            edge = first + 2 * bus
            units[bus] = cmath.rect(1.0, incoming[edge + 1, 1])
            along = admittance[edge] * units[bus]
            total += along * incoming[edge, 1]
            if bus:
                radial, turning = incoming[edge, 0], incoming[edge + 1, 0] * incoming[edge, 1] ** 2
                shares[bus, 0] = radial * along.real**2 + turning * along.imag**2
                shares[bus, 1] = (radial - turning) * along.real * along.imag
                shares[bus, 2] = radial * along.imag**2 + turning * along.real**2
                for entry in range(3):
                    before[bus, entry] = before[bus - 1, entry] + shares[bus - 1, entry]
        xx = xy = yy = 0.0
        for bus in range(count - 1, -1, -1):
            others = before[bus, 0] + xx, before[bus, 1] + xy, before[bus, 2] + yy
            xx, xy, yy = xx + shares[bus, 0], xy + shares[bus, 1], yy + shares[bus, 2]
            edge = first + 2 * bus
            y, meter = admittance[edge], incoming[first, 1] * units[0]
            rest = total - y * incoming[edge, 1] * units[bus]
            a, w, c = _equation(kind, bus == 0, reading, y, rest, meter)
            for part in range(2):
                vm, unit, guess = incoming[edge, 1], units[bus], prior[variable[edge + part]]
                root = _angle(w * vm, a * vm * vm + c, guess) if part else _magnitude(a, (w * unit).real, c, guess)
                mean = guess if math.isnan(root) else root
                if part:
                    unit = cmath.rect(1.0, mean)
                else:
                    vm = mean
                current = rest + y * vm * unit
                by_vm, by_va, g = _slopes(kind, bus == 0, y, vm, unit, current, meter if bus else vm * unit)
                slope, beside = (by_vm, by_va) if part == 0 else (by_va, by_vm)
                spread = factors.variance[factor] + beside * beside * incoming[edge + 1 - part, 0]
                spread += max(g.real**2 * others[0] - 2 * g.real * g.imag * others[1] + g.imag**2 * others[2], 0.0)
                if bus:
                    by_vm, by_va, _ = _slopes(
                        kind, True, admittance[first], incoming[first, 1], units[0], current, meter
                    )
                    spread += by_vm * by_vm * incoming[first, 0] + by_va * by_va * incoming[first + 1, 0]
                spread *= 1 + ((mean - guess) / _FAR) ** 4
                kept = factors.damping[edge + part] if damped else 0.0
                # The variances depend on the means here, and would swing with them if they were not damped too.
                out[edge + part, 0] = (1 - kept) * slope * slope / spread + kept * out[edge + part, 0]
                out[edge + part, 1] = mean + kept * (out[edge + part, 1] - mean)
