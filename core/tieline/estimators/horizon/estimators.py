"""The four moving-horizon estimators. They share one cycle: exchange, turn, solve the window, bound, slide."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tieline.analysis.bad_data import is_misfit
from tieline.analysis.islands import leading_references
from tieline.analysis.switching import Switches
from tieline.area import Area
from tieline.arrays import Array, Bools, Floats, Ints
from tieline.errors import InputError, NotConvergedError
from tieline.estimates import Estimate
from tieline.estimators.base import OUTDATED, AreaEstimator, missed_frames
from tieline.estimators.consistency import JUMPED, Audit, is_audited
from tieline.estimators.horizon.areas import with_their_pmus
from tieline.estimators.horizon.axes import Axes
from tieline.estimators.horizon.bounds import Bounds
from tieline.estimators.horizon.checks import FrameChecks, along_and_across
from tieline.estimators.horizon.coupling import Coupling, Slot
from tieline.estimators.horizon.frame_coupling import FrameCoupling
from tieline.estimators.horizon.gaussians import FORGOTTEN, phasors
from tieline.estimators.horizon.limits import grid_limits
from tieline.estimators.horizon.memory import Memory
from tieline.estimators.horizon.news import SwitchNews
from tieline.estimators.horizon.outcome import Outcome, estimate_of, in_meter_angles
from tieline.estimators.horizon.paper_coupling import PaperCoupling
from tieline.estimators.horizon.readiness import check_area, check_phasors
from tieline.estimators.horizon.readings import PhasorModel, PhasorReadings
from tieline.estimators.horizon.relay_coupling import RelayCoupling
from tieline.estimators.horizon.rows import BlockRows, fit
from tieline.estimators.horizon.settings import CouplingRule, HorizonSettings, PartitionedSettings, Rotation
from tieline.estimators.horizon.stages import Walk
from tieline.estimators.horizon.window import FullWindow, ModifiedWindow, Window
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps, declared, exchange, expected, shaped
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Meters

_Told = Mapping[str, Any]  # by neighbour, in the form of the coupling
_SINGULAR = "The window cannot be solved, because the deviations differ too widely. Check the smallest ones."
_COUPLINGS: Mapping[CouplingRule, type[Coupling]] = {
    CouplingRule.RELAY: RelayCoupling,
    CouplingRule.FRAME: FrameCoupling,
    CouplingRule.PAPER: PaperCoupling,
}


# A bound that the three buses of a rehearsal run into.
_ACTIVE_BOUND = {"vm_max": 0.99}


@declared
class HorizonBorder(NamedTuple):
    """All that an area tells a neighbour in one frame."""

    estimates: Any
    switches: Bools
    closed: Bools
    bearing: Floats
    hops: Ints
    switch_age: int | None = None


class Mhe(AreaEstimator[HorizonSettings]):
    """A state for each frame of the window. Without active bounds, the newest is the Kalman filter's."""

    settings_type = HorizonSettings
    private_settings = ("bounds",)
    window_type: ClassVar[type[Window]] = FullWindow
    partitioned_form: ClassVar[str | None] = "pmhe"

    def __init__(self, area: Area, settings: HorizonSettings) -> None:
        super().__init__(area, settings)
        self._model = PhasorModel(area)
        rule = settings.coupling if isinstance(settings, PartitionedSettings) else CouplingRule.FRAME
        self._coupling = _COUPLINGS[rule](area, self._model, settings.process_std**2)
        self._walk = Walk(self._coupling.size, settings.process_std**2)
        self._neighbours = area.group.live_neighbours
        # Residuals have a known distribution only if the window has the process noise and no reading counts twice.
        self._is_testable = self.window_type is FullWindow and self._coupling.is_consistent
        checks = area.group.can(Capability.SELF_CHECK)
        self._checks = FrameChecks(self._coupling.size, self._coupling.coupled()) if checks else None
        self.restart()

    @classmethod
    def read_tables(cls, grid: Grid, settings: HorizonSettings) -> Mapping[str, Array]:
        return {"limits": grid_limits(grid, settings)}

    @classmethod
    def check(cls, area: Area, settings: HorizonSettings) -> None:
        if cls.partitioned_form and (len(area.graph.names) > 1 or area.own < len(area.grid.buses)):
            count = len(area.graph.names) if area.model is None else "several"
            raise InputError(
                f"This moving horizon is centralized, but there are {count} areas. "
                f"Use --algorithm {cls.partitioned_form}, its partitioned form, or one area."
            )
        check_area(area)

    @classmethod
    def prepare(cls, area: Area, settings: HorizonSettings) -> Steps[Area]:
        references = yield from leading_references(area)
        yield from check_phasors(area)
        return area.attached({"references": references[: area.own]})

    @classmethod
    def rehearsals(cls, settings: HorizonSettings | None) -> Sequence[Mapping[str, object]]:
        if settings is None:
            rules = CouplingRule if issubclass(cls.settings_type, PartitionedSettings) else ()
            return [{**_ACTIVE_BOUND, "rotation": Rotation.FOLLOW}, *({"coupling": rule} for rule in rules)]
        if settings.has_bounds:
            for solver in ("piqp", "scipy.optimize"):  # only hard frames call them
                import_module(solver)
        return [{"rotation": Rotation.FOLLOW}, *[_ACTIVE_BOUND] * settings.has_bounds]

    def restart(self) -> None:
        self._switches = Switches(self.area)
        self._count = 0
        self._audit = Audit()
        self._interrupted: float | None = None  # the period of frames, until the next step
        self._heard_switches: dict[str, bytes] = {}
        self._news = SwitchNews(len(self.area.graph.names))
        self._forget()
        self._follow_switches()

    def step(self, frame: Frame) -> Steps[Estimate]:
        if self._switches.read(frame):
            self._follow_switches()
        readings = self._model.read(frame)
        period, self._interrupted = self._interrupted, None
        if period and self._memory.slots and (missed := missed_frames(frame, self._memory.slots[-1].stamp, period)):
            self._coupling.wait(self._memory.slots[-1], missed)
            self._memory.wait(self._rows, self._walk, missed)
        inbox = yield from self._exchange(readings)
        self._count += 1
        is_untried = period and self._memory.known.any()
        estimate = self._estimate(frame, readings, inbox)
        if is_untried and (not estimate.converged or is_misfit(estimate.objective, estimate.degrees_of_freedom)):
            self._forget()
            estimate = self._estimate(frame, readings, inbox)
            return estimate.amended(warnings=(*estimate.warnings, OUTDATED))
        return estimate

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        yield from ()
        if not self._is_testable or self._residuals is None:
            return estimate
        residual, variance = self._residuals
        normalized = np.full(len(self.area.meters), np.nan)
        deviation = np.sqrt(np.where(variance > 1e-6, variance, np.nan))
        normalized[self._model.meters] = np.abs(residual) / deviation
        return estimate.amended(normalized_residual=normalized)

    def snapshot(self) -> Mapping[str, Array]:
        own = self._switches.snapshot() | {"count": np.array([self._count])}
        parts = (self._memory, self._axes, self._bounds, self._coupling, self._news, self._audit)
        return own | {name: array for part in parts for name, array in part.snapshot().items()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._switches.resume(snapshot)
        self._count = int(snapshot["count"][0])
        self._heard_switches = {}
        self._follow_switches()
        for part in (self._memory, self._axes, self._bounds, self._coupling, self._news, self._audit):
            part.restore(snapshot)

    def interrupt(self, period: float) -> None:
        self._interrupted = period

    def _forget(self) -> None:
        self._axes = Axes(len(self.area.grid.buses), self.settings)
        self._bounds = Bounds(self.area, self.settings)
        self._forget_voltages()

    def _forget_voltages(self) -> None:
        self._memory = Memory(self._coupling.size, len(self.area.grid.buses), self.settings.horizon)
        self._residuals: tuple[Floats, Floats] | None = None
        self._coupling.forget()

    def _follow_switches(self) -> None:
        """Switching makes the state jump, so the past says nothing about it."""
        said, closed = self._switches.said(), self._switches.closed()
        if not np.array_equal(closed, self._model.ports.closed):
            self._model.switch(closed)
            self._forget()
            # A first reading that differs from the grid file is no change.
            if self._count and self._coupling.spreads_news:
                self._news.begin()
        borders = self._coupling.borders
        self._tie_states = {name: (said[one.ties], closed[one.ties]) for name, one in borders.items()}

    def _exchange(self, readings: PhasorReadings) -> Steps[_Told]:
        """The frame's one exchange. Returns the estimates that assume the right state of the tie lines."""
        if not self._neighbours:
            self._news.hear(())
            return {}
        borders, bounds, age = self._coupling.borders, self._bounds, self._news.tell()
        send = {}
        for name, estimates in self._coupling.tell(readings, self._neighbours, self._axes.is_drifting).items():
            near = borders[name].near
            send[name] = HorizonBorder(estimates, *self._tie_states[name], bounds.bearing[near], bounds.hops[near], age)
        inbox = yield from exchange(HorizonBorder, send, self._neighbours, 1)
        changed = False
        for name, told in inbox.items():
            said = shaped(told.switches, len(borders[name].ties), 2)
            if said.tobytes() != self._heard_switches.get(name):
                self._switches.hear(borders[name].ties, said)
                self._heard_switches[name] = said.tobytes()
                changed = True
        if changed:
            self._follow_switches()
        if self._news.hear([told.switch_age for told in inbox.values()]):
            self._forget_voltages()
        agreeing = {}
        for name in self._neighbours:
            told, (_, far, _, ties) = inbox[name], borders[name]
            self._bounds.hear(far, shaped(told.bearing, len(far)), shaped(told.hops, len(far)))
            if shaped(told.closed, len(ties)).tolist() == self._tie_states[name][1].tolist():
                agreeing[name] = expected(self._coupling.told_type, told.estimates, name)
        return agreeing

    def _estimate(self, frame: Frame, readings: PhasorReadings, inbox: _Told) -> Estimate:
        try:
            outcome = self._solve(self._stamp(frame), readings, inbox)
        except (NotConvergedError, np.linalg.LinAlgError) as error:
            self._forget()
            reason = str(error) if isinstance(error, NotConvergedError) else _SINGULAR
            return estimate_of(self._model, frame, Outcome.nothing(self._model), converged=False, warnings=(reason,))
        return estimate_of(
            self._model,
            frame,
            outcome,
            rounds=int(bool(self._neighbours)),
            least_squares=self._is_testable and not self._bounds.is_active,
            columns={"at_bound": self._bounds.at_bound} if self._bounds.exist else {},
            warnings=(*self._bounds.warnings(), *[JUMPED] * outcome.jumped, *self._audit.warnings()),
        )

    def _solve(self, stamp: float, readings: PhasorReadings, inbox: _Told) -> Outcome:
        memory, coupling, axes = self._memory, self._coupling, self._axes
        previous = memory.slots[-1] if memory.slots else None
        heard = coupling.hear(inbox, memory.slots)
        last = memory.arrival.mean if previous is None else previous.estimate
        before = phasors(last)
        axes.advance(self._model, before, memory.known, readings, coupling.voltages(heard))
        slots, known, window, free = self._window(Slot(stamp, readings, heard, axes.phase, last), previous)
        remembered, checks, jumped = memory.known, self._checks, False
        if checks and np.count_nonzero(remembered):
            jumped = checks.has_jumped(self._rows(slots[-1]), slots[-1].readings.used, free[-1], last)
        if jumped:
            self._forget_voltages()
            memory, heard = self._memory, coupling.hear(inbox, self._memory.slots)
            slots, known, window, free = self._window(Slot(stamp, readings, heard, axes.phase, last), None)
        slot = slots[-1]
        given, given_variance = coupling.given(slot)
        phases = [each.phase for each in slots]
        states = self._bounds.enforce(window, free, given, known, self._model.piece, phases)
        slot.estimate, newest = states[-1], phasors(states[-1])
        coupling.keep(slots, window, states)

        more = window.lag_variance()
        if len(given):
            newest, more = np.concatenate([newest, given]), np.concatenate([more, given_variance])
        voltage, variance, known = in_meter_angles(
            newest, slot.phase, window.covariance, more, axes.std, known, FORGOTTEN
        )
        if previous is not None:
            axes.notice(before, previous.phase, voltage, known & remembered)
        if checks and is_audited(self._count):
            # The state before any bound, as the deviations ignore those.
            gaps, alone = along_and_across(*checks.alone(self._rows(slot), free[-1]), free[-1])
            own = self.area.own
            self._audit.add(gaps[:own], variance[:own], alone[:own], more[:own])
        memory.advance(slots, window, known)
        residual, spread, objective, expected = fit(
            *self._rows(slot), slot.estimate, window.covariance, slot.readings.used
        )
        self._residuals = residual, spread
        return Outcome(voltage, variance, known, slot.readings.used, objective, max(round(expected), 0), jumped)

    def _window(self, slot: Slot, previous: Slot | None) -> tuple[list[Slot], Bools, Window, Floats]:
        """With a new frame: the window's frames, the buses that it determines, its factor, and its free optimum."""
        memory = self._memory
        known = self._coupling.admit(slot, previous, memory.known)
        slots = memory.window_with(slot)
        window = self.window_type(memory.arrival, list(map(self._rows, slots)), self._walk)
        free = window.optimum(slot.estimate)
        if known.tobytes() != memory.known.tobytes() and (known > memory.known).any():
            # After the long step from a flat start, rounding in the factor could matter.
            free = window.optimum(free[-1])
        return slots, known, window, free

    def _rows(self, slot: Slot) -> BlockRows:
        if slot.rows is None:
            slot.rows = self._coupling.rows(slot)
        return slot.rows

    def _stamp(self, frame: Frame) -> float:
        return float(self._count) if frame.time is None else frame.seconds


class ModifiedMhe(Mhe):
    """One state for the whole window, which is less work and lags a little."""

    window_type = ModifiedWindow
    partitioned_form = "mpmhe"


class PartitionedMhe(Mhe):
    """`Mhe` in each area, with the neighbours' estimates of the border."""

    settings_type = PartitionedSettings
    partitioned_form = None
    exact = False

    @classmethod
    def suited(cls, grid: Grid, meters: Meters, partition: Partition) -> Partition:
        return with_their_pmus(grid, meters, partition)


class ModifiedPartitionedMhe(PartitionedMhe):
    """`ModifiedMhe` in each area, with the neighbours' estimates of the border."""

    window_type = ModifiedWindow
