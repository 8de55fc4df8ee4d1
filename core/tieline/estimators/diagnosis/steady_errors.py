"""The test of many frames' residuals for a bias, or for an error of the model that no single frame shows."""

import math

import numpy as np

from tieline.analysis.bad_data import worst_meter
from tieline.arrays import Floats
from tieline.estimators.diagnosis.corrections import MOST_PER_FRAME, Correction
from tieline.estimators.diagnosis.explanations import Explanation, as_bad_as, as_good_as, least_gain, winner
from tieline.estimators.diagnosis.history import History
from tieline.estimators.diagnosis.hypotheses import Aspect, Change, Hypothesis
from tieline.estimators.diagnosis.screening import Screening
from tieline.estimators.diagnosis.sensitivity import Sensitivity
from tieline.estimators.diagnosis.shortlist import Shortlist
from tieline.estimators.least_squares.forecast import left_of
from tieline.exchange.messages import Steps

LOOKS = 100  # a long run tests its sums again and again, so its threshold is that of so many times the readings
_NO_REDUNDANCY = 1e-6


class SteadyErrors:
    """One test of a history. `limit` is the square of its threshold."""

    def __init__(self, history: History, sensitivity: Sensitivity, screening: Screening, limit: float) -> None:
        self._history = history
        self._sensitivity = sensitivity
        self._screening = screening
        self._limit = limit
        self._root = math.sqrt(history.frames)
        solver, meters = sensitivity.solver, sensitivity.solver.meters
        variance = meters.weight * (1 - meters.weight * solver.method.posterior.row_variances(meters.jacobian))
        is_testable = (variance > _NO_REDUNDANCY * meters.weight) & (meters.std > 0)
        self._pull_std = np.sqrt(np.where(is_testable, variance, np.nan))

    def corrections(self) -> Steps[list[Correction]]:
        """Those that it calls for. What they explain is taken out of the history."""
        solver, root, found = self._sensitivity.solver, self._root, list[Correction]()
        while len(found) < MOST_PER_FRAME and (correction := (yield from self._best(self._history.pull / root))):
            hypothesis, value = correction.change
            errors = self._sensitivity.columns(hypothesis)[0] * value[0]
            self._history.take_out(root * (yield from left_of(solver, solver.meters.weight * errors)))
            found.append(correction._replace(change=Change(hypothesis, value / root), std=correction.std / root))
        return found

    def _best(self, pull: Floats) -> Steps[Correction | None]:
        """The best explanation of a sum of residuals that is scaled to the variance of one frame's."""
        sensitivity, solver, limit = self._sensitivity, self._sensitivity.solver, self._limit
        scores = solver.ports.by_meter(np.abs(pull) / self._pull_std)
        suspect = yield from worst_meter(solver.area, scores)
        bar, explanations = max(limit, suspect.score**2), []
        shortlist, least = Shortlist(sensitivity, self._screening, pull), least_gain(bar, has_rival=bar > limit)
        for hypothesis in (yield from shortlist.make(np.zeros(len(sensitivity.ends)), least, with_switching=False)):
            fitted = (yield from sensitivity.measure([hypothesis], pull)).of(0, 1)
            if hypothesis.aspect.is_credible(fitted.value / self._root):
                explanations.append(Explanation(fitted.gain, Change(hypothesis, fitted.value), fitted.std))
        if (correction := winner(explanations, bar)) or bar == limit:
            return correction
        bias = Hypothesis(Aspect.BIAS, (), tuple(suspect.meters.tolist()), leads=suspect.meter is not None)
        fitted = (yield from sensitivity.measure([bias], pull)).of(0, 1)
        others = as_good_as(suspect, explanations)
        others += [Hypothesis(Aspect.BIAS, (), (meter,)) for meter in as_bad_as(suspect, scores)]
        return Correction(Change(bias, fitted.value), fitted.std, suspect.score, tuple(others))
