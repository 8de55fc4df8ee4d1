"""A fault of the model against the bad meters that would explain the same readings, in a frame that has many.

Two of many bad meters now and then look like one wrong branch. This tells, to first order and without a trial, when
the meters are the simpler explanation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Floats
from tieline.estimators.diagnosis.hypotheses import Aspect, Hypothesis, buses_of
from tieline.estimators.diagnosis.nomination import Nominee, nominate, rounded
from tieline.estimators.diagnosis.sensitivity import Measured
from tieline.exchange.messages import Steps

MANY_ERRORS = 8
_NOTABLE = 3.0  # deviations
_PER_PROBE, _MORE = 2, 8  # readings
NONLINEAR = 0.05  # of what a fault explains: so much may be left by a first-order fit, and go in a trial
_SPENT = 1e-8  # of a reading's weight: with less left, it cannot be tested


def meter_price(limit: float, errors: int) -> float:
    """What one more bad meter must explain of the objective, to compete with a fault of the model.

    `limit` allows for one in a frame. Where n meters are bad, one more is n times as likely.
    """
    return limit if errors < MANY_ERRORS else max(limit - 2 * math.log(errors), limit / 2)


class Crowd(NamedTuple):
    """The readings of a frame with many errors."""

    scores: Floats  # the normalized residuals
    limit: float  # the square of the threshold
    errors: int
    has_suspects: bool  # a score is above the threshold
    has_open_flows: bool  # a flow above the threshold is read on an open branch

    @property
    def price(self) -> float:
        """See `meter_price`."""
        return meter_price(self.limit, self.errors)

    def beside(self, area: Area, probes: Sequence[Hypothesis]) -> Steps[list[Hypothesis]]:
        """The group's worst readings at the buses of some probes, each as a bias."""
        is_near, meters = buses_of(area, probes), np.flatnonzero(self.scores > _NOTABLE)
        own = [
            Nominee(float(self.scores[meter]), Hypothesis(Aspect.BIAS, (), (meter,)))
            for meter in meters[is_near[area.meters.bus[meters]]].tolist()
        ]
        return [one.hypothesis for one in (yield from nominate(area, own, _PER_PROBE * len(probes) + _MORE))]


class Drops(NamedTuple):
    """Readings that go one after another. Each takes `column * pull` from the pulls, and so on, as in a factor."""

    pulls: Floats
    columns: Floats

    @property
    def gains(self) -> Floats:
        """What each explains."""
        return np.square(self.pulls)

    def left(self, measured: Measured, first: int, count: int, dropped: int) -> Measured:
        """Of some parameters, after so many drops."""
        part, columns = measured.part(first, count), self.columns[:dropped, first : first + count]
        return Measured(part.pull - self.pulls[:dropped] @ columns, part.information - columns.T @ columns, part.sizes)


def dropping(measured: Measured, limits: Floats) -> Drops:
    """The last parameters are readings. They go, the worst first, until all squares are within their `limits`."""
    count = len(limits)
    first, pulls, columns = len(measured.pull) - count, np.zeros(count), np.zeros((count, len(measured.pull)))
    pull, variance = measured.pull[first:], measured.information.diagonal()[first:]
    for turn in range(count):
        squares = pull**2 / np.where(variance > _SPENT * measured.sizes[first:], variance, np.inf)
        at = int(rounded(squares * (squares > limits)).argmax())
        if squares[at] <= limits[at]:
            return Drops(pulls[:turn], columns[:turn])
        std = math.sqrt(variance[at])
        pulls[turn] = pull[at] / std
        columns[turn] = (measured.information[first + at] - columns[:turn, first + at] @ columns[:turn]) / std
        pull, variance = pull - pulls[turn] * columns[turn, first:], variance - columns[turn, first:] ** 2
    return Drops(pulls, columns)


class Rivals:
    """`measured` has the parameters of some probes, and then those of the `count` readings `beside` them."""

    def __init__(self, crowd: Crowd, measured: Measured, count: int) -> None:
        self._limit = crowd.limit
        self._price = crowd.price
        self._measured = measured
        self._meters = slice(len(measured.pull) - count, len(measured.pull))
        self._drops = dropping(measured, np.full(count, crowd.limit))
        readings = measured.part(self._meters.start, count)
        squares = readings.pull**2 / np.maximum(readings.information.diagonal(), _SPENT * readings.sizes)
        self._lenient_limits = crowd.limit + NONLINEAR * squares

    def are_enough_for(self, aspect: Aspect) -> bool:
        """Whether so many of them are bad that a fault of this kind could be the simpler explanation."""
        return self._price * (len(self._drops.pulls) + 1) > self._limit + aspect.penalty

    def leave_room(self, aspect: Aspect, first: int, directions: Floats) -> bool:
        """Whether they may be beaten by a fault that is these combinations of the parameters from `first` on.

        The fault gets the price of each reading that it spares. What it explains beyond them counts as one more at
        most, as that is also what is left where a good reading was dropped for two bad ones that hide each other.
        """

        def gain_after(dropped: int) -> float:
            return self._drops.left(self._measured, first, len(directions), dropped).fitted(directions).gain

        if not self.are_enough_for(aspect):
            return False
        alone = self._drops.gains
        besides = dropping(self._measured.after(first, directions, self._meters), self._lenient_limits)
        lacking = self._limit + aspect.penalty - self._price * (len(alone) - len(besides.pulls))
        if lacking >= self._price or (lacking > 0 and gain_after(len(alone)) <= lacking):
            return False
        # It must also beat the worst reading at some turn.
        return any((1 + NONLINEAR) * gain_after(turn) > gain for turn, gain in enumerate(alone))
