"""The least-squares problem over a window of frames, in its two forms, and the arrival cost that precedes it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.compiled import kernel
from tieline.estimators.horizon.gaussians import VAGUE, bus_variances, inverse, solved
from tieline.estimators.horizon.rows import BlockRows, add_gain, add_pull


class Arrival(NamedTuple):
    """What the frames before the window say about its first state."""

    mean: Floats
    information: Floats

    @classmethod
    def vague(cls, buses: int) -> "Arrival":
        """A flat start, in which nothing is believed."""
        return cls(np.tile([1.0, 0.0], buses), np.eye(2 * buses) / VAGUE)

    def after(self, frames: Sequence[BlockRows], estimate: Floats, process_variance: float, missed: int) -> "Arrival":
        """The cost for a frame that follows these, the last of which gave the `estimate`, and then some missed ones."""
        information = self.information
        for rows in frames:
            information = _carried(_informed(information, rows), process_variance)
        return Arrival(estimate, _carried(information, missed * process_variance))


def _carried(information: Floats, process_variance: float, link: Floats | None = None) -> Floats:
    """The information one frame later, (information^-1 + q I)^-1 = T information / q.

    That is the Riccati equation (11) of the paper, in a form that subtracts nothing. The `link` is
    T = (information + I / q)^-1, which only a window of several states has to form.
    """
    later = solved(_tied(information, process_variance), information) if link is None else link @ information
    _symmetrize(later, 1 / process_variance)
    return later


@kernel
def _tied(information: Floats, process_variance: float) -> Floats:
    total = information.copy()
    for row in range(len(total)):
        total[row, row] += 1 / process_variance
    return total


@kernel
def _symmetrize(matrix: Floats, scale: float) -> None:
    for row in range(len(matrix)):
        for column in range(row + 1):
            matrix[row, column] = matrix[column, row] = (matrix[row, column] + matrix[column, row]) * (scale / 2)


def _informed(information: Floats, rows: BlockRows) -> Floats:
    """The information with that of one more frame."""
    total = information.copy()
    add_gain(*rows, total)
    return total


class Window(ABC):
    """A factored window. Its states are an array of (states, variables), oldest first."""

    covariance: Floats  # of the newest state
    _states: int

    def __init__(self, arrival: Arrival, frames: Sequence[BlockRows], process_variance: float) -> None:
        self._arrival, self._frames, self._process_variance = arrival, frames, process_variance

    def optimum(self, near: Floats) -> Floats:
        """The states without bounds. Only rounding depends on the state `near` which they are sought."""
        pulls = np.zeros((self._states, len(near)))
        pulls[0] = self._arrival.information @ (self._arrival.mean - near)
        for index, rows in enumerate(self._frames):
            add_pull(*rows, near, pulls[min(index, self._states - 1)])
        return near + self.solve(pulls[:, :, None])[:, :, 0]

    @abstractmethod
    def solve(self, vectors: Floats) -> Floats:
        """The inverse of the cost's Hessian times (states, variables, any number)."""

    @abstractmethod
    def covariances(self) -> list[Floats]:
        """One for each frame."""

    @abstractmethod
    def next_information(self) -> Floats:
        """The arrival cost's weight once the oldest frame has left."""

    def lag_variance(self) -> Floats:
        """Per bus, the variance of the newest frame's error that `covariance` leaves out."""
        return np.zeros(len(self.covariance) // 2)


class FullWindow(Window):
    """Cost (9): a state for each frame, tied to the next by the process noise. The Hessian is block tridiagonal."""

    def __init__(self, arrival: Arrival, frames: Sequence[BlockRows], process_variance: float) -> None:
        super().__init__(arrival, frames, process_variance)
        self._states = len(frames)
        self._links: list[Floats] = []
        self._priors = [arrival.information]
        for rows in frames[:-1]:
            information = _informed(self._priors[-1], rows)
            self._links.append(inverse(_tied(information, process_variance)))
            self._priors.append(_carried(information, process_variance, self._links[-1]))
        self.covariance = inverse(_informed(self._priors[-1], frames[-1]))

    def solve(self, vectors: Floats) -> Floats:
        work = vectors.copy()
        for index, link in enumerate(self._links):
            work[index + 1] += link @ work[index] / self._process_variance
        work[-1] = self.covariance @ work[-1]
        for index in reversed(range(len(self._links))):
            work[index] = self._links[index] @ (work[index] + work[index + 1] / self._process_variance)
        return work

    def covariances(self) -> list[Floats]:
        smoothed = [self.covariance]
        for link in reversed(self._links):
            smoothed.append(link + link @ smoothed[-1] @ link / self._process_variance**2)
        return smoothed[::-1]

    def next_information(self) -> Floats:
        if self._links:
            return self._priors[1]
        return _carried(_informed(self._priors[0], self._frames[0]), self._process_variance)


class ModifiedWindow(Window):
    """Cost (13): one state stands for all frames. The process noise enters the arrival cost alone."""

    def __init__(self, arrival: Arrival, frames: Sequence[BlockRows], process_variance: float) -> None:
        super().__init__(arrival, frames, process_variance)
        self._states, self._first = 1, _informed(arrival.information, frames[0])
        total = self._first.copy()
        # Per bus, the information up to each frame.
        self._gathered = np.empty((len(frames), len(total) // 2))
        self._gathered[0] = bus_variances(total)
        for index in range(1, len(frames)):
            add_gain(*frames[index], total)
            self._gathered[index] = bus_variances(total)
        self.covariance = inverse(total)

    def solve(self, vectors: Floats) -> Floats:
        return self.covariance @ vectors

    def covariances(self) -> list[Floats]:
        return [self.covariance] * len(self._frames)

    def next_information(self) -> Floats:
        return _carried(self._first, self._process_variance)

    def lag_variance(self) -> Floats:
        return _lag_variance(self._gathered, self._process_variance)


@kernel
def _lag_variance(gathered: Floats, process_variance: float) -> Floats:
    """Each step of the true state is missed by the share of the information that precedes it."""
    variance = np.zeros(gathered.shape[1])
    for frame in range(len(gathered) - 1):
        for bus in range(len(variance)):
            variance[bus] += process_variance * (gathered[frame, bus] / gathered[-1, bus]) ** 2
    return variance
