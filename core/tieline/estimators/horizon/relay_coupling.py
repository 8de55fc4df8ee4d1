"""Areas also pass on what their other neighbours' readings showed a frame ago."""

import cmath
import math
from collections.abc import Mapping, Sequence

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Complexes, Floats, Ints
from tieline.compiled import kernel
from tieline.estimators.horizon.coupling import Heard, Slot
from tieline.estimators.horizon.frame_coupling import FrameCoupling, gathered
from tieline.estimators.horizon.readings import PhasorModel, Readings
from tieline.exchange.messages import Message

# Old voltages count as turned when their angle is this many deviations from the new ones'.
_CLEAR_TURN = 3.0
# The variance of a turned angle, as a multiple of the voltages'. It leaves that angle next to no weight.
_FREE = 1e3
_KEPT = tuple(f"relay_{name}" for name in (*Heard._fields, "senders"))


class RelayCoupling(FrameCoupling):
    """Each message has the frame's estimate, and a wider one with the last frame's estimates from other neighbours.

    The receiver uses the wider one and passes on only the first, so a reading travels two links and never comes back.
    """

    def __init__(self, area: Area, model: PhasorModel, process_variance: float) -> None:
        super().__init__(area, model, process_variance)
        around = area.graph.live_neighbours(area.links)
        self._number = {name: number for number, name in enumerate(self.borders)}
        self._shares = {
            name: np.array([_share(around, sender, name) for sender in self.borders]) for name in self.borders
        }
        self.forget()

    def forget(self) -> None:
        self._last, self._senders = Heard.nothing(), np.zeros(0, np.int64)

    def snapshot(self) -> dict[str, Array]:
        return dict(zip(_KEPT, (*self._last, self._senders), strict=True))

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.forget()
        # A snapshot of the frame rule has nothing to pass on.
        if _KEPT[0] in snapshot:
            *heard, self._senders = (snapshot[name] for name in _KEPT)
            self._last = Heard(*heard)

    def tell(self, readings: Readings, names: Sequence[str], turning: bool | None) -> dict[str, dict[str, Array]]:
        shown, told = self._shown(readings), {}
        clear = math.inf if turning is None else 0.0 if turning else _CLEAR_TURN
        for name in names:
            buses, arrays = self._told(name, *shown)
            shares, piece = self._shares[name][self._senders], self._model.piece
            arrays["wider_mean"], arrays["wider_covariance"] = _widened(
                buses, *shown, self._place, piece, *self._last, shares, self._process_variance, clear
            )
            told[name] = arrays
        return told

    def hear(self, inbox: Mapping[str, Message], _slots: Sequence[Slot]) -> Heard:
        buses = self._seen_by(inbox)
        if len(self.borders) > 1:
            self._last = gathered(buses, inbox.values(), "mean", "covariance")
            numbers = np.array([self._number[name] for name in inbox], np.int64)
            self._senders = numbers.repeat([len(part) for part in buses])
        return gathered(buses, inbox.values(), "wider_mean", "wider_covariance")


def _share(around: Mapping[str, Sequence[str]], sender: str, receiver: str) -> float:
    """How much of a sender's information one area passes on. Over all ways, the receiver gets it once."""
    if sender == receiver or sender in around[receiver]:
        return 0.0
    return 1 / max(len(set(around[sender]) & set(around[receiver])), 1)


@kernel
def _widened(
    buses: Ints,
    seen: Bools,
    voltage: Complexes,
    covariance: Floats,
    place: Ints,
    piece: Ints,
    old_buses: Ints,
    old_mean: Complexes,
    old_covariance: Floats,
    shares: Floats,
    process_variance: float,
    clear: float,
) -> tuple[Complexes, Floats]:
    """The frame's estimate of some buses, after a Kalman update with a share of each of the last frame's estimates."""
    chosen = np.array([index for index, bus in enumerate(old_buses) if shares[index] > 0 and seen[bus]], np.int64)
    count, both = len(chosen), np.concatenate((old_buses[chosen], buses))
    size, old, turn = 2 * len(both), old_mean[chosen], np.ones(count, np.complex128)
    # The covariance of the old estimates' misses and of the buses. The last column is minus the misses, and the buses.
    joint = np.empty((size, size + 1))
    for row in range(size):
        at = 2 * place[both[row // 2]] + row % 2
        for index, bus in enumerate(both):
            joint[row, 2 * index] = covariance[at, 2 * place[bus]]
            joint[row, 2 * index + 1] = covariance[at, 2 * place[bus] + 1]

    together, variance, members = np.zeros(len(piece), np.complex128), np.zeros(len(piece)), np.zeros(len(piece))
    for one in range(count):
        at, i = piece[both[one]], 2 * chosen[one]
        together[at], members[at] = together[at] + old[one].conjugate() * voltage[both[one]], members[at] + 2
        variance[at] += joint[2 * one, 2 * one] + joint[2 * one + 1, 2 * one + 1] + 2 * process_variance
        variance[at] += (old_covariance[i, i] + old_covariance[i + 1, i + 1]) / shares[chosen[one]]
    free = np.zeros(count)
    for one in range(count):
        at = piece[both[one]]
        angle, typical = cmath.phase(together[at]), variance[at] / members[at]
        if abs(angle) >= clear * math.sqrt(typical):
            turn[one], free[one] = cmath.rect(1.0, angle), _FREE * typical
    old *= turn

    for one in range(count):
        for other in range(count):
            i, j, scale = 2 * chosen[one], 2 * chosen[other], 1 / shares[chosen[one]]
            upper = complex(old_covariance[i, j], old_covariance[i, j + 1]) * turn[other]
            lower = complex(old_covariance[i + 1, j], old_covariance[i + 1, j + 1]) * turn[other]
            left, right = complex(upper.real, lower.real) * turn[one], complex(upper.imag, lower.imag) * turn[one]
            step = process_variance * (one == other)
            left, right = (left + step) * scale, (right + 1j * step) * scale
            if piece[both[one]] == piece[both[other]]:
                across = 1j * old[one] * free[one]
                left, right = left - across * old[other].imag, right + across * old[other].real
            joint[2 * one, 2 * other] += left.real
            joint[2 * one + 1, 2 * other] += left.imag
            joint[2 * one, 2 * other + 1] += right.real
            joint[2 * one + 1, 2 * other + 1] += right.imag
    for index, bus in enumerate(both):
        value = voltage[bus] - old[index] if index < count else voltage[bus]
        joint[2 * index, size], joint[2 * index + 1, size] = value.real, value.imag
    return _conditioned(joint, 2 * count)


@kernel
def _conditioned(joint: Floats, given: int) -> tuple[Complexes, Floats]:
    """Eliminate the first variables from a covariance's upper triangle, and from the mean in a last column."""
    size = len(joint)
    for pivot in range(given):
        # A variable that rounding has left without a variance says nothing new.
        if joint[pivot, pivot] > 0:
            for row in range(pivot + 1, size):
                factor = joint[pivot, row] / joint[pivot, pivot]
                source, target = joint[pivot, row:], joint[row, row:]
                for column in range(len(target)):
                    target[column] -= factor * source[column]
    mean, covariance = np.empty((size - given) // 2, np.complex128), np.empty((size - given, size - given))
    for index in range(len(mean)):
        mean[index] = complex(joint[given + 2 * index, size], joint[given + 2 * index + 1, size])
    for row in range(size - given):
        for column in range(row, size - given):
            covariance[row, column] = covariance[column, row] = joint[given + row, given + column]
    return mean, covariance
