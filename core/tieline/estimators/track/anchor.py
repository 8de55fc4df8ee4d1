"""The last voltages, which hold what no power-flow coordinate does: each island's angle.

While an island has an angle meter, nothing is assumed of that angle, so its phasors may turn as they like.
"""

from typing import NamedTuple

import numpy as np

from tieline.analysis.topology import Topology
from tieline.arrays import Bools, Floats, wrapped
from tieline.estimates import Estimate
from tieline.linalg.cholesky import BlockCholesky

# A bus is forgotten when a deviation passes the first (pu or radians). Until then the second keeps it determined.
FORGOTTEN, _LOOSE = 0.3, 10.0
# How far a voltage may stray in a frame if its zone cannot predict it. So much that nothing counts twice to any effect.
_STRAY = 0.03
_GAIN = 0.2  # the share of each frame in the running means
_FIRST_WANDER = 0.01**2


class Voltages(NamedTuple):
    """For each own bus. The arrays are never changed."""

    known: Bools
    synchronized: Bools  # its angle is in the phasor meters' frame
    state: Floats
    doubts: Floats  # the variances of the state
    rate: Floats  # at which its angle turns, in radians a second
    wander: Floats  # the variance that a second adds to that

    @classmethod
    def nothing(cls, buses: int) -> "Voltages":
        """Before any reading."""
        no, zeros = np.zeros(buses, bool), np.zeros(buses)
        return cls(no, no, np.zeros((buses, 2)), np.zeros((buses, 2)), zeros, np.full(buses, _FIRST_WANDER))

    def only(self, buses: Bools) -> "Voltages":
        """With all other buses forgotten."""
        return self._replace(known=self.known & buses, synchronized=self.synchronized & buses)

    def expected(self, seconds: float) -> Floats:
        """The state so many seconds later, NaN where it is not known."""
        return np.where(self.known[:, None], self.state + np.outer(self.rate * seconds, [0, 1]), np.nan)

    def after(self, estimate: Estimate, topology: Topology, seconds: float) -> "Voltages":
        """With an assessed estimate, so many seconds later."""
        assert estimate.state_std is not None
        own = len(self.known)
        state, std = np.nan_to_num(estimate.state[:own]), estimate.state_std[:own]
        known = np.maximum(std[:, 0], std[:, 1]) < FORGOTTEN
        synchronized = known & topology.islands.synchronized[:own]
        gain = _GAIN * (synchronized & self.synchronized & topology.islands.has_va[:own])
        missed = wrapped(state[:, 1] - self.state[:, 1] - self.rate * seconds)
        rate = (self.rate + gain * missed / seconds) * synchronized
        wander = self.wander + gain * (missed**2 / seconds - self.wander)
        return Voltages(known, synchronized, state, np.nan_to_num(std) ** 2, rate, wander)


class AnchorTerm:
    """A loose prior on the `vague` buses, and one on the root's angle in an island that reads no angle."""

    def __init__(self, voltages: Voltages, expected: Floats, vague: Bools, topology: Topology, seconds: float) -> None:
        own, islands = len(voltages.known), topology.islands
        self._mean = np.nan_to_num(expected)
        variances = np.where((vague & ~islands.root[:own])[:, None], voltages.doubts + _STRAY**2, _LOOSE**2)
        self._weight = (voltages.known[:, None] & ~topology.fixed[:own]) / variances
        roots = np.flatnonzero((self._weight[:, 1] > 0) & (islands.root & ~islands.has_va)[:own])
        # Angles that are only relative stay where they are.
        wander = np.where(voltages.synchronized, voltages.doubts[:, 1] + voltages.wander * seconds, 0)
        self._weight[roots, 1] = 1 / (wander[roots] + 1e-12)
        self.rows = len(roots)

    def pull(self, state: Floats, gradient: Floats) -> float:
        own = len(self._mean)
        offset = self._mean - state[:own]
        offset[:, 1] = wrapped(offset[:, 1])
        force = self._weight * offset
        gradient[:own] += force
        return float(np.vdot(force, offset))

    def add_to(self, matrix: BlockCholesky) -> None:
        matrix.add_diagonal(self._weight[:, :, None] * np.eye(2))
