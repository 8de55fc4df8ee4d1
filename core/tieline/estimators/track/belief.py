"""What each zone believes of its own coordinates, and that belief as a term of the grid's sum of squares."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.estimators.track import square_root
from tieline.estimators.track.zones import Coordinates, Zones
from tieline.linalg.cholesky import BlockCholesky
from tieline.linalg.pattern import Groups


class Belief:
    """A Gaussian for each zone. It is never changed."""

    def __init__(self, zones: Zones, mean: Floats, roots: Floats) -> None:
        self.zones, self.mean, self.roots = zones, mean, roots

    @classmethod
    def vague(cls, zones: Zones) -> "Belief":
        """Before any reading."""
        count, width = zones.shape
        return cls(zones, np.zeros(zones.shape), np.tile(np.eye(width) / square_root.VAGUE, (count, 1, 1)))

    @classmethod
    def of_readings(cls, coordinates: Coordinates, meters: MeterTerm, ports: Groups, state: Floats) -> "Belief":
        """From each zone's own `ports` alone, linearized at a state, with the far ends of its branches left free."""
        zones = coordinates.zones
        meters.gradient(state)
        weight, residual = meters.linearize(state), meters.residual.copy()
        residual.flat[meters.constraints.rows] -= meters.constraints.shift
        roots, offsets = square_root.reduced(
            (*zones.clique_groups,),
            (*zones.injections,),
            (*zones.ports.groups, coordinates.jacobian(state)),
            (*ports,),
            (*meters.ports.groups, meters.jacobian),
            np.sqrt(weight),
            np.where(weight > 0, residual, 0.0),
            zones.shape[1],
        )
        return cls(zones, coordinates.values(state) + offsets, roots)

    @cached_property
    def _spread(self) -> Floats:
        return square_root.inverted(self.zones.lengths, self.roots)

    @cached_property
    def variances(self) -> Floats:
        """Of each coordinate."""
        variances: Floats = np.einsum("zij,zij->zi", self._spread, self._spread)
        return variances

    def variances_of(self, weights: Floats) -> Floats:
        """Of some weighted sums of each zone's coordinates. The weights are shaped (zones, sums, coordinates)."""
        spread = weights @ self._spread
        variances: Floats = np.einsum("zsj,zsj->zs", spread, spread)
        return variances

    def moved(self, shift: Floats | float, variances: Floats, directions: Floats) -> "Belief":
        """After a known shift, independent noise, and unit noise along some directions in each zone."""
        roots = square_root.loosened(self.zones.lengths, self.roots, np.sqrt(variances), directions)
        return Belief(self.zones, self.mean + shift, roots)

    def fused(self, other: "Belief") -> "Belief":
        """With an independent one."""
        roots, move = square_root.fused(self.zones.lengths, self.roots, other.roots, other.mean - self.mean)
        return Belief(self.zones, self.mean + move, roots)


class BeliefTerm:
    """|R (mean - u(x))|^2, summed over the zones, which are the matrix's cliques."""

    def __init__(self, coordinates: Coordinates, belief: Belief) -> None:
        self._coordinates, self._belief = coordinates, belief
        # A row that allows a deviation of over 1 pu says next to nothing.
        self.rows = int(np.count_nonzero(np.einsum("zij,zij->zi", belief.roots, belief.roots) > 1))
        self._jacobian = np.zeros((0, 2, 2))

    def pull(self, state: Floats, gradient: Floats) -> float:
        coordinates, roots = self._coordinates, self._belief.roots
        offset = (self._belief.mean - coordinates.values(state)) * coordinates.tracked
        misfit = np.einsum("zij,zj->zi", roots, offset)
        self._jacobian = coordinates.jacobian(state)
        gradient += coordinates.pulled_back(self._jacobian, np.einsum("zij,zi->zj", roots, misfit), len(state))
        return float(np.vdot(misfit, misfit))

    def add_to(self, matrix: BlockCholesky) -> None:
        zones = self._coordinates.zones
        terms = (*zones.ports.groups, self._jacobian)
        gains, firsts = square_root.gains(self._belief.roots, (*zones.clique_groups,), (*zones.injections,), terms)
        for zone, (first, end) in enumerate(pairwise(firsts.tolist())):
            matrix.add_dense(zone, gains[first:end].reshape(2 * len(zones.cliques[zone]), -1))
