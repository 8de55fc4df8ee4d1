"""An area's prediction of its own buses, and the prior that it makes."""

from collections.abc import Mapping, Sequence

import numpy as np

from tieline.arrays import Array, Bools, Floats, Ints, wrapped
from tieline.estimators.map.settings import FilterSettings, PriorBlocks, Transition
from tieline.linalg.cholesky import BlockCholesky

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
        own = len(self.mean)
        offset = np.where(self._free, self.mean - state[:own], 0)
        offset[:, 1] = wrapped(offset[:, 1])
        if self._zones:
            force = np.empty_like(offset)
            for zone, information in zip(self._zones, self._information, strict=True):
                force[zone] = (information @ offset[zone].ravel()).reshape(-1, 2)
        else:
            force = self._information[0][:, :, 0] * offset[:, :1] + self._information[0][:, :, 1] * offset[:, 1:]
        gradient[:own] += force
        return float(np.vdot(offset, force))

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
            information = []
            for zone, covariance in zip(self.zones, self.covariances, strict=True):
                kept = np.ix_(*[np.repeat(known[zone], 2)] * 2)
                block, part = np.zeros_like(covariance), covariance[kept]
                block[kept] = np.linalg.inv(part + noise * np.eye(len(part)))
                information.append((block + block.T) / 2)
        else:
            (vm, shared, _, va) = (
                (np.where(known[:, None, None], self.covariances[0], 0) + noise * np.eye(2)).reshape(-1, 4).T
            )
            scale = known / (vm * va - shared * shared)
            information = [
                np.stack([va * scale, -shared * scale, -shared * scale, vm * scale], axis=1).reshape(-1, 2, 2)
            ]
        return Prior(self.level + self.trend, known, fixed, self.zones, information)

    def advance(self, state: Floats, std: Floats, synchronized: Bools, matrix: BlockCholesky, *, jumped: bool) -> None:
        """Predict from this frame's estimate, whose covariance is in `matrix`. After a jump the trend starts again."""
        settings = self._settings
        alpha, beta = (
            (settings.holt_alpha, settings.holt_beta) if settings.transition == Transition.HOLT else (1.0, 0.0)
        )
        predicted, state = self.level + self.trend, np.nan_to_num(state)
        surprise = state - predicted
        surprise[:, 1] = wrapped(surprise[:, 1])
        continues = (self.known & (not jumped))[:, None]
        self.trend = np.where(continues, self.trend + alpha * beta * surprise, 0)
        self.level = np.where(continues, state - (1 - alpha) * surprise, state)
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
