"""Areas tell each other what the newest frame shows of their border.

That is both ends of the tie lines. The receiver treats them as readings, and keeps the far ends among its states.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.compiled import lean_kernel
from tieline.estimators.horizon.coupling import Coupling, FrameBorder, Heard, Slot
from tieline.estimators.horizon.gaussians import block, bus_variances, inverse_root, phasors, reals
from tieline.estimators.horizon.readings import PhasorModel, PhasorReadings
from tieline.estimators.horizon.rows import BlockRows, add_pull
from tieline.exchange.messages import shaped
from tieline.linalg.cholesky import BlockCholesky
from tieline.linalg.pattern import Groups

# Added to a neighbour's variances (pu squared), so that rounding leaves them positive.
_ROUNDING = 1e-20
# A reading that is finer than this, as the error of a voltage (pu), costs digits that matter.
_STIFF = 1e-5
_SILENCE = Heard.nothing()


class FrameCoupling(Coupling):
    """Each area sends both ends of the tie lines as its own readings of the newest frame show them.

    The errors of such estimates are independent from frame to frame and from area to area, so the receiver may treat
    them as readings. It keeps the far ends among its states, where they grow uncertain if nothing is heard.
    """

    is_consistent = True
    told_type = FrameBorder

    def __init__(self, area: Area, model: PhasorModel, process_variance: float) -> None:
        super().__init__(area, model, process_variance)
        self._nothing_known, self._zeros = np.zeros(self.size, bool), np.zeros((self.size, 2))
        self._unseen = np.zeros((self.size, 2), bool)
        self._unit_weights = np.ones((len(model.meters), 2))
        # All borders' buses, and each bus's place among them.
        self._edge = np.unique(np.concatenate([np.zeros(0, np.int64), *(one.shared for one in self.borders.values())]))
        self._place = np.full(self.size, -1)
        self._place[self._edge] = np.arange(len(self._edge))
        if self.borders:
            self._gain = BlockCholesky(self.size, model.groups, [self._edge])

    def tell(self, readings: PhasorReadings, names: Sequence[str], _drifting: bool | None) -> dict[str, FrameBorder]:
        seen, voltage, covariance = self._shown(readings)
        told = {}
        for name in names:
            shared = self.borders[name].shared
            buses = shared[marked := seen[shared]]
            told[name] = FrameBorder(marked, voltage[buses], block(covariance, self._place[buses]))
        return told

    def _shown(self, readings: PhasorReadings) -> tuple[Bools, Complexes, Floats]:
        """By one frame alone: which buses are seen, their voltages, and the covariance of all borders' buses."""
        seen, used = self._model.reach(readings.used, self._nothing_known)
        rows, gain = self._model.rows(PhasorReadings(readings.values, readings.stds, used)), self._gain
        gain.clear()
        gain.add_rows(rows.blocks, self._unit_weights)
        if np.count_nonzero(seen) < self.size:
            gain.fix(np.logical_not(seen[:, None], out=self._unseen))
        if gain.eliminate(0, self._zeros):
            return self._nothing_known, np.zeros(self.size, complex), np.eye(2 * len(self._edge))
        state = self._step(rows, self._zeros.ravel())
        if _is_stiff(rows.blocks):
            # With very fine readings, a second step takes out the first one's rounding.
            state += self._step(rows, state)
        gain.invert()
        return seen, phasors(state), gain.clique_covariance(0)

    def _step(self, rows: BlockRows, state: Floats) -> Floats:
        pull = np.zeros((self.size, 2))
        add_pull(*rows, state, pull.ravel())
        return self._gain.solved(pull)[0].ravel()

    def hear(self, inbox: Mapping[str, FrameBorder], _slots: Sequence[Slot]) -> Heard:
        return gathered(self._seen_by(inbox), [(told.mean, told.covariance) for told in inbox.values()])

    def _seen_by(self, inbox: Mapping[str, FrameBorder]) -> list[Ints]:
        """The buses of each message."""
        return [
            shared[shaped(told.seen, len(shared))]
            for name, told in inbox.items()
            for shared in [self.borders[name].shared]
        ]

    def voltages(self, heard: Heard) -> tuple[Ints, Complexes, Floats]:
        if heard is _SILENCE:
            return super().voltages(heard)
        return heard.buses, heard.mean, bus_variances(heard.covariance)

    def admit(self, slot: Slot, _previous: Slot | None, remembered: Bools) -> Bools:
        known = remembered.copy()
        known[slot.heard.buses] = True
        values, stds, present = slot.readings
        known, used = self._model.reach(present, known)
        slot.readings = PhasorReadings(values, stds, used)
        return known

    def rows(self, slot: Slot) -> BlockRows:
        ours, heard = self._model.rows(slot.readings), slot.heard
        if not len(heard.buses):
            return ours.turned(slot.phase)
        root = inverse_root(heard.covariance)
        return ours.extended(root, root.dot(reals(heard.mean)), heard.buses, slot.phase)

    def coupled(self) -> Groups:
        return self._model.groups.extended([border.shared for border in self.borders.values()])


def gathered(buses: Sequence[Ints], estimates: Iterable[tuple[Complexes | None, Floats | None]]) -> Heard:
    """The neighbours' means and covariances, each for its `buses`, as one."""
    if not buses:
        return _SILENCE
    count, first = sum(map(len, buses)), 0
    heard = Heard(np.empty(count, np.int64), np.empty(count, complex), np.zeros((2 * count, 2 * count)))
    for part, (mean, covariance) in zip(buses, estimates, strict=True):
        size = len(part)
        _insert(*heard, first, part, shaped(mean, size), shaped(covariance, 2 * size, 2 * size))
        first += size
    return heard


@lean_kernel
def _is_stiff(blocks: Floats) -> bool:
    largest = 0.0
    for entry in blocks.flat:
        largest = max(largest, abs(entry))
    return largest * _STIFF > 1


@lean_kernel
def _insert(
    all_buses: Ints, means: Complexes, covariances: Floats, first: int, buses: Ints, mean: Complexes, covariance: Floats
) -> None:
    for index, bus in enumerate(buses):
        all_buses[first + index], means[first + index] = bus, mean[index]
    for row in range(len(covariance)):
        for column in range(len(covariance)):
            covariances[2 * first + row, 2 * first + column] = covariance[row, column]
        covariances[2 * first + row, 2 * first + row] += _ROUNDING
