"""The bounds' compiled loops. An area is small, so that many short NumPy calls would cost more than its algebra."""

import cmath
import math

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.compiled import kernel, lean_kernel


@lean_kernel
def hear_bearings(buses: Ints, told_bearing: Floats, told_hops: Ints, bearing: Floats, hops: Ints) -> None:
    """Take over a neighbour's bearings, one hop farther, where it knows a way."""
    for index, bus in enumerate(buses):
        if told_hops[index] >= 0:
            bearing[bus], hops[bus] = told_bearing[index], told_hops[index] + 1


@kernel
def live_buses(voltage: Complexes, known: Bools, least: float) -> Bools:
    """The buses that are known and energized in the newest state."""
    live = known.copy()
    for bus in range(len(live)):
        live[bus] &= voltage[-1, bus].real ** 2 + voltage[-1, bus].imag ** 2 > least**2
    return live


@kernel
def anchors(
    live: Bools, piece: Ints, own_hops: Ints, bearing: Floats, hops: Ints, states: int
) -> tuple[Ints, Floats, bool]:
    """For each own bus, the live bus of its piece with the fewest hops, or -1. Negative hops are no way at all.

    The own buses' bearings and hops start anew. Then come the anchors' bearings for each state, or NaN, and whether
    a live bus has no anchor.
    """
    own, is_lost = len(own_hops), False
    best, anchor, lag = np.full(len(live), -1), np.empty(own, np.int64), np.empty((states, own))
    for bus in range(len(live)):
        if bus < own:
            bearing[bus], hops[bus] = 0.0, own_hops[bus]
        if live[bus] and hops[bus] >= 0 and (best[piece[bus]] < 0 or hops[bus] < hops[best[piece[bus]]]):
            best[piece[bus]] = bus
    for bus in range(own):
        anchor[bus] = best[piece[bus]]
        is_lost |= anchor[bus] < 0 and live[bus]
        for state in range(states):
            lag[state, bus] = bearing[anchor[bus]] if anchor[bus] >= 0 else np.nan
    return anchor, lag, is_lost


@lean_kernel
def take_bearings(voltage: Complexes, live: Bools, anchor: Ints, bearing: Floats, hops: Ints) -> None:
    """Give each own bus its angle to the reference and its hops, from those of its anchor."""
    for bus, pivot in enumerate(anchor):
        if pivot < 0 or not live[bus]:
            hops[bus] = -1
        else:
            bearing[bus] = cmath.phase(voltage[bus] * voltage[pivot].conjugate() * cmath.rect(1.0, bearing[pivot]))
            hops[bus] = hops[pivot]


@kernel
def excesses(
    voltage: Complexes, live: Bools, limits: Floats, anchor: Ints, lag: Floats
) -> tuple[Floats, Complexes, float]:
    """Per state, own bus and kind: by how much the upper bound on a projection is exceeded, and its axis.

    The real axis lags the anchor's angle, or zero if there is no anchor, by `lag` per state and bus. Where that is
    NaN only magnitudes are bounded. A bound that does not apply has minus infinity. The largest excess comes last.
    """
    shape, worst = (len(voltage), len(limits), 6), -np.inf
    excess, axes = np.full(shape, -np.inf), np.zeros(shape, np.complex128)
    for state in range(len(voltage)):
        real, last_pivot, last_lag = 0j, -2, np.nan
        for bus, pivot in enumerate(anchor):
            if not live[bus]:
                continue
            if pivot != last_pivot or lag[state, bus] != last_lag:
                last_pivot, last_lag = pivot, lag[state, bus]
                real = cmath.rect(1.0, (cmath.phase(voltage[state, pivot]) if pivot >= 0 else 0.0) - last_lag)
            own = voltage[state, bus]
            along = own * (1 / math.sqrt(own.real**2 + own.imag**2))
            for kind in range(2 if math.isnan(last_lag) else 6):
                axis = (along if kind < 2 else real if kind < 4 else 1j * real) * (1 if kind % 2 else -1)
                excess[state, bus, kind] = (own * axis.conjugate()).real - limits[bus, kind]
                axes[state, bus, kind], worst = axis, max(worst, excess[state, bus, kind])
    return excess, axes, worst


@kernel
def gradients(chosen: Bools, axes: Complexes, voltage: Complexes, anchor: Ints, size: int) -> Floats:
    """Those of the chosen bounds, as (bounds, states, variables), where the first `size` buses are variables."""
    normals, row = np.zeros((np.count_nonzero(chosen), len(voltage), 2 * size)), 0
    for state in range(len(voltage)):
        for bus, pivot in enumerate(anchor):
            for kind in range(6):
                if not chosen[state, bus, kind]:
                    continue
                axis = axes[state, bus, kind]
                normals[row, state, 2 * bus], normals[row, state, 2 * bus + 1] = axis.real, axis.imag
                if 0 <= pivot < size:
                    # Turning the anchor turns the axis. A magnitude has no part across its axis, and does not notice.
                    turn = 1j * (voltage[state, bus] * axis.conjugate()).imag / voltage[state, pivot].conjugate()
                    normals[row, state, 2 * pivot] += turn.real
                    normals[row, state, 2 * pivot + 1] += turn.imag
                row += 1
    return normals
