"""The search for a fault of the model that explains a frame better than its worst reading does."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tieline.analysis.bad_data import chi_square_limit
from tieline.arrays import Bools, Floats
from tieline.estimates import Estimate
from tieline.estimators.diagnosis.corrected_model import CorrectedModel
from tieline.estimators.diagnosis.corrections import MOST_PER_FRAME, named
from tieline.estimators.diagnosis.explanations import Explanation, as_bad_as, as_good_as, least_gain, winner
from tieline.estimators.diagnosis.hypotheses import Aspect, Hypothesis, buses_of
from tieline.estimators.diagnosis.known_meters import KnownMeters
from tieline.estimators.diagnosis.open_flows import open_flows
from tieline.estimators.diagnosis.probing import Probing
from tieline.estimators.diagnosis.rivals import MANY_ERRORS, Crowd
from tieline.estimators.diagnosis.sensitivity import Sensitivity
from tieline.estimators.diagnosis.shortlist import Shortlist
from tieline.estimators.diagnosis.trial import Misfit, Outcome, Trial, misfit_of
from tieline.estimators.least_squares.rejection import Situation
from tieline.estimators.least_squares.residual_test import ResidualTest
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea, Count, Max, Sum
from tieline.model_errors import Action, Finding, FindingKind

_STILL_OFF = 0.01  # of what a hypothesis explains: what a second fault nearby may leave beside it
_PER_PLACE, _MOST_PLACES = 2, 24  # readings that one fault may be behind, and places that one search looks at


@declared
class Doubts(NamedTuple):
    """What speaks against a frame besides its residuals, and how many of its readings are new."""

    open_flow: Max
    objective: Sum
    degrees_of_freedom: Count
    tested: Count
    held: Count
    varying: Count
    is_known: AnyArea = False


_NO_TOTALS = Doubts(0.0, 0.0, 0, 0, 0, 0)


class Search:
    """The examination that goes with the test for bad data. `trial_solver` gives the solver for trials."""

    def __init__(
        self, model: CorrectedModel, test: ResidualTest, probing: Probing, trial_solver: Callable[[], Solver]
    ) -> None:
        self._model = model
        self._test = test
        self._probing = probing
        self._trial_solver = trial_solver
        self._area = test.solver.area
        self._known = KnownMeters()
        self._held = 0, 0
        self.totals = _NO_TOTALS  # the latest
        self._made: list[tuple[int, Hypothesis]] = []  # the corrections of this frame, with their cases
        self.alternatives: list[Finding] = []  # to its dropped readings

    @property
    def limit(self) -> float:
        """The square of the threshold."""
        return self._test.limit(self.totals.tested) ** 2

    @property
    def made(self) -> list[Hypothesis]:
        """What was corrected in this frame. A value that was corrected twice is still one fault."""
        return list(dict(self._made).values()) if self._made else []

    def begin(self, held: tuple[int, int]) -> None:
        """A frame is open. So many of its readings are `held`, of how many that vary, which the totals add up."""
        self._held, self._made, self.alternatives = held, [], []
        self._known.age()
        self._probing.next_frame()

    def forget_verdicts(self) -> None:
        """The model is no longer the one under which meters were examined."""
        self._known.clear()

    def discard(self, *, corrections: bool) -> None:
        """The frame is estimated anew without a search, and perhaps without this frame's `corrections`."""
        self.alternatives = []
        if corrections:
            self._made = []

    def corrects(self, situation: Situation) -> Steps[bool]:
        """See `Examination`."""
        bar = yield from self._bar(situation)
        if bar is None:
            self._blame(situation, [])
            return False
        sensitivity = yield from self._probing.sensitivity(situation.estimate)
        shortlist, hypotheses = yield from self._shortlist(situation, sensitivity, sensitivity.pull, bar)
        explanations = yield from self._tried(hypotheses, situation.estimate, sensitivity)
        best = max([bar, *(one.gain for one in explanations)])
        splits = yield from shortlist.splits(best, is_of_model=winner(explanations, bar) is not None)
        explanations += yield from self._tried(splits, situation.estimate, sensitivity)
        if not (correction := winner(explanations, bar)):
            self._blame(situation, explanations, was_examined=True)
            return False
        [case] = yield from self._model.correct([correction])
        self._made.append((case, correction.change.hypothesis))
        self.alternatives = []
        self._known.clear()
        return True

    def clears(self, situation: Situation, pull: Floats) -> Steps[bool]:
        """See `Examination`."""
        bar = yield from self._bar(situation)
        if bar is not None:
            sensitivity = yield from self._probing.sensitivity(situation.estimate)
            shortlist, hypotheses = yield from self._shortlist(situation, sensitivity, pull, bar)
            if hypotheses or (yield from shortlist.splits(bar, is_of_model=False)):
                return False
        self._blame(situation, [], was_examined=bar is not None)
        return True

    def prepare(self, estimate: Estimate) -> Steps[None]:
        """See `Examination`."""
        yield from self._probing.screening((yield from self._probing.sensitivity(estimate)))

    def suspected_buses(self, situation: Situation, readings: int) -> Steps[Bools]:
        """See `Examination`."""
        if (places := math.ceil(readings / _PER_PLACE)) > _MOST_PLACES:
            return np.ones(len(self._area.grid.buses), bool)
        yield from self._bar(situation)
        bar = max(self.limit, self.totals.open_flow)
        sensitivity = yield from self._probing.sensitivity(situation.estimate)
        shortlist, hypotheses = yield from self._shortlist(situation, sensitivity, sensitivity.pull, bar, places)
        return buses_of(self._area, [*hypotheses, *(yield from shortlist.splits(bar, is_of_model=False))])

    def _bar(self, situation: Situation) -> Steps[float | None]:
        """What a fault of the model must beat, or None if there is no reason to look for one."""
        estimate, scores, suspect, *_ = situation
        _, squares = open_flows(self._area.meters, estimate.frame, estimate.closed)
        own = Doubts(
            float(squares.max()) if len(squares) else 0.0,
            estimate.objective,
            estimate.degrees_of_freedom,
            int(np.count_nonzero(scores == scores)),
            *self._held,
            self._known.has(suspect),
        )
        totals = self.totals = yield from all_reduce(self._area.group, own)
        limit = self.limit
        bar = max(limit, totals.open_flow, suspect.score**2 if suspect else 0)
        is_clean = bar == limit and not _fails(totals.objective, totals.degrees_of_freedom)
        is_known = totals.is_known and bar > totals.open_flow
        return None if is_clean or is_known or len(self._made) >= MOST_PER_FRAME else bar

    def _shortlist(
        self, situation: Situation, sensitivity: Sensitivity, pull: Floats, bar: float, places: int | None = None
    ) -> Steps[tuple[Shortlist, list[Hypothesis]]]:
        """With its hypotheses, splits aside. It is for the worst reading, or for so many `places` with bad ones."""
        estimate, scores, suspect, _, errors = situation
        rows, squares = open_flows(self._area.meters, estimate.frame, estimate.closed)
        misfits = np.bincount(self._area.meters.branch[rows], squares, len(estimate.closed)).astype(float)
        crowd = None
        if errors >= MANY_ERRORS:
            has_suspects = suspect is not None or places is not None
            crowd = Crowd(scores, self.limit, errors, has_suspects, self.totals.open_flow > self.limit)
        shortlist = Shortlist(sensitivity, (yield from self._probing.screening(sensitivity)), pull, crowd, places or 1)
        least = least_gain(bar, has_rival=suspect is not None)
        return shortlist, (yield from shortlist.make(misfits, least, with_switching=True))

    def _tried(
        self, hypotheses: Sequence[Hypothesis], estimate: Estimate, sensitivity: Sensitivity
    ) -> Steps[list[Explanation]]:
        if not hypotheses:
            return []
        before = yield from misfit_of(sensitivity.solver, estimate, Hypothesis(Aspect.FLOW))
        trial, found = Trial(self._trial_solver(), sensitivity, self._model.frame, self._model.corrections.changes), []
        for hypothesis in hypotheses:
            if (outcome := (yield from trial.run(hypothesis))) and (gain := _gain(before, outcome, self.limit)) > 0:
                found.append(Explanation(gain, outcome.change, outcome.std))
        return found

    def _blame(self, situation: Situation, explanations: Sequence[Explanation], *, was_examined: bool = False) -> None:
        """The suspect is about to be dropped, so note what would explain the readings as well."""
        suspect, turn = situation.suspect, situation.turn
        if suspect is None:
            return
        close = as_good_as(suspect, explanations)
        # A run of drops may have been cut short, so that its turns come again.
        self.alternatives = [one for one in self.alternatives if one.case < turn]
        self.alternatives += named(self._area, close, turn, Action.ALTERNATIVE)
        self.alternatives += [
            Finding(FindingKind.METER, at, turn, Action.ALTERNATIVE) for at in as_bad_as(suspect, situation.scores)
        ]
        if was_examined and not close:
            self._known.add(suspect)


def _fails(objective: float, freedom: int) -> bool:
    """The chi-square test. Most frames pass it by a wide margin, which spares them its exact limit."""
    return objective > freedom + 2 * math.sqrt(2 * max(freedom, 0)) and objective > chi_square_limit(freedom)


def _gain(before: Misfit, outcome: Outcome, limit: float) -> float:
    """How much of the objective a hypothesis explains. It gets nothing if two readings beside it still do not fit."""
    after = outcome.misfit
    # Readings that it leaves without a use are as good as dropped.
    gain = before.cost - after.cost - limit * max(before.degrees_of_freedom - after.degrees_of_freedom, 0)
    expected = after.near_readings + 5 * math.sqrt(2 * after.near_readings) + limit
    return gain if after.near_cost - after.near_worst < max(expected, _STILL_OFF * gain) else 0.0
