"""Whether fitted models stay bounded when they run on their own forecasts, as they do through missing readings.

Polynomial terms are held within their training range, so the linear part alone decides.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tieline.arrays import Floats
from tieline.errors import TielineError, listed
from tieline.formats.trained_model import Predictor
from tieline_orchestrator.training.sharing import Arrangement

_MOST_FOR_EIGENVALUES = 1500
_FREE_STEPS = 2000
# The ridges that are tried in turn. The last leaves each channel its own past alone.
_RIDGES = (0.0, 1.0, 10.0, 100.0, np.inf)
# Slow loads put a mode so near 1 that sampling error can push it this far over. Such a model is damped.
_MARGINAL, _DAMPED = 1.002, 0.9999


@dataclass(frozen=True)
class StableFits:
    """Each region's model, its spectral radius, the place of its ridge in the ladder, and the radius at first."""

    predictors: list[Predictor]
    radii: list[float]
    rungs: list[int]
    unstable: dict[str, float]

    def notes(self, kind: str) -> list[str]:
        """What had to be done, if anything."""
        if not self.unstable:
            return []
        return [
            f"The {kind} model of area {listed(list(self.unstable))} was unstable as first fitted (it grew by up to "
            f"{max(self.unstable.values()) - 1:.2%} per frame), and was weakened until it was stable."
        ]


def stable_fits(
    arrangement: Arrangement, fits: Sequence[Callable[[float], Predictor]], names: Sequence[str], rungs: Sequence[int]
) -> StableFits:
    """Fit each region's model with a ridge that rises from the given rung until the model no longer grows."""
    rungs = list(rungs)
    predictors = [fit(_RIDGES[rung]) for fit, rung in zip(fits, rungs, strict=True)]
    radii = growth(arrangement, predictors)
    unstable = {name: radius for name, radius in zip(names, radii, strict=True) if radius > 1}
    while growing := [region for region, radius in enumerate(radii) if radius > _MARGINAL]:
        for region in growing:
            rungs[region] += 1
            if rungs[region] == len(_RIDGES):
                raise TielineError(
                    f"The model of area {names[region]} is unstable: even from each reading's own past alone, it grows "
                    f"by {radii[region] - 1:.2%} per frame. Nothing was saved. Train on a history that does not run "
                    "away, or on a longer one."
                )
            predictors[region] = fits[region](_RIDGES[rungs[region]])
        radii = growth(arrangement, predictors)
    predictors = [_damped(one, _DAMPED / max(radius, _DAMPED)) for one, radius in zip(predictors, radii, strict=True)]
    return StableFits(predictors, [min(radius, _DAMPED) for radius in radii], rungs, unstable)


def growth(arrangement: Arrangement, predictors: Sequence[Predictor]) -> list[float]:
    """Each region's spectral radius: the factor by which its fastest mode grows per frame.

    Regions that share features feed each other, so they are one system and have one radius.
    """
    if not arrangement.received(0):
        return [_radius(predictor.linear) for predictor in predictors]
    starts = np.cumsum([0, *map(len, arrangement.channels)])
    joint = np.zeros((starts[-1], predictors[0].linear.shape[1], starts[-1]))
    for region, predictor in enumerate(predictors):
        rows, size = slice(starts[region], starts[region + 1]), len(predictor.linear)
        joint[rows, :, rows] = predictor.linear[:, :, :size]
        for feature, (sender, weights) in enumerate(arrangement.received(region), size):
            joint[rows, :, starts[sender] : starts[sender + 1]] += predictor.linear[:, :, feature, None] * weights
    return [_radius(joint)] * len(predictors)


def _damped(predictor: Predictor, factor: float) -> Predictor:
    """The predictor with every mode multiplied by this factor."""
    powers = factor ** np.arange(1, predictor.linear.shape[1] + 1)
    return replace(predictor, linear=predictor.linear * powers[:, None])


def _radius(linear: Floats) -> float:
    """Only channels that depend on each other in a circle have modes in common, so each such group is taken alone."""
    count, group_of = connected_components(sparse.csr_matrix(linear.any(axis=1)), connection="strong")
    groups = (np.flatnonzero(group_of == group) for group in range(count))
    return max(_group_radius(linear[group][:, :, group]) for group in groups)


def _group_radius(linear: Floats) -> float:
    size, lags, _ = linear.shape
    if size * lags <= _MOST_FOR_EIGENVALUES:
        shift = np.eye(size * (lags - 1), size * lags)
        return float(np.abs(np.linalg.eigvals(np.vstack([linear.reshape(size, -1), shift]))).max())
    top = sparse.csr_matrix(linear.reshape(size, -1))
    companion = sparse.vstack([top, sparse.eye(size * (lags - 1), size * lags)]).tocsr()
    state, logs = np.random.default_rng(0).standard_normal(size * lags), []
    for _ in range(2 * _FREE_STEPS):
        state = companion @ state
        length = np.linalg.norm(state) + 1e-300
        state /= length
        logs.append(np.log(length))
    return float(np.exp(np.mean(logs[_FREE_STEPS:])))
