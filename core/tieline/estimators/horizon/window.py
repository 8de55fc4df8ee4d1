"""The least-squares problem over a window of frames, in its two forms, and the arrival cost that precedes it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.compiled import lean_kernel
from tieline.estimators.horizon.gaussians import VAGUE
from tieline.estimators.horizon.rows import BlockRows, add_gain, add_pull
from tieline.estimators.horizon.stages import Stage, Walk


class Arrival(NamedTuple):
    """What the frames before the window say about its first state."""

    mean: Floats
    information: Floats

    @classmethod
    def vague(cls, buses: int) -> "Arrival":
        """A flat start, in which nothing is believed."""
        return cls(np.tile([1.0, 0.0], buses), np.eye(2 * buses) / VAGUE)

    def after(self, frames: Sequence[BlockRows], estimate: Floats, walk: Walk, missed: int) -> "Arrival":
        """The cost for a frame that follows these, the last of which gave the `estimate`, and then some missed ones."""
        information = self.information
        for rows in frames:
            information = Stage(walk, information, rows).later
        return Arrival(estimate, walk.carried(information, walk.link(information, missed), missed))


class Window(ABC):
    """A factored window. Its states are an array of (states, variables), oldest first."""

    covariance: Floats  # of the newest state
    _stages: list[Stage]  # one for each state

    def __init__(self, arrival: Arrival, frames: Sequence[BlockRows], walk: Walk) -> None:
        self._arrival, self._frames, self._process_variance = arrival, frames, walk.variance

    def optimum(self, near: Floats) -> Floats:
        """The states without bounds. Only rounding depends on the state `near` which they are sought."""
        pulls, last = np.zeros((len(self._stages), len(near))), len(self._stages) - 1
        pulls[0] = self._arrival.information.dot(self._arrival.mean - near)
        for index, rows in enumerate(self._frames):
            add_pull(*rows, near, pulls[min(index, last)])
        return near + self.solve(pulls)

    def next_information(self) -> Floats:
        """The arrival cost's weight once the oldest frame has left."""
        return self._stages[0].later

    @abstractmethod
    def solve(self, vectors: Floats) -> Floats:
        """The inverse of the cost's Hessian times (states, variables), or times any number of those, side by side."""

    @abstractmethod
    def covariances(self) -> list[Floats]:
        """One for each frame."""

    def lag_variance(self) -> Floats:
        """Per bus, the variance of the newest frame's error that `covariance` leaves out."""
        return np.zeros(len(self.covariance) // 2)


class FullWindow(Window):
    """Cost (9): a state for each frame, tied to the next by the process noise. The Hessian is block tridiagonal."""

    def __init__(self, arrival: Arrival, frames: Sequence[BlockRows], walk: Walk) -> None:
        super().__init__(arrival, frames, walk)
        self._stages = walk.stages(arrival.information, frames)
        self._links = [stage.link for stage in self._stages[:-1]]
        self.covariance = walk.inverse(self._stages[-1].information)

    def solve(self, vectors: Floats) -> Floats:
        work = list(vectors)
        for index, link in enumerate(self._links):
            work[index + 1] = work[index + 1] + link.dot(work[index]) / self._process_variance
        work[-1] = self.covariance.dot(work[-1])
        for index in reversed(range(len(self._links))):
            work[index] = self._links[index].dot(work[index] + work[index + 1] / self._process_variance)
        return np.array(work)

    def covariances(self) -> list[Floats]:
        smoothed = [self.covariance]
        for link in reversed(self._links):
            smoothed.append(link + link @ smoothed[-1] @ link / self._process_variance**2)
        return smoothed[::-1]


class ModifiedWindow(Window):
    """Cost (13): one state stands for all frames. The process noise enters the arrival cost alone."""

    def __init__(self, arrival: Arrival, frames: Sequence[BlockRows], walk: Walk) -> None:
        super().__init__(arrival, frames, walk)
        self._stages = walk.stages(arrival.information, frames[:1])
        total = self._stages[0].information.copy()
        # Per variable, the information up to each frame.
        self._gathered, diagonal = np.empty((len(frames), len(total))), total.diagonal()
        self._gathered[0] = diagonal
        for index in range(1, len(frames)):
            add_gain(*frames[index], total)
            self._gathered[index] = diagonal
        self.covariance = walk.inverse(total)

    def solve(self, vectors: Floats) -> Floats:
        return np.asarray(self.covariance.dot(vectors[0]))[None]

    def covariances(self) -> list[Floats]:
        return [self.covariance] * len(self._frames)

    def lag_variance(self) -> Floats:
        variance = super().lag_variance()
        _add_lag(self._gathered, self._process_variance, variance)
        return variance


@lean_kernel
def _add_lag(gathered: Floats, process_variance: float, variance: Floats) -> None:
    """Each step of the true state is missed by the share of the information that precedes it."""
    for bus in range(len(variance)):
        whole = gathered[-1, 2 * bus] + gathered[-1, 2 * bus + 1]
        for frame in range(len(gathered) - 1):
            variance[bus] += process_variance * ((gathered[frame, 2 * bus] + gathered[frame, 2 * bus + 1]) / whole) ** 2
