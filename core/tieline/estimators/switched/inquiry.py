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
_MOST_OF = 0.95  # of a frame's misfit: a move that explains so much is taken before any reading is dropped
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


@declared
class MeterCount(NamedTuple):
    """How many meters read something other than a status or a position."""

    meters: Count


class _Correction(NamedTuple):
    move: Move
    alternatives: tuple[Move, ...]
    lone: tuple[int, ...]  # the meter, if all that speaks for it is one reading where there is no supply
    case: int
    score: float
    std: float
    without: Follower  # on the lineup that lacks it


class Inquiry:
    """All areas hold each correction, but only its owners know its move. `judge` tries each frame on its own."""

    def __init__(self, former: Former, judge: type[Wls], settings: LeastSquaresSettings) -> None:
        self._former, self._threshold = former, settings.threshold
        self.corrects = settings.model_errors == ModelErrors.CORRECT
        self._new_plain = partial(Follower, former, judge, settings.model_copy(update={"bad_data": False}))
        self._standing, self._moved = self._new_plain(), self._new_plain()
        self._judge = Follower(former, judge, settings.model_copy(update={"model_errors": ModelErrors.CORRECT}))
        self._frame, self._reported = Frame(np.zeros(0), np.zeros(0)), Lineup(np.zeros(0, bool), np.zeros(0))
        self._in_force: list[_Correction] = []
        self._count, self._limit = 0, 0.0
        self._unexplained = 0.0  # the excess of a lasting misfit for which no one move was found
        self._tried: tuple[Outcome, list[Tried]] | None = None  # on the open frame, with the corrections in force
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
        self._in_force, self._count, self._sections, self._unexplained = [], 0, None, 0.0
        self._standing.restart()
        self._moved.restart()

    def open(self, frame: Frame, reported: Lineup) -> Steps[None]:
        """Make a frame the current one. End the corrections that it does not need, and make those that are plain."""
        self._frame, self._reported, self._tried, area = frame, reported, None, self._former.area
        if not self._limit:
            total = yield from all_reduce(area.group, MeterCount(int(np.count_nonzero(~area.meters.are_settings()))))
            self._limit = (self._threshold or threshold_in(area, total.meters)) ** 2
        standing = yield from self._trial(self._standing, self._after(self._in_force))
        for correction in list(self._in_force):
            others = [one for one in self._in_force if one is not correction]
            without = yield from self._trial(correction.without, self._after(others))
            if without.cost <= standing.cost + MARGIN:
                self._in_force, self._sections, standing = others, None, without
        while standing.is_misfit and standing.excess > 2 * self._unexplained and (yield from self._corrected_at_once()):
            standing = yield from self._trial(self._standing, self._after(self._in_force))
        if self._tried or not standing.is_misfit:
            self._unexplained = standing.excess if standing.is_misfit else 0.0

    def search(self, estimate: Estimate, sections: Sections) -> Steps[bool]:
        """Look for the cause of what is new and wrong in the open frame's estimate. Says whether one was found."""
        if not (yield from self._is_called_for(estimate, sections)):
            return False
        (standing, tried), lineup, limit = (yield from self._candidates()), self._after(self._in_force), self._limit
        if not (likely := [one for one in tried if one.cost < standing.cost - limit][:_MOST_JUDGED]):
            return False
        before = yield from self._judged(lineup)
        for one in likely:
            after = yield from self._judged(lineup.after(one.moves[:1]))
            # A move that leaves readings unchecked has not been confirmed by them.
            if after.cost + limit + MARGIN + _AS_GOOD * (after.tests < before.tests) < before.cost:
                self._correct(one, standing, tried, _lone_witness(before, after))
                return True
            if after.cost + limit - _AS_GOOD < before.cost:
                for meter in np.setdiff1d(before.estimate.dropped[:, 1], after.estimate.dropped[:, 1]).tolist():
                    self._rivals.setdefault(meter, (one.moves[0], *_alike(one, tried)))
        return False

    def _corrected_at_once(self) -> Steps[bool]:
        """On the wrong buses, the search for bad data would drop dozens of good readings before it gave up."""
        standing, tried = yield from self._candidates()
        if not tried or not math.isfinite((best := tried[0]).cost):
            return False
        if math.isinf(standing.cost):
            is_plain = not (
                yield from self._trial(self._moved, self._after(self._in_force).after(best.moves[:1]))
            ).is_misfit
        else:
            rival = max(standing.worst, 2 * self._limit) + _AS_GOOD
            is_plain = standing.cost - best.cost > max(_MOST_OF * standing.excess, rival)
        if is_plain:
            self._correct(best, standing, tried)
        return is_plain

    def _candidates(self) -> Steps[tuple[Outcome, list[Tried]]]:
        if self._tried is None:
            lineup = self._after(self._in_force)
            standing = yield from self._trial(self._standing, lineup, assessed=True)
            candidates = Candidates(self._former, lineup, standing, partial(self._cost_after, lineup))
            has_room = len(self._in_force) < _MOST_CORRECTIONS
            self._tried = standing, (yield from candidates.tried(self._limit)) if has_room else []
        return self._tried

    def _correct(self, best: Tried, standing: Outcome, tried: Sequence[Tried], lone: tuple[int, ...] = ()) -> None:
        gain, case = standing.cost - best.cost, FIRST_STATION_CASE + self._count
        score = math.sqrt(gain) if gain < math.inf else math.nan
        others = _alike(best, tried), lone
        self._in_force.append(_Correction(best.moves[0], *others, case, score, best.std, self._new_plain()))
        self._count, self._sections, self._tried = self._count + 1, None, None

    def reported(self, estimate: Estimate) -> Estimate:
        """The open frame's estimate with the findings in which this area has a part."""
        found, action = list[Finding](), Action.CORRECTED if self.corrects else Action.REPORTED
        for move, alternatives, lone, case, score, std, _ in self._in_force:
            found += [one._replace(score=score, std=std) for one in self._named([move], case, action)]
            found += self._named(alternatives, case, Action.ALTERNATIVE)
            found += [Finding(FindingKind.METER, meter, case, Action.ALTERNATIVE) for meter in lone]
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
        total = yield from all_reduce(self._former.area.group, Symptoms(bool(own), not own <= self._searched, *fit))
        fails = not estimate.converged or is_misfit(total.objective, total.degrees_of_freedom)
        is_new = total.new or (fails and _FAILS not in self._searched)
        self._searched = (self._searched | own | ({_FAILS} if fails else set())) if total.any or fails else set()
        return is_new

    def _after(self, corrections: Sequence[_Correction]) -> Lineup:
        return self._reported.after(one.move for one in corrections)

    def _trial(self, follower: Follower, lineup: Lineup, *, assessed: bool = False) -> Steps[Outcome]:
        return trial(follower, self._frame, lineup, self._limit, assessed=assessed)

    def _judged(self, lineup: Lineup) -> Steps[Outcome]:
        self._judge.restart()
        return self._trial(self._judge, lineup)

    def _cost_after(self, lineup: Lineup, move: Move) -> Steps[float]:
        return (yield from self._trial(self._moved, lineup.after([move]))).cost


def _lone_witness(before: Outcome, after: Outcome) -> tuple[int, ...]:
    """The one unfed reading that a move explains, unless it also spares others from being dropped."""
    unfed = (unfed_readings(one.sections, one.estimate) for one in (before, after))
    was, still = (set(rows[squares > _NOTABLE**2].tolist()) for rows, squares in unfed)
    explained = was - still
    return (
        tuple(explained) if len(explained) == 1 and len(before.estimate.dropped) <= len(after.estimate.dropped) else ()
    )


def _alike(best: Tried, tried: Sequence[Tried]) -> tuple[Move, ...]:
    """The other moves that fit about as well."""
    moves = [move for one in tried if abs(one.cost - best.cost) < MARGIN for move in one.moves]
    return tuple(move for move in moves if move[:2] != best.moves[0][:2])
