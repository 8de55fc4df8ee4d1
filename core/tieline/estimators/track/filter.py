"""The filter's cycle: each zone predicts, all areas solve together, and each zone takes in its own readings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tieline.analysis.bad_data import is_misfit
from tieline.analysis.phase_drift import by_bus
from tieline.area import Area
from tieline.arrays import Array, Bools, Floats, wrapped
from tieline.estimates import BusStatus, Estimate, Fit
from tieline.estimators.base import AreaEstimator
from tieline.estimators.consistency import Audit, Remembers, is_audited, is_unlikely
from tieline.estimators.diagnosis.examined import examined_filter
from tieline.estimators.least_squares.rejection import Rejection
from tieline.estimators.least_squares.settings import Reference
from tieline.estimators.least_squares.solver import Memory, Solver
from tieline.estimators.map.audit import FrameAlone
from tieline.estimators.track.anchor import AnchorTerm, Voltages
from tieline.estimators.track.belief import Belief, BeliefTerm
from tieline.estimators.track.carrying import carried, sources, taken
from tieline.estimators.track.motion import Forecast, Jump, Past, Surprise
from tieline.estimators.track.repeats import Repeats
from tieline.estimators.track.settings import TrackSettings
from tieline.estimators.track.zones import Zones
from tieline.exchange.collectives import all_reduce, sum_by_bus
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea, Count, Sum
from tieline.measurements.meters import Frame

_FORMAT = 2  # of a snapshot
# Learning is itself a test of each zone's deviations, so the costly audit of the whole can be rare.
_AUDIT_EVERY = 16
_CURE = "Leave drift unset, check the meters' std, or use --algorithm wls."


@declared
class TrackCheck(NamedTuple):
    """How a frame's readings fit the prediction."""

    objective: Sum
    degrees_of_freedom: Count
    prior_rows: Count
    jumped: AnyArea

    @property
    def fails(self) -> bool:
        """Whether the objective is too large for chance."""
        return self.prior_rows > 0 and is_unlikely(Fit(self.objective, self.degrees_of_freedom))


class _Attempt(NamedTuple):
    """The open frame, solved with the prediction after some jump. Without convergence there is no more."""

    estimate: Estimate
    jump: Jump | None
    surprise: Surprise | None = None
    check: TrackCheck | None = None


class Track(AreaEstimator[TrackSettings]):
    """The MAP estimate from each frame and the zones' predictions of their injections."""

    settings_type = TrackSettings

    def __init__(self, area: Area, settings: TrackSettings) -> None:
        super().__init__(area, settings)
        self._is_rewired = False  # the buses were just formed anew, in all areas
        self._zones = Zones(area, settings.zone_size)
        self._solver = Solver(area, settings, cliques=self._zones.cliques)
        self._ports = self._zones.ports_of(self._solver.ports)
        self._past = Past.nothing(self._zones)
        self._voltages = Voltages.nothing(area.own)
        self._repeats = Repeats.none(area.meters)
        self._time, self._seconds = np.nan, 1.0  # of the last frame, and since the one before
        self._expected = self._voltages.expected(0)
        self._audit = Audit(_CURE)
        self._alone = FrameAlone(self._solver, is_by_bus=False)
        self._updates = 0  # the same in all areas, which are built together

    @classmethod
    def create(cls, area: Area, settings: TrackSettings) -> AreaEstimator[Any]:
        return examined_filter(cls, area, settings)

    def step(self, frame: Frame) -> Steps[Estimate]:
        solver, elapsed = self._solver, frame.seconds - self._time
        seconds = self._seconds = elapsed if elapsed > 0 else self._seconds
        meters = self.area.meters
        held = self._repeats.held(meters, frame, seconds) & self._padded(self._voltages.known)[meters.bus]
        yield from self._open(frame.without(held) if held.any() else frame)
        self._expected = yield from self._turned()
        exact = self._zones.exact_stds(solver.ports, solver.meters.constraints)
        forecast = Forecast(self._past, self._zones.coordinates(solver.topology), seconds, self.settings.drift, exact)
        rejection = Rejection(solver, self.settings.threshold)
        attempt = yield from self._followed(forecast)
        if self.settings.bad_data:
            attempt = yield from self._cleaned(forecast, attempt, rejection)
        estimate = attempt.estimate
        if estimate.state_std is None:
            estimate = rejection.marked((yield from solver.assess(estimate)))
        if attempt.surprise is not None and solver.state is not None:
            yield from self._compare(forecast, estimate)
            self._past = forecast.concluded(attempt.surprise, attempt.jump, forecast.coordinates.values(solver.state))
            self._voltages = self._voltages.after(estimate, solver.topology, seconds)
            self._repeats = self._repeats.after(frame, held, seconds)
            self._time = frame.seconds
        return estimate.amended(frame=frame, warnings=estimate.warnings + self._audit.warnings())

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        return (yield from self._solver.label_critical(estimate)) if estimate.converged else estimate

    def with_power_deviations(self, estimate: Estimate) -> Estimate:
        return self._solver.with_power_deviations(estimate)

    def restart(self) -> None:
        self._past = Past.nothing(self._zones)
        self._voltages = Voltages.nothing(self.area.own)
        self._repeats = Repeats.none(self.area.meters)
        self._time, self._seconds = np.nan, 1.0
        self._audit = Audit(_CURE)
        self._solver.restart()

    def snapshot(self) -> Mapping[str, Array]:
        own = {"format": np.array([_FORMAT]), "time": np.array([self._time, self._seconds])}
        rows = self.area.grid.buses.rows[: self.area.own]
        own |= {"bus_rows": rows, "meter_rows": self.area.meters.rows, "slots": self._zones.slots}
        parts = self._past.arrays() | self._voltages._asdict() | self._repeats._asdict()
        return own | parts | self._audit.snapshot() | self._solver.analysis.switches.snapshot()

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._solver.analysis.switches.resume(snapshot)
        if snapshot["format"][0] == _FORMAT:
            self._remember(snapshot)

    def inherit(self, previous: AreaEstimator[Any]) -> None:
        """The loads are where they were. One that a switch has moved to another bus shows as a jump."""
        self._remember(previous.snapshot())
        self._is_rewired = True

    def _remember(self, snapshot: Mapping[str, Array]) -> None:
        area = self.area
        buses = sources(snapshot["bus_rows"], area.grid.buses.rows[: area.own])
        meters = sources(snapshot["meter_rows"], area.meters.rows)
        self._past = carried(dict(snapshot), taken(snapshot["slots"], buses, np.full(area.own, -1)), self._zones)
        voltages, repeats = Voltages.nothing(area.own)._asdict(), Repeats.none(area.meters)._asdict()
        self._voltages = Voltages(*(taken(snapshot[name], buses, blank) for name, blank in voltages.items()))
        self._repeats = Repeats(*(taken(snapshot[name], meters, blank) for name, blank in repeats.items()))
        self._time, self._seconds = snapshot["time"].tolist()
        if np.array_equal(buses, np.arange(len(snapshot["bus_rows"]))):
            self._audit.restore(snapshot)

    def _open(self, frame: Frame) -> Steps[None]:
        """A switching changes voltages and not loads, so only the buses that it leaves without supply are forgotten."""
        solver = self._solver
        changes = yield from all_reduce(self.area.group, solver.notice(frame, self._memory()))
        yield from solver.follow(changes)
        if self._is_rewired or (changes.topology and solver.topology.switched):
            self._is_rewired = False
            yield from solver.open(frame, Memory())
            status = solver.topology.bus_status[: self.area.own]
            self._voltages = self._voltages.only(~np.isin(status, (BusStatus.ISOLATED, BusStatus.DEAD)))
            yield from solver.open(frame, self._memory())

    def _turned(self) -> Steps[Floats]:
        """The own buses' last voltages, turned to fit the angle readings. A solve from scratch starts there."""
        solver, group, own = self._solver, self.area.group, self.area.own
        state, islands = np.full((len(self.area.grid.buses), 2), np.nan), solver.topology.islands
        state[:own] = self._voltages.expected(self._seconds)
        if islands.drifting_count and self.settings.reference != Reference.FIXED:
            sums = yield from all_reduce(group, solver.angle_meters.sums(islands, solver.frame, state[:, 1]))
            state[:, 1] += by_bus(islands, np.array(sums.angles()))
        if solver.state is None and (yield from all_reduce(group, Remembers(bool(self._voltages.known.any())))).any:
            start = yield from solver.start(solver.meters.reading)
            offset = np.nan_to_num(state - start) * ~solver.topology.fixed
            offset[:, 1] = wrapped(offset[:, 1])
            solver.start_from(start + (yield from sum_by_bus(group, offset[:own])))
        return state[:own]

    def _followed(self, forecast: Forecast) -> Steps[_Attempt]:
        """Solve with the prediction, and loosen that as far as the readings demand."""
        attempt = yield from self._attempt(forecast, None)
        if attempt.check and attempt.surprise and (attempt.check.jumped or attempt.check.fails):
            attempt = yield from self._attempt(forecast, forecast.jump(attempt.surprise))
        if attempt.check and not attempt.check.fails:
            return attempt
        # No zone can see what is wrong. It is the prediction if the readings fit far better without it.
        free = yield from self._attempt(forecast, forecast.upheaval(), vague=np.zeros(self.area.own, bool))
        if attempt.check is None:
            # Readings too few to lead the iteration may still do beside the last voltages.
            return free if free.check else (yield from self._attempt(forecast, None, np.ones(self.area.own, bool)))
        if free.check and is_misfit(attempt.check.objective - free.check.objective, attempt.check.prior_rows):
            return free
        return (yield from self._attempt(forecast, attempt.jump))

    def _cleaned(self, forecast: Forecast, attempt: _Attempt, rejection: Rejection) -> Steps[_Attempt]:
        """A bad meter looks like a jump, but still disagrees with the others when the prediction has given way."""
        estimate = yield from rejection.clean()
        if not estimate.converged:
            return _Attempt(estimate, attempt.jump)
        if not self._solver.selection.is_thinned:
            return attempt._replace(estimate=estimate) if attempt.check else (yield from self._followed(forecast))
        attempt = yield from self._followed(forecast)
        return attempt._replace(
            estimate=attempt.estimate.amended(warnings=attempt.estimate.warnings + estimate.warnings)
        )

    def _compare(self, forecast: Forecast, estimate: Estimate) -> Steps[None]:
        self._updates += 1
        if is_audited(self._updates) if self.settings.drift else not self._updates % _AUDIT_EVERY:
            loose = self._terms(forecast, forecast.upheaval(), np.zeros(self.area.own, bool))
            yield from self._alone.compare(estimate, self._audit, *loose)

    def _terms(self, forecast: Forecast, jump: Jump | None, vague: Bools) -> tuple[BeliefTerm, AnchorTerm]:
        anchor = AnchorTerm(self._voltages, self._expected, vague, self._solver.topology, self._seconds)
        return BeliefTerm(forecast.coordinates, forecast.prior(jump)), anchor

    def _attempt(self, forecast: Forecast, jump: Jump | None, vague: Bools | None = None) -> Steps[_Attempt]:
        solver = self._solver
        prior, anchor = self._terms(forecast, jump, forecast.vague_buses() if vague is None else vague)
        solver.add_terms(prior, anchor, similar=False)
        estimate = yield from solver.solve()
        if not estimate.converged or solver.state is None:
            return _Attempt(estimate, jump)
        surprise = forecast.surprise(Belief.of_readings(forecast.coordinates, solver.meters, self._ports, solver.state))
        own = TrackCheck(estimate.objective, estimate.degrees_of_freedom, prior.rows, forecast.is_refuted(surprise))
        return _Attempt(estimate, jump, surprise, (yield from all_reduce(self.area.group, own)))

    def _memory(self) -> Memory:
        return Memory(self._padded(self._voltages.known), self._padded(self._voltages.synchronized))

    def _padded(self, own: Bools) -> Bools:
        return np.concatenate([own, np.zeros(len(self.area.grid.buses) - len(own), bool)])
