"""A fault of the model against errors in the very readings that it would spoil, in a frame that has many errors.

Two bad meters that agree hide each other, so dropping the worst reading first does not find them. What they leave
looks like a wrong branch between them. So a fault needs more witnesses than it would take bad meters to feign it.
"""

import numpy as np

from tieline.arrays import Floats, Ints
from tieline.estimators.diagnosis.hypotheses import Aspect, Hypothesis
from tieline.estimators.diagnosis.nomination import Nominee, nominate, rounded
from tieline.estimators.diagnosis.rivals import NONLINEAR, Crowd, dropping
from tieline.estimators.diagnosis.sensitivity import Measured, Sensitivity
from tieline.exchange.messages import Steps

_MOST = 40  # readings
_RIDGE = 1e-9  # of a reading's weight, for readings that are each other's only check


def has_witnesses(sensitivity: Sensitivity, pull: Floats, crowd: Crowd, fault: Hypothesis) -> Steps[bool]:
    """Whether it is a simpler explanation than any set of the readings that it spoils. `pull` is W r."""
    probe = fault._replace(aspect=Aspect.FLOW) if fault.aspect == Aspect.STATUS else fault
    own = [Nominee(1.0, Hypothesis(Aspect.BIAS, (), (meter,))) for meter in sensitivity.spoiled(probe).tolist()]
    readings = [one.hypothesis for one in (yield from nominate(sensitivity.solver.area, own, _MOST))]
    if len(readings) == _MOST:
        return True
    measured, count = (yield from sensitivity.measure([probe, *readings], pull)), probe.aspect.parameters
    needed = count + _needed(measured.part(count, len(readings)), crowd.price)
    both = np.eye(len(measured.pull))[:, [*range(count), *needed]]
    beyond = measured.fitted(both).gain - measured.fitted(both[:, count:]).gain
    left, limit = measured.after(0, np.eye(count), slice(count, None)), crowd.limit
    besides = dropping(left, np.full(len(readings), limit + NONLINEAR * measured.of(0, count).gain))
    return beyond + crowd.price * (len(needed) - len(besides.pulls)) > limit + fault.aspect.penalty


def _needed(readings: Measured, price: float) -> Ints:
    """All are taken for bad, and then the least needed is let off for as long as it explains less than the price."""
    kept = np.arange(len(readings.pull))
    information = readings.information + np.diag(_RIDGE * readings.sizes)
    while len(kept):
        covariance = np.linalg.inv(information[np.ix_(kept, kept)])
        squares = np.square(covariance @ readings.pull[kept]) / covariance.diagonal()
        if squares[least := rounded(squares).argmin()] > price:
            break
        kept = np.delete(kept, least)
    return kept
