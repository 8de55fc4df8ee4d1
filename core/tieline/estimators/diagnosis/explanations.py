"""How explanations of the same readings are ranked."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.analysis.bad_data import Suspect
from tieline.arrays import Floats, rows_where
from tieline.estimators.diagnosis.corrections import Correction
from tieline.estimators.diagnosis.hypotheses import MARGIN, Change, Hypothesis
from tieline.estimators.diagnosis.nomination import rounded

_AS_GOOD = 4.0  # an explanation that leaves so much more of the objective is still an alternative


class Explanation(NamedTuple):
    """A change of the model, and how much of the objective it explains."""

    gain: float
    change: Change
    std: Floats

    @property
    def merit(self) -> float:
        """What is held against a bad meter's gain."""
        return self.gain - self.change.hypothesis.aspect.penalty


def least_gain(bar: float, *, has_rival: bool) -> float:
    """What a hypothesis must explain to win, or to be an alternative to the meter that wins."""
    return bar - _AS_GOOD if has_rival else bar + MARGIN


def winner(explanations: Sequence[Explanation], bar: float) -> Correction | None:
    """The first that none beats, if it does better than `bar`."""
    best = max(explanations, key=lambda one: int(rounded(one.merit)), default=None)
    if best is None or best.merit <= bar:
        return None
    close = [one.change.hypothesis for one in explanations if one is not best and one.merit > best.merit - MARGIN]
    return Correction(best.change, best.std, math.sqrt(best.gain), tuple(close))


def as_good_as(suspect: Suspect, explanations: Sequence[Explanation]) -> list[Hypothesis]:
    """The faults of the model that are alternatives to a meter."""
    return [one.change.hypothesis for one in explanations if one.gain > suspect.score**2 - _AS_GOOD]


def as_bad_as(suspect: Suspect, scores: Floats) -> list[int]:
    """The other meters that only the suspect checks, and so have its score."""
    return [at for at in rows_where(np.abs(scores - suspect.score) < 1e-4 * suspect.score) if at != suspect.meter]
