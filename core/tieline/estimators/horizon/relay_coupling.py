"""Areas also pass on what their other neighbours' readings showed a frame ago.

A reading travels two links and no farther, so it cannot circle a loop. Nothing is relayed between two areas that are
neighbours themselves, and where several areas could relay, each passes on an equal share of the information. A relayed
estimate's variance grows by `process_std` squared, and while the phasors turn, its common angle has no weight.
"""

import cmath
import math
from collections.abc import Mapping, Sequence

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Complexes, Floats, Ints
from tieline.compiled import kernel, kernel_part
from tieline.estimators.horizon.coupling import FrameBorder, Heard, Slot
from tieline.estimators.horizon.frame_coupling import FrameCoupling, gathered
from tieline.estimators.horizon.readings import PhasorModel, PhasorReadings

# Old voltages count as turned when their angle is this many deviations from the new ones'.
_CLEAR_TURN = 3.0
# The variance of a turned angle, as a multiple of the voltages'. It leaves that angle next to no weight.
_FREE = 1e3
_KEPT = tuple(f"relay_{name}" for name in (*Heard._fields, "senders"))


class RelayCoupling(FrameCoupling):
    """Each message has the frame's estimate, and a wider one with the last frame's estimates from other neighbours.

    The receiver uses the wider one and passes on only the first, so a reading travels two links and never comes back.
    """

    spreads_news = True

    def __init__(self, area: Area, model: PhasorModel, process_variance: float) -> None:
        super().__init__(area, model, process_variance)
        around = area.graph.live_neighbours(area.group.links)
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

    def tell(self, readings: PhasorReadings, names: Sequence[str], drifting: bool | None) -> dict[str, FrameBorder]:
        shown, told = self._shown(readings), {}
        known = (*shown, self._place, self._model.piece, *self._last, self._senders, self._process_variance)
        clear = math.inf if drifting is None else 0.0 if drifting else _CLEAR_TURN
        for name in names:
            told[name] = FrameBorder(*_message(self.borders[name].shared, self._shares[name], clear, *known))
        return told

    def hear(self, inbox: Mapping[str, FrameBorder], slots: Sequence[Slot]) -> Heard:
        buses, plain = self._seen_by(inbox), [(told.mean, told.covariance) for told in inbox.values()]
        if len(self.borders) > 1:
            self._last = gathered(buses, plain)
            numbers = np.array([self._number[name] for name in inbox], np.int64)
            self._senders = numbers.repeat([len(part) for part in buses])
        if not slots:
            # The wider estimates hold the last frame, which this area has forgotten because the state has jumped.
            return gathered(buses, plain)
        return gathered(buses, [(told.wider_mean, told.wider_covariance) for told in inbox.values()])


def _share(around: Mapping[str, Sequence[str]], sender: str, receiver: str) -> float:
    """How much of a sender's information one area passes on. Over all ways, the receiver gets it once."""
    if sender == receiver or sender in around[receiver]:
        return 0.0
    return 1 / max(len(set(around[sender]) & set(around[receiver])), 1)


@kernel
def _message(
    shared: Ints,
    shares: Floats,
    clear: float,
    seen: Bools,
    voltage: Complexes,
    covariance: Floats,
    place: Ints,
    piece: Ints,
    old_buses: Ints,
    old_mean: Complexes,
    old_covariance: Floats,
    senders: Ints,
    process_variance: float,
) -> tuple[Bools, Complexes, Floats, Complexes, Floats]:
    """The frame's estimate of the `shared` buses, before and after a Kalman update with the senders' old estimates."""
    chosen, buses = np.empty(len(old_buses), np.int64), np.empty(len(old_buses) + len(shared), np.int64)
    marked, count = np.empty(len(shared), np.bool_), 0
    for index, bus in enumerate(old_buses):
        if shares[senders[index]] > 0 and seen[bus]:
            chosen[count], buses[count], count = index, bus, count + 1
    end = count
    for index, bus in enumerate(shared):
        marked[index], buses[end], end = seen[bus], bus, end + seen[bus]

    # The covariance of the old estimates' buses and then the shared ones, with their mean as a last column.
    joint = np.empty((2 * end, 2 * end + 1))
    for row in range(2 * end):
        bus = buses[row // 2]
        source, joint[row, -1] = 2 * place[bus] + row % 2, voltage[bus].imag if row % 2 else voltage[bus].real
        for index in range(row // 2, end):
            joint[row, 2 * index] = covariance[source, 2 * place[buses[index]]]
            joint[row, 2 * index + 1] = covariance[source, 2 * place[buses[index]] + 1]
    mean, plain = _part(joint, 2 * count)

    old, noise, group = np.empty(count, np.complex128), np.empty((2 * count, 2 * count)), np.empty(count, np.int64)
    for row in range(2 * count):
        index = chosen[row // 2]
        old[row // 2], group[row // 2], scale = old_mean[index], piece[buses[row // 2]], 1 / shares[senders[index]]
        for column in range(2 * count):
            noise[row, column] = scale * old_covariance[2 * index + row % 2, 2 * chosen[column // 2] + column % 2]
        noise[row, row] += scale * process_variance
    _follow_turn(old, noise, joint, group, len(piece), clear)
    for row in range(2 * count):
        joint[row, -1] -= old[row // 2].imag if row % 2 else old[row // 2].real
        for column in range(row, 2 * count):
            joint[row, column] += noise[row, column]
    _eliminate(joint, 2 * count)
    wider_mean, wider = _part(joint, 2 * count)
    return marked, mean, plain, wider_mean, wider


@kernel
def _follow_turn(old: Complexes, noise: Floats, joint: Floats, piece: Ints, pieces: int, clear: float) -> None:
    """Turn each piece's old estimates to the new ones, if they clearly moved, and leave that angle no weight."""
    together, variance, members = np.zeros(pieces, np.complex128), np.zeros(pieces), np.zeros(pieces)
    for one, at in enumerate(piece):
        i, j = 2 * one, 2 * one + 1
        together[at] += old[one].conjugate() * complex(joint[i, -1], joint[j, -1])
        variance[at] += joint[i, i] + joint[j, j] + noise[i, i] + noise[j, j]
        members[at] += 2
    turn, free = np.empty(len(old), np.complex128), np.zeros(len(old))
    for one, at in enumerate(piece):
        angle, typical, turn[one] = cmath.phase(together[at]), variance[at] / members[at], 1.0
        if abs(angle) >= clear * math.sqrt(typical):
            turn[one], free[one] = cmath.rect(1.0, angle), _FREE * typical
            old[one] *= turn[one]
    for one in range(len(old)):
        for other in range(one, len(old)):
            i, j = 2 * one, 2 * other
            upper = complex(noise[i, j], noise[i, j + 1]) * turn[other]
            lower = complex(noise[i + 1, j], noise[i + 1, j + 1]) * turn[other]
            across = 1j * old[one] * (free[one] if piece[one] == piece[other] else 0.0)
            left = complex(upper.real, lower.real) * turn[one] - across * old[other].imag
            right = complex(upper.imag, lower.imag) * turn[one] + across * old[other].real
            noise[i, j], noise[i + 1, j] = left.real, left.imag
            noise[i, j + 1], noise[i + 1, j + 1] = right.real, right.imag


@kernel_part
def _eliminate(joint: Floats, given: int) -> None:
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


@kernel
def _part(joint: Floats, given: int) -> tuple[Complexes, Floats]:
    """The mean and the covariance of all but the first variables."""
    size = len(joint)
    mean, covariance = np.empty((size - given) // 2, np.complex128), np.empty((size - given, size - given))
    for index in range(len(mean)):
        mean[index] = complex(joint[given + 2 * index, size], joint[given + 2 * index + 1, size])
    for row in range(size - given):
        for column in range(row, size - given):
            covariance[row, column] = covariance[column, row] = joint[given + row, given + column]
    return mean, covariance
