"""The search for switches and positions that are reported wrongly. It is a loop around forming the buses."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tieline.analysis.bad_data import is_misfit, threshold_in
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator, Settings
from tieline.estimators.diagnosis.hypotheses import MARGIN
from tieline.estimators.least_squares.settings import LeastSquaresSettings, ModelErrors
from tieline.estimators.switched.candidates import Candidates, Tried
from tieline.estimators.switched.follower import Follower
from tieline.estimators.switched.forming import Former
from tieline.estimators.switched.trials import Outcome, trial
from tieline.estimators.wls import Wls
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea, Count, Sum
from tieline.measurements.meters import Frame
from tieline.model_errors import FIRST_STATION_CASE, POSITION, Action, Finding, FindingKind, distinct
from tieline.stations.operation import Lineup, Move
from tieline.stations.sections import Sections
from tieline.stations.unfed import unfed_readings

_MOST_CORRECTIONS = 10  # in force at one time
_MOST_JUDGED = 3  # per search
_NOTABLE = 4.0  # deviations, of a reading that should be 0
_AS_GOOD = 2 * MARGIN  # a move that costs so much more than dropping a reading is still an alternative
_FAILS = "fails"  # the symptom of a frame that has no estimate, or fits far too badly


@declared
class Symptoms(NamedTuple):
    """What an estimate shows that a wrong switch or position might cause."""

    any: AnyArea
    new: AnyArea
    objective: Sum
    degrees_of_freedom: Count
    readings: Count


class _Correction(NamedTuple):
    move: Move
    alternatives: tuple[Move, ...]
    case: int
    score: float
    without: Follower  # on the lineup that lacks it


class Inquiry:
    """All areas hold each correction, which is blank in all but one. Frames are tried on their own, by `judge`."""

    def __init__(self, former: Former, judge: type[Wls], settings: LeastSquaresSettings) -> None:
        self._former, self._threshold = former, settings.threshold
        self.corrects = settings.model_errors == ModelErrors.CORRECT
        self._new_plain = partial(Follower, former, judge, settings.model_copy(update={"bad_data": False}))
        self._standing, self._moved = self._new_plain(), self._new_plain()
        self._judge = Follower(former, judge, settings.model_copy(update={"model_errors": ModelErrors.CORRECT}))
        self._frame, self._reported = Frame(np.zeros(0), np.zeros(0)), Lineup(np.zeros(0, bool), np.zeros(0))
        self._in_force: list[_Correction] = []
        self._count, self._limit = 0, 0.0
        self._searched = set[object]()  # the symptoms for which nothing was found
        self._rivals: dict[int, tuple[Move, ...]] = {}  # what would explain a dropped reading about as well
        self._sections: Sections | None = None  # those for which these two hold

    @classmethod
    def of(cls, former: Former, algorithm: type[AreaEstimator[Any]], settings: Settings) -> "Inquiry | None":
        """None unless the settings ask for it. The DC model is never right, so its errors are not looked for."""
        judge = algorithm if issubclass(algorithm, Wls) else Wls
        if isinstance(settings, LeastSquaresSettings) and settings.suspects_model and not judge.model.angles_only:
            return cls(former, judge, settings)
        return None

    @property
    def lineup(self) -> Lineup:
        """That on which the open frame is to be estimated."""
        return self._after(self._in_force) if self.corrects else self._reported

    def restart(self) -> None:
        """Go back to the reports."""
        self._in_force, self._count, self._sections = [], 0, None

    def open(self, frame: Frame, reported: Lineup) -> Steps[None]:
        """Make a frame the current one, and end the corrections that it does not need."""
        self._frame, self._reported = frame, reported
        if not self._in_force:
            return
        cost = (yield from self._trial(self._standing, self._after(self._in_force))).cost
        for correction in list(self._in_force):
            others = [one for one in self._in_force if one is not correction]
            if (without := (yield from self._trial(correction.without, self._after(others))).cost) <= cost + MARGIN:
                self._in_force, self._sections, cost = others, None, without

    def search(self, estimate: Estimate, sections: Sections) -> Steps[bool]:
        """Look for the cause of what is new and wrong in the open frame's estimate. Says whether one was found."""
        if not (yield from self._is_called_for(estimate, sections)) or len(self._in_force) >= _MOST_CORRECTIONS:
            return False
        lineup, limit = self._after(self._in_force), self._limit
        standing = yield from self._trial(self._standing, lineup)
        tried = yield from Candidates(self._former, lineup, standing, partial(self._cost_after, lineup)).tried(limit)
        if not (likely := [one for one in tried if one.cost < standing.cost - limit][:_MOST_JUDGED]):
            return False
        before = yield from self._trial(self._judge, lineup, afresh=True)
        for one in likely:
            after = yield from self._trial(self._judge, lineup.after(one.moves[:1]), afresh=True)
            alike = _alike(one, tried)
            if after.cost + limit + MARGIN < before.cost:
                gain = standing.cost - one.cost
                score, case = math.sqrt(gain) if gain < math.inf else math.nan, FIRST_STATION_CASE + self._count
                self._in_force.append(_Correction(one.moves[0], alike, case, score, self._new_plain()))
                self._count, self._sections = self._count + 1, None
                return True
            if after.cost + limit - _AS_GOOD < before.cost:
                for meter in np.setdiff1d(before.estimate.dropped[:, 1], after.estimate.dropped[:, 1]).tolist():
                    self._rivals.setdefault(meter, (one.moves[0], *alike))
        return False

    def reported(self, estimate: Estimate) -> Estimate:
        """The open frame's estimate with the findings in which this area has a part."""
        found, action = list[Finding](), Action.CORRECTED if self.corrects else Action.REPORTED
        for move, alternatives, case, score, _ in self._in_force:
            found += [one._replace(score=score) for one in self._named([move], case, action)]
            found += self._named(alternatives, case, Action.ALTERNATIVE)
        for turn, meter in estimate.dropped.tolist():
            found += self._named(self._rivals.get(meter, ()), turn, Action.ALTERNATIVE)
        return estimate.amended(findings=distinct([*estimate.findings, *found])) if found else estimate

    def _named(self, moves: Sequence[Move], case: int, action: Action) -> Iterator[Finding]:
        for switch, meter, value in moves:
            if switch >= 0:
                yield Finding(FindingKind.SWITCH, switch, case, action, 1 - value, value)
            elif meter >= 0:
                read = float(self._reported.settings[meter])
                yield Finding(FindingKind.TAP, meter, case, action, read, value, quantity=POSITION)

    def _is_called_for(self, estimate: Estimate, sections: Sections) -> Steps[bool]:
        """A symptom that lasts is looked into once."""
        if sections is not self._sections:
            self._sections, self._searched, self._rivals = sections, set(), {}
        rows, squares = unfed_readings(sections, estimate)
        own: set[object] = {*estimate.dropped[:, 1].tolist(), *rows[squares > _NOTABLE**2].tolist()}
        own |= {(one.kind, one.at) for one in estimate.findings if one.action != Action.ALTERNATIVE}
        fit = (estimate.objective, estimate.degrees_of_freedom) if estimate.converged else (0.0, 0)
        readings = int(np.count_nonzero((estimate.frame.stds > 0) & ~np.isnan(estimate.frame.values)))
        area = self._former.area
        total = yield from all_reduce(area.group, Symptoms(bool(own), not own <= self._searched, *fit, readings))
        self._limit = (self._threshold or threshold_in(area, total.readings)) ** 2
        fails = not estimate.converged or is_misfit(total.objective, total.degrees_of_freedom)
        is_new = total.new or (fails and _FAILS not in self._searched)
        self._searched = (self._searched | own | ({_FAILS} if fails else set())) if total.any or fails else set()
        return is_new

    def _after(self, corrections: Sequence[_Correction]) -> Lineup:
        return self._reported.after(one.move for one in corrections)

    def _trial(self, follower: Follower, lineup: Lineup, *, afresh: bool = False) -> Steps[Outcome]:
        return trial(follower, self._frame, lineup, self._limit, afresh=afresh)

    def _cost_after(self, lineup: Lineup, move: Move) -> Steps[float]:
        return (yield from self._trial(self._moved, lineup.after([move]))).cost


def _alike(best: Tried, tried: Sequence[Tried]) -> tuple[Move, ...]:
    """The other moves that fit about as well."""
    moves = [move for one in tried if abs(one.cost - best.cost) < MARGIN for move in one.moves]
    return tuple(move for move in moves if move[:2] != best.moves[0][:2])
