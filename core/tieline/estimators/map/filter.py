"""The filter's cycle: predict locally, update together."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tieline.analysis.bad_data import chi_square_limit, is_misfit
from tieline.analysis.phase_drift import AngleSums, by_bus
from tieline.area import Area
from tieline.arrays import Array, Bools
from tieline.errors import InputError
from tieline.estimates import Estimate, Fit
from tieline.estimators.base import OUTDATED, AreaEstimator, missed_frames
from tieline.estimators.consistency import JUMPED, Audit, Remembers, is_audited, is_unlikely
from tieline.estimators.diagnosis.examined import examined_filter
from tieline.estimators.least_squares.gain import Staleness
from tieline.estimators.least_squares.iteration import HeadStart
from tieline.estimators.least_squares.method import Method
from tieline.estimators.least_squares.rejection import Rejection
from tieline.estimators.least_squares.settings import Reference
from tieline.estimators.least_squares.solver import Memory, Solver
from tieline.estimators.map.audit import FrameAlone
from tieline.estimators.map.flood_method import Flooding, check_floodable
from tieline.estimators.map.prediction import Prediction
from tieline.estimators.map.settings import ExchangeRule, MapSettings, PriorBlocks
from tieline.exchange.collectives import all_reduce, all_reduce_with
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea, Count, Sum
from tieline.measurements.averaging import Averager, Pacer
from tieline.measurements.meters import CLEAR, Frame

LARGEST_DENSE_AREA, _SLOW_DENSE_AREA = 2000, 500
# Process noise (pu and radians, squared) that lets the state go wherever the readings say.
_FREE = 0.1**2


@declared
class PriorTest(NamedTuple):
    """After an interruption: how the readings fit what the filters remember."""

    objective: Sum
    degrees_of_freedom: Count
    remembers: AnyArea
    is_off: AnyArea


@declared
class InnovationTest(NamedTuple):
    """The chi-square statistic of the innovations."""

    objective: Sum
    degrees_of_freedom: Count


class MapFilter(AreaEstimator[MapSettings]):
    """The MAP estimate from each frame and a prior that is block diagonal by area or by bus."""

    settings_type = MapSettings

    def __init__(self, area: Area, settings: MapSettings) -> None:
        super().__init__(area, settings)
        self._prediction = Prediction(area.zones[: area.own], settings)
        zones = self._prediction.zones
        method = partial(Flooding, area=area, cliques=zones) if settings.exchange == ExchangeRule.FLOOD else Method
        self._solver = Solver(area, settings, method=method, cliques=zones)
        self._interrupted: float | None = None  # the period of steps, until the next one has tested the prior
        self._alone = FrameAlone(self._solver, is_by_bus=True)
        self._checks = area.group.can(Capability.SELF_CHECK)
        self._audit = Audit()
        self._updates = 0  # the same in all areas, which are built together
        self._hints = _size_hints(area, settings.prior)

    @classmethod
    def create(cls, area: Area, settings: MapSettings) -> AreaEstimator[Any]:
        return examined_filter(cls, area, settings)

    @classmethod
    def check(cls, area: Area, settings: MapSettings) -> None:
        check_dense_size(area, settings.prior)
        if settings.exchange != ExchangeRule.FLOOD and (settings.max_rounds is not None or settings.trace):
            raise InputError("max_rounds and trace belong to Algorithm 1. Add --set exchange=flood.")

    @classmethod
    def prepare(cls, area: Area, settings: MapSettings) -> Steps[Area]:
        if settings.exchange == ExchangeRule.FLOOD:
            check_floodable(area)
        return super().prepare(area, settings)

    def pacer(self) -> Pacer:
        period = self.settings.scada_period
        return Pacer() if period is None else Averager(self.area.meters, period)

    def step(self, frame: Frame) -> Steps[Estimate]:
        solver, prediction, group = self._solver, self._prediction, self.area.group
        missed = missed_frames(frame, prediction.time, self._interrupted) if self._interrupted else 0
        prediction.wait(frame.seconds, missed)
        changes = solver.notice(frame, Memory(self._padded(prediction.known), self._padded(prediction.synchronized)))
        # The changes ride on the sweep that a routine frame begins with.
        drift, head = None, None
        if not solver.is_warm:
            changes = yield from all_reduce(group, changes)
        elif own := self._own_drift():
            drift, changes = yield from all_reduce_with(group, own, changes)
        else:
            self._set_prior()
            head = yield from solver.head_start(changes)
            changes = head.solution.piggyback
        yield from solver.follow(changes)
        if changes.topology and solver.topology.switched:
            # The past says nothing about a state that has jumped, as it does when a branch switches.
            return (yield from self._start_again())
        return (yield from (self._update(drift, head) if changes.are_routine else self._update()))

    def _start_again(self) -> Steps[Estimate]:
        self._prediction.forget()
        yield from self._solver.open(self._solver.frame, Memory())
        return (yield from self._update())

    def _update(self, drift: AngleSums | None = None, head: HeadStart | None = None) -> Steps[Estimate]:
        """The open frame's estimate, and the prediction from it. The arguments are sweeps that are made already."""
        solver, prediction, own = self._solver, self._prediction, self.area.own
        if drift is None and (share := self._own_drift()):
            drift = yield from all_reduce(self.area.group, share)
        if drift is not None:
            self._follow_drift(drift)
        if head is None:
            self._set_prior()
        estimate = yield from solver.assess((yield from solver.solve(head)))
        if self._interrupted and (yield from self._is_outdated(estimate)):
            solver.start_from(None)
            estimate = yield from self._start_again()
            return estimate.amended(warnings=(*estimate.warnings, OUTDATED))
        estimate, jumped = yield from (self._screened(estimate) if self.settings.bad_data else self._followed(estimate))
        if estimate.state_std is None:
            prediction.forget()
            return estimate
        synchronized = solver.topology.islands.synchronized[:own]
        prediction.advance(
            estimate.state[:own], estimate.state_std[:own], synchronized, solver.method.posterior, jumped=jumped
        )
        estimate = solver.method.traced(estimate) if isinstance(solver.method, Flooding) else estimate
        self._updates += 1
        if self._checks and is_audited(self._updates):
            loose = prediction.loose_prior(solver.topology.seen[:own], solver.topology.fixed[:own], _FREE)
            yield from self._alone.compare(estimate, self._audit, loose)
        return estimate.amended(warnings=estimate.warnings + self._audit.warnings() + self._hints)

    def _followed(self, estimate: Estimate) -> Steps[tuple[Estimate, bool]]:
        """The estimate, and whether the state jumped: the readings fit without the prior, and not with it."""
        solver = self._solver
        if not self._checks or (estimate.converged and not (estimate.group_fit and is_unlikely(estimate.group_fit))):
            return estimate, False
        if not (yield from all_reduce(self.area.group, Remembers(bool(self._prediction.known.any())))).any:
            return estimate, False
        self._set_prior(_FREE)
        free = yield from solver.solve()
        # So loose a prior adds rows and no cost, so each of them is taken off again.
        own = InnovationTest(free.objective, solver.problem.freedom)
        if free.converged and not is_unlikely(Fit(*(yield from all_reduce(self.area.group, own)))):
            return (yield from solver.assess(free.amended(warnings=(*free.warnings, JUMPED)))), True
        self._set_prior()
        solver.gain.age(Staleness.OUTDATED)
        return (yield from solver.assess((yield from solver.solve()))), False

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        return (yield from self._solver.label_critical(estimate)) if estimate.converged else estimate

    def with_power_deviations(self, estimate: Estimate) -> Estimate:
        return self._solver.with_power_deviations(estimate)

    def restart(self) -> None:
        self._prediction.forget()
        self._solver.restart()
        self._audit = Audit()

    def snapshot(self) -> Mapping[str, Array]:
        return self._prediction.snapshot() | self._audit.snapshot() | self._solver.analysis.switches.snapshot()

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._prediction.restore(snapshot)
        self._audit.restore(snapshot)
        self._solver.analysis.switches.resume(snapshot)

    def interrupt(self, period: float) -> None:
        self._interrupted = max(period, self.settings.scada_period or 0)

    def _is_outdated(self, estimate: Estimate) -> Steps[bool]:
        """Whether there is a prior, and the readings clearly do not fit it."""
        self._interrupted = None
        scores = estimate.normalized_residual
        is_off = not estimate.converged or (scores is not None and np.any(scores[estimate.frame.stds > 0] > CLEAR))
        fit = (estimate.objective, estimate.degrees_of_freedom) if estimate.converged else (0.0, 0)
        own = PriorTest(*fit, bool(self._prediction.known.any()), bool(is_off))
        test = yield from all_reduce(self.area.group, own)
        return test.remembers and (test.is_off or is_misfit(test.objective, test.degrees_of_freedom))

    def _screened(self, estimate: Estimate) -> Steps[tuple[Estimate, bool]]:
        """The estimate after the test for bad data, and whether the state jumped.

        Large innovations have two causes. A bad meter disagrees with the other meters too, which shows when the
        prior is set aside. After a sudden change the meters agree with each other, and only the prior is wrong.
        """
        solver = self._solver
        rejection = Rejection(solver, self.settings.threshold)
        if (yield from self._is_plausible(rejection, estimate)):
            return estimate, False
        self._set_prior(_FREE)
        followed = yield from rejection.clean()
        remembers = (yield from all_reduce(self.area.group, Remembers(bool(self._prediction.known.any())))).any
        if not followed.converged or not remembers:
            return (followed if followed.converged else replace(followed, state_std=None)), False
        self._set_prior()
        estimate = yield from solver.assess((yield from solver.solve()))
        if (yield from self._is_plausible(rejection, estimate)):
            return rejection.marked(estimate), False
        # An error that only the prior can show is still confined to one meter.
        if estimate.converged and (suspect := (yield from rejection.suspect(estimate))):
            rejection.drop(suspect)
            estimate = yield from solver.assess((yield from solver.solve()))
            if (yield from self._is_plausible(rejection, estimate)):
                return rejection.marked(estimate), False
            rejection.undo()
        self._set_prior(_FREE)
        estimate = rejection.marked((yield from solver.assess((yield from solver.solve()))))
        return replace(estimate, warnings=(*estimate.warnings, JUMPED)), True

    def _is_plausible(self, rejection: Rejection, estimate: Estimate) -> Steps[bool]:
        """The innovation tests. With the prior in it, the objective is the innovations' chi-square statistic."""
        if not estimate.converged:
            return False
        test = yield from all_reduce(self.area.group, InnovationTest(estimate.objective, estimate.degrees_of_freedom))
        fits = test.objective < chi_square_limit(test.degrees_of_freedom, 1e-4)
        return fits and not (yield from rejection.suspect(estimate))

    def _set_prior(self, extra_variance: float = 0.0) -> None:
        topology, own = self._solver.topology, self.area.own
        prior = self._prediction.prior(topology.seen[:own], topology.fixed[:own], extra_variance)
        self._solver.add_terms(prior, similar=not extra_variance)

    def _own_drift(self) -> AngleSums | None:
        """This area's share of how the angle readings have turned against the prediction, if that is followed."""
        solver = self._solver
        if not solver.topology.islands.drifting_count or self.settings.reference == Reference.FIXED:
            return None
        angles = np.full(len(self.area.grid.buses), np.nan)
        angles[: self.area.own] = self._prediction.mean[:, 1]
        return solver.angle_meters.sums(solver.topology.islands, solver.frame, angles)

    def _follow_drift(self, drift: AngleSums) -> None:
        """Turn the prediction when all angle readings have turned together, which is no change of state."""
        follows = drift.are_clear(self.settings.process_std) | self.settings.follow_rotation
        self._prediction.turn(
            by_bus(self._solver.topology.islands, np.where(follows, drift.angles(), 0.0))[: self.area.own]
        )

    def _padded(self, own: Bools) -> Bools:
        return np.concatenate([own, np.zeros(len(self.area.grid.buses) - len(own), bool)])


def _size_hints(area: Area, prior: PriorBlocks) -> tuple[str, ...]:
    size = np.bincount(area.zones[: area.own]).max()
    if prior != PriorBlocks.AREA or size <= _SLOW_DENSE_AREA:
        return ()
    return (
        f"With prior=area, an area of {size} buses keeps a dense covariance, which is slow and takes much memory. "
        "Use --algorithm track, or --set prior=bus, or more areas.",
    )


def check_dense_size(area: Area, prior: PriorBlocks) -> None:
    """Refuse a dense prior that would take gigabytes and minutes."""
    if prior == PriorBlocks.AREA and (size := np.bincount(area.zones[: area.own]).max()) > LARGEST_DENSE_AREA:
        raise InputError(
            f"Area {area.name} has {size} buses, and prior=area keeps a dense covariance for at most "
            f"{LARGEST_DENSE_AREA}. Add --set prior=bus, or use more areas."
        )
