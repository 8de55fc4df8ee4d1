"""A frame's way through the diagnosis: the search beside the test for bad data, and then the test over time."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from tieline.analysis.topology import Topology
from tieline.estimates import Estimate
from tieline.estimators.diagnosis.corrected_model import CorrectedModel
from tieline.estimators.diagnosis.corrections import Correction, Corrections
from tieline.estimators.diagnosis.history import HELD_SHARE, History
from tieline.estimators.diagnosis.hypotheses import Aspect, Change, Hypothesis, with_own_readings
from tieline.estimators.diagnosis.probing import Probing
from tieline.estimators.diagnosis.reporting import doubts_of, reported
from tieline.estimators.diagnosis.rivals import meter_price
from tieline.estimators.diagnosis.search import Search
from tieline.estimators.diagnosis.steady_errors import LOOKS, SteadyErrors
from tieline.estimators.diagnosis.trial import meters_alone, misfit_of
from tieline.estimators.least_squares.power_deviations import Doubt
from tieline.estimators.least_squares.rejection import Rejection
from tieline.estimators.least_squares.residual_test import ResidualTest
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps
from tieline.measurements.meters import Frame
from tieline.model_errors import Action


class Examiner:
    """Estimates frames, and keeps the corrections that they call for. `new_solver` makes one for trials."""

    def __init__(self, solver: Solver, threshold: float | None, new_solver: Callable[[], Solver]) -> None:
        self._solver = solver
        self._trial_solver = cache(new_solver)
        self._test = ResidualTest(solver, threshold)
        self._model = CorrectedModel(solver)
        self._probing = Probing(solver)
        self._search = Search(self._model, self._test, self._probing, self._trial_solver)
        self._history = History()
        self._topology: Topology | None = None  # of the last frame
        self.doubts: list[Doubt] = []  # of the corrections in the last estimate

    @property
    def corrections(self) -> Corrections:
        """Those of the model."""
        return self._model.corrections

    def restart(self) -> None:
        """Go back to the model as it is given."""
        self._model.restart()
        self._search.forget_verdicts()
        self._history = History()

    def step(self, frame: Frame) -> Steps[Estimate]:
        """The estimate under the corrections, with the findings."""
        search, self.doubts = self._search, []
        head = yield from self._model.open(frame)
        self._notice_switching()
        search.begin(self._history.held(frame))
        earlier, rejection = tuple(self.corrections.in_force), Rejection(self._solver, self._test.threshold, search)
        estimate = yield from rejection.clean(head)
        if search.made:
            self._history.clear()
        if search.made and rejection.has_dropped:
            if estimate.converged and (fitted := self.corrections.fitted_since(earlier)):
                yield from self._fit_again(estimate, fitted)
                estimate = yield from rejection.resumed()
            if (yield from self._are_meters_simpler(estimate, rejection, earlier)):
                search.discard(corrections=True)
                yield from self._model.put_in_force(earlier)
                estimate = yield from rejection.repeated_on(self._solver)
        if estimate.converged and self._is_test_due():
            estimate = yield from self._tested_over_time(estimate, rejection)
        if estimate.converged and (self.corrections.in_force or search.alternatives):
            estimate = yield from self._reported(estimate)
        self._topology = self._solver.topology
        return with_own_readings(estimate, frame)

    def _notice_switching(self) -> None:
        """What earlier frames have shown does not outlast one."""
        topology = self._solver.topology
        if topology is not self._topology and topology.switched:
            self._search.forget_verdicts()
            self._history.clear()

    def _fit_again(self, estimate: Estimate, corrections: Sequence[Correction]) -> Steps[None]:
        """Readings that were dropped after these were fitted have had a part in their values. One step undoes that."""
        sensitivity = yield from self._probing.sensitivity(estimate)
        measured = yield from sensitivity.measure([one.change.hypothesis for one in corrections], sensitivity.pull)
        steps, first, refitted = measured.of(0, len(measured.pull)).value, 0, {}
        for one in corrections:
            (hypothesis, value), count = one.change, len(one.std)
            if np.isfinite(std := measured.of(first, count).std).all():
                refitted[one.case] = one._replace(change=Change(hypothesis, value + steps[first:][:count]), std=std)
            first += count
        yield from self._model.put_in_force([refitted.get(one.case, one) for one in self.corrections.in_force])

    def _are_meters_simpler(
        self, estimate: Estimate, rejection: Rejection, earlier: Sequence[Correction]
    ) -> Steps[bool]:
        """A fault of the model explains more than one of several bad meters that are close together, but not all.

        So a frame's new corrections, with the readings that were dropped besides, are held against dropping alone.
        """
        changes = [one.change for one in earlier]
        alone = yield from meters_alone(self._trial_solver(), self._solver, self._model.frame, changes, rejection)
        if alone is None or not estimate.converged:
            return alone is not None
        ours, limit = (yield from misfit_of(self._solver, estimate, Hypothesis(Aspect.FLOW))), self._search.limit
        of_meters = meter_price(limit, rejection.errors) * (ours.degrees_of_freedom - alone.degrees_of_freedom)
        return alone.cost + of_meters < ours.cost + sum(limit + one.aspect.penalty for one in self._search.made)

    def _is_test_due(self) -> bool:
        """Add the frame to the history if its readings are new, and say whether the sums are to be tested."""
        meters, totals = self._solver.meters, self._search.totals
        self._history.age()
        is_new = totals.held <= HELD_SHARE * totals.varying
        return is_new and self._history.add(self._model.frame, meters.weight, meters.residual)

    def _tested_over_time(self, estimate: Estimate, rejection: Rejection) -> Steps[Estimate]:
        """The estimate, made anew if the history calls for corrections."""
        sensitivity = yield from self._probing.sensitivity(estimate)
        screening = yield from self._probing.screening(sensitivity)
        limit = self._test.limit(LOOKS * self._search.totals.tested) ** 2
        if not (corrections := (yield from SteadyErrors(self._history, sensitivity, screening, limit).corrections())):
            return estimate
        self._search.discard(corrections=False)
        yield from self._model.correct(corrections)
        return (yield from rejection.repeated_on(self._solver))

    def _reported(self, estimate: Estimate) -> Steps[Estimate]:
        if estimate.state_std is not None and (fitted := self.corrections.fitted_since([])):
            self.doubts = yield from doubts_of((yield from self._probing.sensitivity(estimate)), fitted)
        findings = [*self.corrections.findings(Action.CORRECTED), *self._search.alternatives]
        return reported(self._solver, estimate, findings, self.doubts, self._search.made)
