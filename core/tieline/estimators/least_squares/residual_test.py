"""The test by the largest normalized residual: which reading is the next to go."""

import numpy as np

from tieline.analysis.bad_data import Suspect, threshold_in, worst_meter
from tieline.arrays import Floats
from tieline.estimates import Estimate
from tieline.estimators.least_squares.fine_readings import fine_scores
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps


def scores_of(estimate: Estimate) -> Floats:
    """The normalized residuals of the readings that are not exact."""
    assert estimate.normalized_residual is not None
    return np.where(estimate.frame.stds > 0, estimate.normalized_residual, np.nan)


class ResidualTest:
    """For the readings that a solver uses. Without a `threshold`, it goes by their number."""

    def __init__(self, solver: Solver, threshold: float | None) -> None:
        self.solver = solver
        self.threshold = threshold

    def limit(self, tested: int) -> float:
        """The threshold when so many readings have a score."""
        return self.threshold or threshold_in(self.solver.area, tested)

    def worst(self, scores: Floats) -> Steps[Suspect | None]:
        """The largest score, if it is above the threshold."""
        suspect = yield from worst_meter(self.solver.area, scores)
        return suspect if suspect.score > self.limit(suspect.tested) else None

    def dispensable(self, scores: Floats, worst: Suspect | None) -> Steps[Suspect | None]:
        """The `worst` or, if that is critical, the worst that is not. Critical readings then lose their scores."""
        solver = self.solver
        if worst is None:
            return None
        used = solver.selection.used.copy()
        used[worst.meters] = False
        if (yield from solver.analysis.suffices(solver.topology, used)):
            return worst
        scores[(yield from solver.critical())] = np.nan
        return (yield from self.worst(scores))

    def suspect(self, scores: Floats, worst: Suspect | None) -> Steps[Suspect | None]:
        """After `assess`: `dispensable`, with scores also for the readings that are too fine to have their own."""
        suspect = yield from self.dispensable(scores, worst)
        if suspect and self.solver.meters.precision.has_fine_readings:
            scores = np.fmax(scores, (yield from fine_scores(self.solver)))
            return (yield from self.dispensable(scores, (yield from self.worst(scores)))) or suspect
        return suspect
