"""An area's prediction of its own buses, and the prior that it makes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from tieline.arrays import Array, Bools, Floats, Ints
from tieline.compiled import kernel, kernel_part, lean_kernel
from tieline.estimators.map.settings import FilterSettings, PriorBlocks, Transition
from tieline.linalg.cholesky import BlockCholesky
from tieline.linalg.dense import dense_inverse

# A bus that has gone unmeasured until its variance passes this (pu or radians, squared) is forgotten.
_FORGOTTEN = 0.1


class Prior:
    """A Gaussian on the `known` ones of the area's own buses, with one information block per zone or per bus."""

    def __init__(
        self, mean: Floats, known: Bools, fixed: Bools, zones: Sequence[Ints], information: Sequence[Floats]
    ) -> None:
        self.mean, self._zones, self._information = mean, zones, information
        self._free = known[:, None] & ~fixed
        self.rows = int(np.count_nonzero(self._free))

    def pull(self, state: Floats, gradient: Floats) -> float:
        if not self._zones:
            return _pull_by_bus(self._information[0], self.mean, self._free, state, gradient)
        cost = 0.0
        for zone, information in zip(self._zones, self._information, strict=True):
            cost += _pull_by_zone(zone, information, self.mean, self._free, state, gradient)
        return cost

    def add_to(self, matrix: BlockCholesky) -> None:
        if not self._zones:
            matrix.add_diagonal(self._information[0])
        for clique in range(len(self._zones)):
            matrix.add_dense(clique, self._information[clique])


class Prediction:
    """x(k+1|k) and its covariance, cut down to one block per zone, or per bus if there are no zones.

    Holt's smoothing predicts a + b, from the level a = alpha x + (1 - alpha) x_predicted and the trend
    b = beta (a - a_last) + (1 - beta) b_last. Its transition matrix is therefore alpha (1 + beta) I.
    """

    def __init__(self, zone_of_bus: Ints, settings: FilterSettings) -> None:
        own, self._settings = len(zone_of_bus), settings
        by_area = settings.prior == PriorBlocks.AREA
        self.zones = tuple(np.flatnonzero(zone_of_bus == zone) for zone in np.unique(zone_of_bus)) if by_area else ()
        self.known, self.synchronized = np.zeros(own, bool), np.zeros(own, bool)
        self.level, self.trend = np.zeros((own, 2)), np.zeros((own, 2))
        self.covariances: list[Floats] = [np.eye(2 * len(zone)) for zone in self.zones] or [np.zeros((own, 2, 2))]
        self.time = np.nan  # of the last frame, in seconds
        self._inverses = [dense_inverse(len(zone)) for zone in self.zones]

    @property
    def mean(self) -> Floats:
        """The predicted state, NaN where there is none."""
        return np.where(self.known[:, None], self.level + self.trend, np.nan)

    def forget(self) -> None:
        """Start again without a prior."""
        self.known, self.synchronized = np.zeros_like(self.known), np.zeros_like(self.known)

    def wait(self, time: float, missed: int) -> None:
        """Go on to a frame's time, and add the process noise of the frames that were missed before it."""
        self.time = time
        if missed:
            noise = missed * self._settings.process_std**2
            self.covariances = [block + noise * np.eye(block.shape[-1]) for block in self.covariances]

    def turn(self, angles: Floats) -> None:
        """Turn each bus's predicted phasor."""
        self.level[:, 1] += angles

    def prior(self, seen: Bools, fixed: Bools, extra_variance: float = 0.0) -> Prior:
        """The prior on the buses that are `seen`, with some more process noise if asked."""
        known, noise = self.known & seen, self._settings.process_std**2 + extra_variance
        if self.zones:
            information = [self._zone_information(index, known, noise) for index in range(len(self.zones))]
        else:
            information = [_bus_information(self.covariances[0], known, noise)]
        return Prior(self.level + self.trend, known, fixed, self.zones, information)

    def loose_prior(self, seen: Bools, fixed: Bools, extra_variance: float) -> Prior:
        """A prior with so much more noise that the covariance between buses does not count."""
        known, noise = self.known & seen, self._settings.process_std**2 + extra_variance
        blocks = np.empty((len(known), 2, 2)) if self.zones else self.covariances[0]
        for zone, covariance in zip(self.zones, self.covariances, strict=False):
            _copy_bus_blocks(covariance, zone, blocks)
        return Prior(self.level + self.trend, known, fixed, (), [_bus_information(blocks, known, noise)])

    def _zone_information(self, index: int, known: Bools, noise: float) -> Floats:
        zone = self.zones[index]
        covariance = self.covariances[index].copy()
        _set_apart(covariance, zone, known, noise, 1.0)
        try:
            information = self._inverses[index](covariance)
        except np.linalg.LinAlgError:  # exact readings and next to no noise leave it singular but for rounding
            information = np.asarray(np.linalg.inv(covariance), float)
            information = (information + information.T) / 2
        _set_apart(information, zone, known, 0.0, 0.0)
        return information

    def advance(self, state: Floats, std: Floats, synchronized: Bools, matrix: BlockCholesky, *, jumped: bool) -> None:
        """Predict from this frame's estimate, whose covariance is in `matrix`. After a jump the trend starts again."""
        settings = self._settings
        alpha, beta = (
            (settings.holt_alpha, settings.holt_beta) if settings.transition == Transition.HOLT else (1.0, 0.0)
        )
        continues = np.zeros_like(self.known) if jumped else self.known
        _smooth(self.level, self.trend, continues, state, alpha, beta)
        self.known = np.maximum(std[:, 0], std[:, 1]) ** 2 < _FORGOTTEN
        self.synchronized = synchronized & self.known
        blocks = [matrix.clique_covariance(clique) for clique in range(len(self.zones))] or [
            matrix.bus_covariances(len(state))
        ]
        self.covariances = [(alpha * (1 + beta)) ** 2 * block for block in blocks]

    def snapshot(self) -> dict[str, Array]:
        """All that `restore` needs."""
        arrays = {"known": self.known, "synchronized": self.synchronized, "level": self.level, "trend": self.trend}
        blocks = {f"covariance_{index}": block for index, block in enumerate(self.covariances)}
        return {name: array.copy() for name, array in arrays.items()} | blocks | {"time": np.array([self.time])}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot."""
        self.known, self.synchronized = snapshot["known"].astype(bool), snapshot["synchronized"].astype(bool)
        self.level, self.trend = snapshot["level"].copy(), snapshot["trend"].copy()
        self.time = float(snapshot["time"][0]) if "time" in snapshot else np.nan
        self.covariances = [snapshot[f"covariance_{index}"] for index in range(len(self.covariances))]


@kernel_part
def _offset(mean: Floats, state: Floats, bus: int, part: int) -> float:
    """From the state to the mean, and for an angle the short way round."""
    offset: float = mean[bus, part] - state[bus, part]
    return offset - math.tau * np.rint(offset / math.tau) if part else offset


@kernel
def _pull_by_zone(zone: Ints, information: Floats, mean: Floats, free: Bools, state: Floats, gradient: Floats) -> float:
    offset, force = np.zeros(len(information)), np.zeros(len(information))
    for row in range(len(offset)):
        if free[zone[row // 2], row % 2]:
            offset[row] = amount = _offset(mean, state, zone[row // 2], row % 2)
            for column in range(len(force)):
                force[column] += amount * information[row, column]
    cost = 0.0
    for row in range(len(offset)):
        gradient[zone[row // 2], row % 2] += force[row]
        cost += offset[row] * force[row]
    return cost


@lean_kernel
def _pull_by_bus(information: Floats, mean: Floats, free: Bools, state: Floats, gradient: Floats) -> float:
    cost = 0.0
    for bus in range(len(mean)):
        vm = _offset(mean, state, bus, 0) if free[bus, 0] else 0.0
        va = _offset(mean, state, bus, 1) if free[bus, 1] else 0.0
        for part in range(2):
            force = information[bus, part, 0] * vm + information[bus, part, 1] * va
            gradient[bus, part] += force
            cost += force * (va if part else vm)
    return cost


@kernel
def _bus_information(covariances: Floats, known: Bools, noise: float) -> Floats:
    """The inverse of each known bus's covariance, with noise added."""
    information = np.zeros(covariances.shape)
    for bus in range(len(known)):
        if known[bus]:
            vm, shared, va = covariances[bus, 0, 0] + noise, covariances[bus, 0, 1], covariances[bus, 1, 1] + noise
            scale = 1 / (vm * va - shared * shared)
            information[bus, 0, 0], information[bus, 1, 1] = va * scale, vm * scale
            information[bus, 0, 1] = information[bus, 1, 0] = -shared * scale
    return information


@lean_kernel
def _copy_bus_blocks(matrix: Floats, zone: Ints, blocks: Floats) -> None:
    for index, bus in enumerate(zone):
        for row in range(2):
            for column in range(2):
                blocks[bus, row, column] = matrix[2 * index + row, 2 * index + column]


@lean_kernel
def _set_apart(matrix: Floats, zone: Ints, known: Bools, noise: float, blank: float) -> None:
    """Add noise to a zone's known buses, and leave the others nothing but `blank` on the diagonal."""
    for row in range(len(matrix)):
        if known[zone[row // 2]]:
            matrix[row, row] += noise
            continue
        for column in range(len(matrix)):
            matrix[row, column] = matrix[column, row] = 0.0
        matrix[row, row] = blank


@lean_kernel
def _smooth(level: Floats, trend: Floats, continues: Bools, state: Floats, alpha: float, beta: float) -> None:
    """Holt's update with a new state. A bus whose series does not continue starts there, without a trend."""
    for bus in range(len(level)):
        for part in range(2):
            value = 0.0 if math.isnan(state[bus, part]) else state[bus, part]
            surprise = value - (level[bus, part] + trend[bus, part])
            if part:
                surprise -= math.tau * np.rint(surprise / math.tau)
            trend[bus, part] = trend[bus, part] + alpha * beta * surprise if continues[bus] else 0.0
            level[bus, part] = value - (1 - alpha) * surprise if continues[bus] else value
