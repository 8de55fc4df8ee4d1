"""What a moving horizon carries from frame to frame."""

from collections.abc import Callable, Mapping

import numpy as np

from tieline.arrays import Array, Bools
from tieline.estimators.horizon.coupling import Heard, Slot
from tieline.estimators.horizon.readings import PhasorReadings
from tieline.estimators.horizon.rows import BlockRows
from tieline.estimators.horizon.stages import Walk
from tieline.estimators.horizon.window import Arrival, Window

_SLOT_ARRAYS = (*PhasorReadings._fields, *Heard._fields, "phase", "estimate")


class Memory:
    """The frames of the last window, and the arrival cost of the next."""

    def __init__(self, states: int, buses: int, horizon: int) -> None:
        self._horizon = horizon
        self.arrival = Arrival.vague(states)
        self.slots: list[Slot] = []
        self.known: Bools = np.zeros(buses, bool)

    def window_with(self, slot: Slot) -> list[Slot]:
        """The frames of the window that ends with a new one."""
        return [*self.slots, slot][-self._horizon :]

    def advance(self, slots: list[Slot], window: Window, known: Bools) -> None:
        """After a solve. The oldest frame of a full window passes into the arrival cost, with its own estimate."""
        self.slots, self.known = slots, known
        if len(slots) == self._horizon:
            self.arrival = Arrival(slots[0].estimate, window.next_information())

    def wait(self, rows: Callable[[Slot], BlockRows], walk: Walk, missed: int) -> None:
        """A window holds only frames in a row, so before a gap all of them pass into the arrival cost."""
        waiting = self.slots[len(self.slots) == self._horizon :]
        self.arrival = self.arrival.after(list(map(rows, waiting)), self.slots[-1].estimate, walk, missed)
        self.slots = []

    def snapshot(self) -> dict[str, Array]:
        """All that `restore` needs. None of these arrays is ever changed in place."""
        arrays: dict[str, Array] = {
            "known": self.known,
            "arrival_mean": self.arrival.mean,
            "arrival_information": self.arrival.information,
            "slot_stamps": np.array([slot.stamp for slot in self.slots]),
        }
        for index, slot in enumerate(self.slots):
            parts = (*slot.readings, *slot.heard, slot.phase, slot.estimate)
            arrays |= {f"slot_{index}_{name}": part for name, part in zip(_SLOT_ARRAYS, parts, strict=True)}
        return arrays

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot."""
        self.known, self.slots = snapshot["known"], []
        self.arrival = Arrival(snapshot["arrival_mean"], snapshot["arrival_information"])
        for index, stamp in enumerate(snapshot["slot_stamps"].tolist()):
            values, stds, used, *heard, phase, estimate = (snapshot[f"slot_{index}_{name}"] for name in _SLOT_ARRAYS)
            self.slots.append(Slot(stamp, PhasorReadings(values, stds, used), Heard(*heard), phase, estimate))
