"""The search for the best explanation of a frame. It is a loop around the solver and its test for bad data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.analysis.bad_data import Suspect, chi_square_limit, threshold_in, worst_meter
from tieline.analysis.topology import Topology
from tieline.arrays import Floats
from tieline.estimates import Estimate, Fit
from tieline.estimators.diagnosis.corrections import Correction, Corrections, named
from tieline.estimators.diagnosis.history import HELD_SHARE, History
from tieline.estimators.diagnosis.hypotheses import (
    MARGIN,
    Aspect,
    Change,
    Hypothesis,
    amended_frame,
    overruled,
    with_own_readings,
)
from tieline.estimators.diagnosis.known_meters import KnownMeters
from tieline.estimators.diagnosis.nomination import rounded
from tieline.estimators.diagnosis.open_flows import open_flows
from tieline.estimators.diagnosis.screening import Screening
from tieline.estimators.diagnosis.sensitivity import Sensitivity
from tieline.estimators.diagnosis.shortlist import Shortlist
from tieline.estimators.diagnosis.trial import Misfit, Outcome, Trial, meters_alone, misfit_of, put_changes
from tieline.estimators.least_squares.gain import Staleness
from tieline.estimators.least_squares.power_deviations import Doubt
from tieline.estimators.least_squares.rejection import Rejection
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea, Count, Max, Sum
from tieline.measurements.meters import Frame
from tieline.model_errors import Action, Finding, FindingKind, distinct

_MOST_CORRECTIONS = 20  # per frame
_AS_GOOD = 4.0  # an explanation that leaves so much more of the objective is still an alternative
_LOOKS = 100  # a long run tests its sums again and again, so its threshold is that of so many times the readings
_NO_REDUNDANCY = 1e-6
_STILL_OFF = 0.01  # of what a hypothesis explains: what a second fault nearby may leave beside it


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


class _Explanation(NamedTuple):
    gain: float
    change: Change
    std: Floats

    @property
    def merit(self) -> float:
        return self.gain - self.change.hypothesis.aspect.penalty


class Examiner:
    """Estimates frames, and keeps the corrections that they call for. `new_solver` makes one for trials."""

    def __init__(self, solver: Solver, threshold: float | None, new_solver: Callable[[], Solver]) -> None:
        self._solver, self._area, self._threshold, self._new_solver = solver, solver.area, threshold, new_solver
        self.corrections, self._history = Corrections(solver.area), History()
        self.doubts: list[Doubt] = []  # of the corrections in the last estimate
        self._known = KnownMeters()
        self._frame = solver.frame
        self._doubts = Doubts(0.0, 0.0, 0, 0, 0, 0)
        self._made: list[Hypothesis] = []  # the corrections of this frame
        self._alternatives: list[Finding] = []  # to its dropped readings
        self._topology: Topology | None = None  # of the last frame
        self._calibrated: Topology | None = None  # that for which the screening is

    @cached_property
    def _trial_solver(self) -> Solver:
        return self._new_solver()

    @cached_property
    def _screening(self) -> Screening:
        return Screening(self._area)

    def restart(self) -> None:
        """Go back to the model as it is given."""
        if self.corrections.count:
            put_changes(self._solver, [])
        self.corrections, self._history = Corrections(self._area), History()
        self._known.clear()

    def step(self, frame: Frame) -> Steps[Estimate]:
        """The estimate under the corrections, with the findings."""
        self.doubts = []
        solver, self._frame, self._made, self._alternatives = self._solver, frame, [], []
        head = yield from solver.open(amended_frame(self._area, frame, self.corrections.changes))
        self._end_confirmed()
        self._known.age()
        if solver.topology is not self._topology and solver.topology.switched:
            self._known.clear()
        earlier, rejection = list(self.corrections.in_force), Rejection(solver, self._threshold, self._examine)
        estimate = yield from rejection.clean(head)
        if self._made and rejection.has_dropped and (yield from self._are_meters_simpler(estimate, earlier)):
            self.corrections.in_force, self._made = earlier, []
            yield from self._correct()
            estimate = yield from Rejection(solver, self._threshold).clean()
        if estimate.converged and (yield from self._examine_history(estimate)):
            yield from self._correct()
            estimate = yield from Rejection(solver, self._threshold).clean()
        if estimate.converged and (self.corrections.in_force or self._alternatives):
            estimate = yield from self._reported(estimate)
        return with_own_readings(estimate, frame)

    def _are_meters_simpler(self, estimate: Estimate, earlier: Sequence[Correction]) -> Steps[bool]:
        """A fault of the model explains more than one of several bad meters that are close together, but not all.

        So a frame's new corrections, with the readings that were dropped besides, are held against dropping alone.
        """
        changes = [one.change for one in earlier]
        alone = yield from meters_alone(self._trial_solver, self._solver, self._frame, changes, self._threshold)
        if alone is None or not estimate.converged:
            return alone is not None
        ours, limit = (
            (yield from misfit_of(self._solver, estimate, Hypothesis(Aspect.FLOW))),
            self._limit(self._doubts.tested),
        )
        price = sum(limit + one.aspect.penalty for one in self._made)
        return alone.cost - ours.cost + limit * (ours.degrees_of_freedom - alone.degrees_of_freedom) < price

    def _end_confirmed(self) -> None:
        if self.corrections.in_force:
            switches = self._solver.analysis.switches
            self.corrections.end_confirmed(switches.reported())
            switches.overrule(overruled(self.corrections.changes))

    def _correct(self) -> Steps[None]:
        """Open the frame again under the corrections."""
        changes = self.corrections.changes
        put_changes(self._solver, changes)
        yield from self._solver.open(amended_frame(self._area, self._frame, changes))
        self._end_confirmed()
        self._alternatives = []

    def _limit(self, tested: int) -> float:
        return (self._threshold or threshold_in(self._area, tested)) ** 2

    def _examine(self, estimate: Estimate, suspect: Suspect | None, turn: int) -> Steps[bool]:
        """Before a suspect is dropped, and once none is left. Says whether the model was corrected instead."""
        meters, scores = self._area.meters, estimate.normalized_residual
        assert scores is not None
        rows, squares = open_flows(meters, estimate.frame, estimate.closed)
        fit, tested = (
            (estimate.objective, estimate.degrees_of_freedom),
            len(scores) - np.count_nonzero(np.isnan(scores)),
        )
        own = Doubts(
            float(squares.max(initial=0)), *fit, int(tested), *self._history.held(self._frame), self._known.has(suspect)
        )
        doubts = self._doubts = yield from all_reduce(self._area.group, own)
        limit = self._limit(doubts.tested)
        bar = max(limit, doubts.open_flow, suspect.score**2 if suspect else 0)
        is_clean = bar == limit and not _fails(doubts.objective, doubts.degrees_of_freedom)
        if is_clean or not estimate.converged or len(self._made) >= _MOST_CORRECTIONS:
            return False
        if suspect and doubts.is_known and bar > doubts.open_flow:
            self._note_alternatives([], scores, suspect, turn)
            return False
        sensitivity = yield from self._sensitivity(estimate)
        shortlist = yield from self._shortlist(sensitivity, sensitivity.pull)
        misfits = np.bincount(meters.branch[rows], squares, len(estimate.closed)).astype(float)
        hypotheses = yield from shortlist.make(misfits, _least(bar, has_rival=suspect is not None), with_switching=True)
        explanations = yield from self._tried(hypotheses, estimate, limit)
        best = max([bar, *(one.gain for one in explanations)])
        splits = yield from shortlist.splits(best, is_of_model=_best(explanations, bar) is not None)
        explanations += yield from self._tried(splits, estimate, limit)
        if correction := _best(explanations, bar):
            yield from self.corrections.add(correction)
            self._made.append(correction.change.hypothesis)
            self._history.clear()
            self._known.clear()
            yield from self._correct()
        elif suspect:
            close = [one.change.hypothesis for one in explanations if one.gain > suspect.score**2 - _AS_GOOD]
            self._note_alternatives(close, scores, suspect, turn)
            if not close:
                self._known.add(suspect)
        return correction is not None

    def _note_alternatives(self, close: Sequence[Hypothesis], scores: Floats, suspect: Suspect, turn: int) -> None:
        self._alternatives += named(self._area, close, turn, Action.ALTERNATIVE)
        self._alternatives += [
            Finding(FindingKind.METER, at, turn, Action.ALTERNATIVE) for at in _as_bad(scores, suspect)
        ]

    def _sensitivity(self, estimate: Estimate) -> Steps[Sensitivity]:
        if self._solver.gain.staleness == Staleness.OUTDATED:
            yield from self._solver.assess(estimate)
        return Sensitivity(self._solver)

    def _shortlist(self, sensitivity: Sensitivity, pull: Floats) -> Steps[Shortlist]:
        if self._calibrated is not self._solver.topology:
            yield from self._screening.calibrate(sensitivity)
            self._calibrated = self._solver.topology
        return Shortlist(sensitivity, self._screening, pull)

    def _tried(self, hypotheses: Sequence[Hypothesis], estimate: Estimate, limit: float) -> Steps[list[_Explanation]]:
        if not hypotheses:
            return []
        before = yield from misfit_of(self._solver, estimate, Hypothesis(Aspect.FLOW))
        trial, found = Trial(self._trial_solver, self._solver, self._frame, self.corrections.changes), []
        for hypothesis in hypotheses:
            if (outcome := (yield from trial.run(hypothesis))) and (gain := _gain(before, outcome, limit)) > 0:
                found.append(_Explanation(gain, outcome.change, outcome.std))
        return found

    def _examine_history(self, estimate: Estimate) -> Steps[bool]:
        """Add the frame to the history, and say whether that calls for corrections."""
        solver, history, doubts = self._solver, self._history, self._doubts
        if solver.topology is not self._topology and solver.topology.switched:
            history.clear()
        self._topology = solver.topology
        history.age()
        if doubts.held > HELD_SHARE * doubts.varying:
            return False
        if not history.add(self._frame, solver.meters.weight * solver.meters.residual):
            return False
        sensitivity, root, weight = (
            (yield from self._sensitivity(estimate)),
            math.sqrt(history.frames),
            solver.meters.weight,
        )
        variance = weight * (1 - weight * solver.method.posterior.row_variances(solver.meters.jacobian))
        for count in range(_MOST_CORRECTIONS):
            if (correction := (yield from self._steady_error(sensitivity, history.pull / root, variance))) is None:
                return count > 0
            hypothesis, value = correction.change
            history.pull -= root * (
                yield from sensitivity.left_of(weight * sensitivity.columns(hypothesis)[0] * value[0])
            )
            yield from self.corrections.add(
                correction._replace(change=Change(hypothesis, value / root), std=correction.std / root)
            )
        return True

    def _steady_error(self, sensitivity: Sensitivity, pull: Floats, variance: Floats) -> Steps[Correction | None]:
        """The best explanation of a sum of residuals that is scaled to the variance of one frame's."""
        solver, limit = self._solver, self._limit(_LOOKS * self._doubts.tested)
        is_testable = (variance > _NO_REDUNDANCY * solver.meters.weight) & (solver.meters.std > 0)
        scores = solver.ports.by_meter(np.abs(pull) / np.sqrt(np.where(is_testable, variance, np.nan)))
        suspect = yield from worst_meter(self._area, scores)
        bar, explanations = max(limit, suspect.score**2), []
        shortlist, nothing = (yield from self._shortlist(sensitivity, pull)), np.zeros(len(sensitivity.ends))
        for hypothesis in (
            yield from shortlist.make(nothing, _least(bar, has_rival=bar > limit), with_switching=False)
        ):
            fitted = (yield from sensitivity.measure([hypothesis], pull)).of(0, 1)
            if hypothesis.aspect.is_credible(fitted.value / math.sqrt(self._history.frames)):
                explanations.append(_Explanation(fitted.gain, Change(hypothesis, fitted.value), fitted.std))
        if (correction := _best(explanations, bar)) or suspect.score**2 <= limit:
            return correction
        bias = (
            Hypothesis(Aspect.BIAS)
            if suspect.meter is None
            else Hypothesis(Aspect.BIAS, (), (suspect.meter,), leads=True)
        )
        fitted = (yield from sensitivity.measure([bias], pull)).of(0, 1)
        others = [one.change.hypothesis for one in explanations if one.gain > bar - _AS_GOOD]
        others += [Hypothesis(Aspect.BIAS, (), (meter,)) for meter in _as_bad(scores, suspect)]
        return Correction(Change(bias, fitted.value), fitted.std, suspect.score, tuple(others))

    def _reported(self, estimate: Estimate) -> Steps[Estimate]:
        """With the findings, the corrected branches' flows, and deviations that include the corrections'."""
        solver, in_force = self._solver, self.corrections.in_force
        std = estimate.state_std
        if std is not None and (uncertain := [one for one in in_force if len(one.std)]):
            sensitivity = yield from self._sensitivity(estimate)
            moves = (
                yield from sensitivity.measure([one.change.hypothesis for one in uncertain], sensitivity.pull)
            ).moves
            stds = np.concatenate([one.std for one in uncertain])
            direct = np.concatenate([sensitivity.flows(one.change.hypothesis) for one in uncertain])
            self.doubts = [Doubt(-size * move, size * own) for size, move, own in zip(stds, moves, direct, strict=True)]
            spread = np.tensordot(stds**2, np.square(moves), 1)
            std = np.sqrt(std**2 + spread * (std > 0))
        branches, fit = solver.ports.grid.branches, estimate.group_fit
        fitted_here = [
            sum(one.aspect.parameters for one in self._made if one.leads or of_all) for of_all in (False, True)
        ]
        return replace(
            estimate,
            state_std=std,
            flows=None if branches is self._area.grid.branches else branches.flows(estimate.voltage, estimate.closed),
            degrees_of_freedom=estimate.degrees_of_freedom - fitted_here[0],
            group_fit=fit and Fit(fit.objective, fit.degrees_of_freedom - fitted_here[1]),
            findings=distinct([*self.corrections.findings(Action.CORRECTED), *self._alternatives]),
        )


def _least(bar: float, *, has_rival: bool) -> float:
    """What a hypothesis must explain to win, or to be an alternative to the meter that wins."""
    return bar - _AS_GOOD if has_rival else bar + MARGIN


def _fails(objective: float, freedom: int) -> bool:
    """The chi-square test. Most frames pass it by a wide margin, which spares them its exact limit."""
    return objective > freedom + 2 * math.sqrt(2 * max(freedom, 0)) and objective > chi_square_limit(freedom)


def _as_bad(scores: Floats, suspect: Suspect) -> list[int]:
    """The other meters that only the suspect checks, and so have its score."""
    return [
        at
        for at in np.flatnonzero(np.abs(scores - suspect.score) < 1e-4 * suspect.score).tolist()
        if at != suspect.meter
    ]


def _gain(before: Misfit, outcome: Outcome, limit: float) -> float:
    """How much of the objective a hypothesis explains. It gets nothing if two readings beside it still do not fit."""
    after = outcome.misfit
    # Readings that it leaves without a use are as good as dropped.
    gain = before.cost - after.cost - limit * max(before.degrees_of_freedom - after.degrees_of_freedom, 0)
    expected = after.near_readings + 5 * math.sqrt(2 * after.near_readings) + limit
    return gain if after.near_cost - after.near_worst < max(expected, _STILL_OFF * gain) else 0.0


def _best(explanations: Sequence[_Explanation], bar: float) -> Correction | None:
    """The first that none beats, if it does better than `bar`."""
    best = max(explanations, key=lambda one: int(rounded(one.merit)), default=None)
    if best is None or best.merit <= bar:
        return None
    close = [one.change.hypothesis for one in explanations if one is not best and one.merit > best.merit - MARGIN]
    return Correction(best.change, best.std, math.sqrt(best.gain), tuple(close))
