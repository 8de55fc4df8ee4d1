"""What areas tell each other about their border, and how that enters the window."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Complexes, Floats, Ints
from tieline.estimators.horizon.readings import PhasorModel, Readings
from tieline.estimators.horizon.rows import Rows
from tieline.estimators.horizon.window import Window
from tieline.exchange.messages import Message

_NO_BUSES, _NO_VOLTAGES, _NO_VARIANCES = np.zeros(0, np.int64), np.zeros(0, complex), np.zeros(0)


class Border(NamedTuple):
    """The buses at the ends of the tie lines to one neighbour, in orders that both areas know."""

    near: Ints
    far: Ints
    shared: Ints  # both
    ties: Ints


def borders(area: Area) -> dict[str, Border]:
    """The border with each neighbour."""
    branch_at = {number: index for index, number in enumerate(area.grid.branches.numbers.tolist())}
    found = {}
    for name in area.neighbours:
        ties = [tie for tie in area.graph.ties if {tie.from_area, tie.to_area} == {area.name, name}]
        labels = dict.fromkeys(bus for tie in ties for bus in (tie.from_bus, tie.to_bus))
        shared = np.array([area.grid.bus_index[label] for label in labels])
        branches = np.array([branch_at[tie.branch] for tie in ties])
        found[name] = Border(shared[shared < area.own], shared[shared >= area.own], shared, branches)
    return found


class Heard(NamedTuple):
    """The neighbours' estimates for one frame, in the meters' angles. A bus may occur once per neighbour."""

    buses: Ints
    mean: Complexes
    covariance: Floats

    @classmethod
    def nothing(cls) -> "Heard":
        """What silent neighbours say."""
        return cls(_NO_BUSES, _NO_VOLTAGES, np.zeros((0, 0)))


@dataclass(eq=False)
class Slot:
    """One frame of the window."""

    stamp: float  # its time, or without one its number
    readings: Readings
    heard: Heard
    phase: Floats  # per bus, the angle of the window's axes in this frame
    estimate: Floats  # the state as it was estimated while the frame was the newest
    rows: Rows | None = None


class Coupling(ABC):
    """One area's side of the exchange."""

    is_consistent: ClassVar[bool]  # no reading is counted twice, so that the statistical tests apply
    spreads_news: ClassVar[bool] = False  # of a switch, which the first release's nodes would not pass on
    size: int  # how many of the area's buses are states

    def __init__(self, area: Area, model: PhasorModel, process_variance: float) -> None:
        self._area, self._model, self._process_variance = area, model, process_variance
        self.borders = borders(area)
        self.size = len(area.grid.buses)

    @abstractmethod
    def tell(self, readings: Readings, names: Sequence[str], turning: bool | None) -> dict[str, dict[str, Array]]:
        """The arrays for these neighbours, in a frame with these readings. `turning` is `Turning.is_turning`."""

    @abstractmethod
    def hear(self, inbox: Mapping[str, Message], slots: Sequence[Slot]) -> Heard:
        """What the neighbours say about the new frame, which follows `slots`."""

    @abstractmethod
    def admit(self, slot: Slot, previous: Slot | None, remembered: Bools) -> Bools:
        """Leave a new frame with the readings that can be used, and return the buses that then have an estimate."""

    @abstractmethod
    def rows(self, slot: Slot) -> Rows:
        """A frame's share of the cost, in the window's axes. It begins with a pair of rows for each of our phasors."""

    def voltages(self, _heard: Heard) -> tuple[Ints, Complexes, Floats]:
        """The buses whose voltage in the new frame the neighbours know, those voltages, and their variances."""
        return _NO_BUSES, _NO_VOLTAGES, _NO_VARIANCES

    def given(self, _slot: Slot) -> tuple[Complexes, Floats]:
        """The voltages, in the window's axes, and the variances of the buses that are not states."""
        return _NO_VOLTAGES, _NO_VARIANCES

    def keep(self, slots: Sequence[Slot], window: Window, states: Floats) -> None:  # noqa: B027
        """Note a solved window for the next exchange."""

    def forget(self) -> None:  # noqa: B027
        """Drop what was noted for the next exchange."""

    def wait(self, _last: Slot, _missed: int) -> None:
        """The next frame follows some missed ones, and the frame before those has left the window."""
        self.forget()

    def snapshot(self) -> dict[str, Array]:
        """What was noted for the next exchange."""
        return {}

    def restore(self, snapshot: Mapping[str, Array]) -> None:  # noqa: B027
        """Continue from a snapshot."""
