"""What areas tell each other about their border, and how that enters the window."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Complexes, Floats, Ints
from tieline.estimators.horizon.readings import PhasorModel, PhasorReadings
from tieline.estimators.horizon.rows import BlockRows
from tieline.estimators.horizon.window import Window
from tieline.exchange.messages import declared
from tieline.linalg.pattern import Groups

_NO_BUSES, _NO_VOLTAGES, _NO_VARIANCES = np.zeros(0, np.int64), np.zeros(0, complex), np.zeros(0)


@declared
class FrameBorder(NamedTuple):
    """What the sender's readings of the newest frame show of the buses that both areas share."""

    seen: Bools
    mean: Complexes
    covariance: Floats
    wider_mean: Complexes | None = None
    wider_covariance: Floats | None = None


@declared
class WindowBorder(NamedTuple):
    """The sender's own border buses, as its last window had them."""

    stamps: Floats
    means: Complexes
    covariances: Floats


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
    readings: PhasorReadings
    heard: Heard
    phase: Floats  # per bus, the angle of the window's axes in this frame
    estimate: Floats  # the state as it was estimated while the frame was the newest
    rows: BlockRows | None = None


class Coupling(ABC):
    """One area's side of the exchange."""

    is_consistent: ClassVar[bool]  # no reading is counted twice, so that the statistical tests apply
    spreads_news: ClassVar[bool] = False  # of a switch
    told_type: ClassVar[type[FrameBorder | WindowBorder]]
    size: int  # how many of the area's buses are states

    def __init__(self, area: Area, model: PhasorModel, process_variance: float) -> None:
        self._area, self._model, self._process_variance = area, model, process_variance
        self.borders = area.group.frontiers
        self.size = len(area.grid.buses)

    @abstractmethod
    def tell(self, readings: PhasorReadings, names: Sequence[str], drifting: bool | None) -> Mapping[str, Any]:
        """The `told_type` for these neighbours, in a frame with these readings. `drifting` is `Axes.is_drifting`."""

    @abstractmethod
    def hear(self, inbox: Mapping[str, Any], slots: Sequence[Slot]) -> Heard:
        """What the neighbours say about the new frame, which follows `slots`."""

    @abstractmethod
    def admit(self, slot: Slot, previous: Slot | None, remembered: Bools) -> Bools:
        """Leave a new frame with the readings that can be used, and return the buses that then have an estimate."""

    @abstractmethod
    def rows(self, slot: Slot) -> BlockRows:
        """A frame's share of the cost, in the window's axes. It begins with a pair of rows for each of our phasors."""

    @abstractmethod
    def coupled(self) -> Groups:
        """Sets of states, such that any pair of rows of any frame stays within one."""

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
