"""The filter's cycle: predict locally, update together."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tieline.analysis.bad_data import chi_square_limit, is_misfit
from tieline.area import Area
from tieline.arrays import Array, Bools
from tieline.errors import InputError
from tieline.estimates import Estimate
from tieline.estimators.base import OUTDATED, AreaEstimator, missed_frames
from tieline.estimators.least_squares.rejection import Rejection
from tieline.estimators.least_squares.rotation import Turn, by_bus
from tieline.estimators.least_squares.settings import Reference
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.map.flood_solver import FloodSolver, check_floodable
from tieline.estimators.map.prediction import Prediction
from tieline.estimators.map.settings import ExchangeRule, MapSettings, PriorBlocks
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import agree
from tieline.grid.model import Grid
from tieline.measurements.averaging import averaged
from tieline.measurements.meters import CLEAR, Frame

LARGEST_DENSE_AREA = 2000
# Process noise (pu and radians, squared) that lets the state go wherever the readings say.
_FREE = 0.1**2


class MapFilter(AreaEstimator[MapSettings]):
    """The MAP estimate from each frame and a prior that is block diagonal by area or by bus."""

    settings_type = MapSettings

    def __init__(self, area: Area, settings: MapSettings) -> None:
        super().__init__(area, settings)
        self._prediction = Prediction(area.zones[: area.own], settings)
        flooding = settings.exchange == ExchangeRule.FLOOD
        self._solver = (FloodSolver if flooding else Solver)(area, settings, self._prediction.zones)
        self._interrupted: float | None = None  # the period of steps, until the next one has tested the prior

    @classmethod
    def prepare(cls, grid: Grid, areas: Sequence[Area], settings: MapSettings) -> Sequence[Area]:  # noqa: ARG003
        check_dense_size(areas, settings.prior)
        if settings.exchange == ExchangeRule.FLOOD:
            check_floodable(areas)
        elif settings.max_rounds is not None or settings.trace:
            raise InputError("max_rounds and trace belong to Algorithm 1. Add --set exchange=flood.")
        return areas

    def pace(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        period = self.settings.scada_period
        return iter(frames) if period is None else averaged(frames, self.area.meters, period)

    def step(self, frame: Frame) -> Steps[Estimate]:
        prediction = self._prediction
        if self._interrupted:
            prediction.wait(missed_frames(frame, prediction.time, self._interrupted))
        prediction.time = frame.seconds
        remembered = self._padded(prediction.known), self._padded(prediction.synchronized)
        return self._solver.opened(frame, self._cycle, *remembered)

    def _cycle(self, jumps: bool) -> Steps[Estimate]:
        solver, prediction, own, frame = self._solver, self._prediction, self.area.own, self._solver.frame
        if jumps:
            # The past says nothing about a state that has jumped, as it does when a branch switches.
            prediction.forget()
            yield from solver.open(frame)
        yield from self._follow_rotation(frame)
        self._set_prior()
        estimate = yield from solver.assess((yield from solver.solve()))
        if self._interrupted and (yield from self._is_outdated(estimate)):
            solver.state = None
            estimate = yield from self._cycle(jumps=True)
            return estimate.amended(warnings=(*estimate.warnings, OUTDATED))
        estimate, jumped = yield from self._screened(estimate)
        if estimate.state_std is None:
            prediction.forget()
            return estimate
        synchronized = solver.view.islands.synchronized[:own]
        prediction.advance(
            estimate.state[:own], estimate.state_std[:own], synchronized, solver.posterior, jumped=jumped
        )
        return estimate

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        return (yield from self._solver.label_critical(estimate)) if estimate.converged else estimate

    def restart(self) -> None:
        self._prediction.forget()
        self._solver.restart()

    def snapshot(self) -> Mapping[str, Array]:
        return self._prediction.snapshot() | self._solver.survey.switches.snapshot()

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._prediction.restore(snapshot)
        self._solver.survey.switches.resume(snapshot)

    def interrupt(self, period: float) -> None:
        self._interrupted = max(period, self.settings.scada_period or 0)

    def _is_outdated(self, estimate: Estimate) -> Steps[bool]:
        """Whether there is a prior, and the readings clearly do not fit it."""
        self._interrupted, scores = None, estimate.normalized_residual
        is_off = not estimate.converged or (scores is not None and np.any(scores[estimate.frame.stds > 0] > CLEAR))
        shares = [estimate.objective, estimate.degrees_of_freedom] if estimate.converged else [0, 0]
        flags = np.array([self._prediction.known.any(), is_off])
        sums, (remembers, is_off) = yield from agree(self._solver.seat, shares, flags)
        return bool(remembers and (is_off or is_misfit(*sums)))

    def _screened(self, estimate: Estimate) -> Steps[tuple[Estimate, bool]]:
        """The estimate after the test for bad data, and whether the state jumped.

        Large innovations have two causes. A bad meter disagrees with the other meters too, which shows when the
        prior is set aside. After a sudden change the meters agree with each other, and only the prior is wrong.
        """
        solver = self._solver
        rejection = Rejection(solver, self.settings.threshold)
        if not self.settings.bad_data or (yield from self._is_plausible(rejection, estimate)):
            return estimate, False
        self._set_prior(_FREE)
        followed = yield from rejection.clean()
        remembers = (yield from agree(solver.seat, maxima=[self._prediction.known.any()])).maxima[0]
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
        note = "The readings agree with each other but not with the prediction: the filter followed a sudden change."
        return replace(estimate, warnings=(*estimate.warnings, note)), True

    def _is_plausible(self, rejection: Rejection, estimate: Estimate) -> Steps[bool]:
        """The innovation tests. With the prior in it, the objective is the innovations' chi-square statistic."""
        if not estimate.converged:
            return False
        objective, freedom = (
            yield from agree(self._solver.seat, [estimate.objective, estimate.degrees_of_freedom])
        ).sums
        return bool(objective < chi_square_limit(int(freedom), 1e-4)) and not (yield from rejection.suspect(estimate))

    def _set_prior(self, extra_variance: float = 0.0) -> None:
        solver, own = self._solver, self.area.own
        solver.problem.prior = self._prediction.prior(solver.view.seen[:own], solver.view.held[:own], extra_variance)
        solver.has_factor &= not extra_variance

    def _follow_rotation(self, frame: Frame) -> Steps[None]:
        """Turn the prediction when all angle readings have turned together, which is no change of state."""
        solver, prediction, own = self._solver, self._prediction, self.area.own
        islands = solver.view.islands
        if not islands.turning_count or self.settings.reference == Reference.FIXED:
            return
        turn = Turn.from_sums(
            (yield from agree(solver.seat, solver.angle_meters.sums(islands, frame, prediction.mean[:, 1]))).sums
        )
        clear = np.abs(turn.angle) > np.maximum(CLEAR * np.hypot(turn.std, self.settings.process_std), 3 * turn.spread)
        prediction.level[:, 1] += by_bus(islands, turn.angle * (clear | self.settings.follow_rotation))[:own]

    def _padded(self, own: Bools) -> Bools:
        return np.concatenate([own, np.zeros(self._solver.seat.known - len(own), bool)])


def check_dense_size(areas: Sequence[Area], prior: PriorBlocks) -> None:
    """Refuse a dense prior that would take gigabytes and minutes."""
    for area in areas:
        if prior == PriorBlocks.AREA and (size := np.bincount(area.zones[: area.own]).max()) > LARGEST_DENSE_AREA:
            raise InputError(
                f"Area {area.name} has {size} buses, and prior=area keeps a dense covariance for at most "
                f"{LARGEST_DENSE_AREA}. Add --set prior=bus, or use more areas."
            )
