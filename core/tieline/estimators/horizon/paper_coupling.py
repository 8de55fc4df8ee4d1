"""The paper's rule for what areas tell each other.

The sender gives its own ends, as its last window had them. The receiver puts them into its tie-line readings, and adds
their covariance to the noise (20).
"""

from collections.abc import Mapping, Sequence

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Complexes, Floats, Ints, any_in_row
from tieline.estimators.horizon.coupling import Coupling, Heard, Slot, WindowBorder
from tieline.estimators.horizon.gaussians import (
    FORGOTTEN,
    VAGUE,
    block,
    bus_variances,
    inverse_root,
    phasors,
    reals,
    turned_covariance,
    variables,
)
from tieline.estimators.horizon.readings import PhasorModel, PhasorReadings
from tieline.estimators.horizon.rows import BlockRows
from tieline.estimators.horizon.window import Window
from tieline.exchange.messages import shaped
from tieline.linalg.pattern import Groups


class PaperCoupling(Coupling):
    """Equations (18) to (20): each area sends its own border buses as its last window had them.

    The receiver puts them into its tie-line readings, and adds their covariance to that of the noise.
    """

    is_consistent = False
    told_type = WindowBorder

    def __init__(self, area: Area, model: PhasorModel, process_variance: float) -> None:
        super().__init__(area, model, process_variance)
        self._far, self.size = np.arange(area.own, self.size), area.own
        self._near = np.unique(np.concatenate([self._far[:0], *(border.near for border in self.borders.values())]))
        self.forget()

    def forget(self) -> None:
        size = len(self._near)
        self._kept: dict[str, Array] = {
            "stamps": np.zeros(0),
            "means": np.zeros((0, size), complex),
            "covariances": np.zeros((0, 2 * size, 2 * size)),
        }
        self._before_gap: Slot | None = None
        self._missed = 0

    def wait(self, last: Slot, missed: int) -> None:
        self._before_gap, self._missed = last, missed

    def keep(self, slots: Sequence[Slot], window: Window, states: Floats) -> None:
        near = self._near
        turns = np.exp(1j * np.array([slot.phase[near] for slot in slots]))
        pairs = zip(window.covariances(), turns, strict=True)
        self._kept = {
            "stamps": np.array([slot.stamp for slot in slots]),
            "means": phasors(states)[:, near] * turns,
            "covariances": np.array([turned_covariance(block(matrix, near), turn) for matrix, turn in pairs]),
        }

    def snapshot(self) -> dict[str, Array]:
        return dict(self._kept)

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._kept = {name: snapshot[name] for name in self._kept}

    def tell(self, _readings: PhasorReadings, names: Sequence[str], _drifting: bool | None) -> dict[str, WindowBorder]:
        (stamps, means, covariances), told = self._kept.values(), {}
        for name in names:
            buses = np.searchsorted(self._near, self.borders[name].near)
            chosen = variables(buses)
            told[name] = WindowBorder(stamps, means[:, buses], covariances[:, chosen][..., chosen])
        return told

    def hear(self, inbox: Mapping[str, WindowBorder], slots: Sequence[Slot]) -> Heard:
        slots = [self._before_gap] if self._before_gap else slots
        at = {slot.stamp: slot for slot in slots}
        for name, message in inbox.items():
            buses, stamps = self.borders[name].far - self.size, shaped(message.stamps, -1)
            means = shaped(message.means, len(stamps), len(buses))
            covariances = shaped(message.covariances, len(stamps), 2 * len(buses), 2 * len(buses))
            for stamp, mean, covariance in zip(stamps.tolist(), means, covariances, strict=True):
                if stamp in at:
                    self._revise(at[stamp], buses, mean, covariance)
        if slots:
            return slots[-1].heard
        return Heard(self._far, np.ones(len(self._far), complex), VAGUE * np.eye(2 * len(self._far)))

    def _revise(self, slot: Slot, buses: Ints, mean: Complexes, covariance: Floats) -> None:
        was_known = bus_variances(slot.heard.covariance)[buses] < FORGOTTEN
        if (bus_variances(np.ascontiguousarray(covariance))[was_known] < FORGOTTEN).all():
            heard, chosen = Heard(self._far, slot.heard.mean.copy(), slot.heard.covariance.copy()), variables(buses)
            heard.mean[buses], heard.covariance[chosen[:, None], chosen] = mean, covariance
            slot.heard, slot.rows = heard, None

    def admit(self, slot: Slot, previous: Slot | None, remembered: Bools) -> Bools:
        previous, noise = self._before_gap or previous, (1 + self._missed) * self._process_variance
        self._before_gap, self._missed = None, 0
        if previous is not None:
            turn, (_, mean, covariance) = np.exp(1j * (slot.phase - previous.phase)[self.size :]), slot.heard
            grown = turned_covariance(covariance, turn) + noise * np.eye(len(covariance))
            slot.heard = Heard(self._far, mean * turn, grown)
        known = np.concatenate([remembered[: self.size], bus_variances(slot.heard.covariance) < FORGOTTEN])
        blind = any_in_row(self._model.touches[:, self._far[~known[self.size :]]])
        known, used = self._model.reach(slot.readings.used & ~blind, known)
        slot.readings = slot.readings._replace(used=used)
        return known

    def given(self, slot: Slot) -> tuple[Complexes, Floats]:
        return slot.heard.mean * np.exp(-1j * slot.phase[self.size :]), bus_variances(slot.heard.covariance)

    def rows(self, slot: Slot) -> BlockRows:
        # What is heard stays in the meters' angles.
        phase = np.concatenate([slot.phase[: self.size], np.zeros(len(self._far))])
        rows = self._model.rows(slot.readings).turned(phase)
        whole, target = rows.dense(len(phase)), rows.target.flatten()
        matrix, far = whole[:, : 2 * self.size], whole[:, 2 * self.size :]
        ties = any_in_row(far)
        far = far[ties]
        root = inverse_root(np.eye(len(far)) + far @ slot.heard.covariance @ far.T)
        matrix[ties], target[ties] = root @ matrix[ties], root @ (target[ties] - far @ reals(slot.heard.mean))
        return BlockRows.none().extended(matrix.copy(), target, np.arange(self.size), np.zeros(self.size))

    def coupled(self) -> Groups:
        """The far ends' errors join all phasors that touch one."""
        starts, buses = self._model.groups
        phasor, is_own = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), buses < self.size
        joined = np.unique(buses[is_own & np.isin(phasor, phasor[~is_own])]).astype(np.int64)
        return Groups.of(np.bincount(phasor[is_own]), buses[is_own]).extended([joined])
