"""The four moving-horizon estimators. They share one cycle: exchange, turn, solve the window, bound, slide."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC
from typing import ClassVar

import numpy as np

from tieline.analysis.islands import LIVE_VOLTAGE
from tieline.analysis.switching import Switches
from tieline.area import Area
from tieline.arrays import Array, Floats
from tieline.errors import InputError, NotConvergedError
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator
from tieline.estimators.horizon.bounds import Bounds
from tieline.estimators.horizon.coupling import FrameCoupling, Heard, PaperCoupling, Slot
from tieline.estimators.horizon.gaussians import FORGOTTEN, Rows, phasors
from tieline.estimators.horizon.kernels import polar_variances
from tieline.estimators.horizon.limits import grid_limits
from tieline.estimators.horizon.memory import Memory
from tieline.estimators.horizon.outcome import Outcome, estimate_of
from tieline.estimators.horizon.readiness import check_locally_observable, checked_models
from tieline.estimators.horizon.readings import PhasorModel, Readings
from tieline.estimators.horizon.settings import CouplingRule, HorizonSettings, PartitionedSettings
from tieline.estimators.horizon.turning import Turning
from tieline.estimators.horizon.window import FullWindow, ModifiedWindow, Window
from tieline.exchange.messages import Inbox, Steps, exchange
from tieline.grid.model import Grid
from tieline.measurements.meters import Frame

_SINGULAR = "The window cannot be solved, because the deviations differ too widely. Check the smallest ones."


class Mhe(AreaEstimator[HorizonSettings]):
    """A state for each frame of the window. Without active bounds, the newest is the Kalman filter's."""

    settings_type = HorizonSettings
    window_type: ClassVar[type[Window]] = FullWindow
    partitioned_form: ClassVar[str | None] = "pmhe"

    def __init__(self, area: Area, settings: HorizonSettings) -> None:
        super().__init__(area, settings)
        self._model = PhasorModel(area)
        as_printed = isinstance(settings, PartitionedSettings) and settings.coupling == CouplingRule.PAPER
        self._coupling = (PaperCoupling if as_printed else FrameCoupling)(area, self._model, settings.process_std**2)
        self._neighbours = area.live_neighbours
        # Residuals have a known distribution only if the window has the process noise and no reading counts twice.
        self._is_testable = self.window_type is FullWindow and self._coupling.is_consistent
        self.restart()

    @classmethod
    def prepare(cls, grid: Grid, areas: Sequence[Area], settings: HorizonSettings) -> Sequence[Area]:
        if len(areas) > 1 and cls.partitioned_form:
            raise InputError(
                f"This moving horizon is centralized, but there are {len(areas)} areas. "
                f"Use --algorithm {cls.partitioned_form}, its partitioned form, or one area."
            )
        limits, models = grid_limits(grid, settings), checked_models(areas)
        if len(areas) > 1:
            check_locally_observable(grid, areas, models)
        return [
            replace(area, attachments={**area.attachments, "limits": limits[area.grid.buses.rows[: area.own]]})
            for area in areas
        ]

    def restart(self) -> None:
        self._switches, self._count = Switches(self.area), 0
        # Per branch, whether a switch says open and whether one says closed: ours, and then the neighbours'.
        self._says = np.zeros((2, len(self.area.grid.branches), 2), bool)
        self._forget()
        self._follow_switches()

    def step(self, frame: Frame) -> Steps[Estimate]:
        if self._switches.read(frame):
            branch, states = self.area.meters.branch[self._switches.meters], self._switches.readings
            self._says[0] = False
            self._says[0, branch[states == 0], 0] = self._says[0, branch[states > 0], 1] = True
            self._follow_switches()
        readings = self._model.read(frame)
        inbox = yield from self._exchange(readings)
        self._count += 1
        try:
            outcome = self._solve(self._stamp(frame), readings, inbox)
        except (NotConvergedError, np.linalg.LinAlgError) as error:
            self._forget()
            reason = str(error) if isinstance(error, NotConvergedError) else _SINGULAR
            return estimate_of(self._model, frame, Outcome.nothing(self._model), converged=False, warnings=(reason,))
        at_bound = self._bounds.at_bound
        return estimate_of(
            self._model,
            frame,
            outcome,
            rounds=int(bool(self._neighbours)),
            least_squares=self._is_testable and not np.count_nonzero(at_bound),
            columns={"at_bound": at_bound} if self._bounds.exist else {},
            warnings=self._bounds.warnings(),
        )

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        yield from ()
        if not self._is_testable or self._residuals is None:
            return estimate
        (matrix, residual, covariance), used = self._residuals, self._memory.slots[-1].readings.used
        variance = 1 - np.sum(matrix @ covariance * matrix, axis=1)
        normalized = np.full(len(self.area.meters), np.nan)
        deviation = np.sqrt(np.where(variance > 1e-6, variance, np.nan))
        normalized[self._model.meters[used].ravel()] = np.abs(residual) / deviation
        return replace(estimate, normalized_residual=normalized)

    def snapshot(self) -> Mapping[str, Array]:
        own = {"switches": self._switches.readings.copy(), "says": self._says.copy(), "count": np.array([self._count])}
        parts = (self._memory, self._turning, self._bounds, self._coupling)
        return own | {name: array for part in parts for name, array in part.snapshot().items()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._switches.readings[:], self._says[:] = snapshot["switches"], snapshot["says"]
        self._count = int(snapshot["count"][0])
        self._follow_switches()
        for part in (self._memory, self._turning, self._bounds, self._coupling):
            part.restore(snapshot)

    def _forget(self) -> None:
        self._memory = Memory(self._coupling.size, len(self.area.grid.buses), self.settings.horizon)
        self._turning = Turning(len(self.area.grid.buses), self.settings)
        self._bounds = Bounds(self.area, self.settings)
        self._residuals: tuple[Floats, Floats, Floats] | None = None
        self._coupling.forget()

    def _follow_switches(self) -> None:
        """Switching makes the state jump, so the past says nothing about it."""
        says_open, says_closed = (self._says[0] | self._says[1]).T
        closed = ~says_open & (self.area.grid.branches.closed | says_closed)
        if not np.array_equal(closed, self._model.ports.closed):
            self._model.switch(closed)
            self._forget()

    def _exchange(self, readings: Readings) -> Steps[Inbox]:
        """The frame's one exchange. Returns the messages whose estimates assume the right state of the tie lines."""
        if not self._neighbours:
            return {}
        borders, bounds, ports = self._coupling.borders, self._bounds, self._model.ports
        send = self._coupling.tell(readings, self._neighbours)
        for name, arrays in send.items():
            near, ties = borders[name].near, borders[name].ties
            arrays |= {"switches": self._says[0, ties], "closed": ports.closed[ties]}
            arrays |= {"bearing": bounds.bearing[near], "hops": bounds.hops[near]}
        inbox = yield from exchange("border", send, self._neighbours, 1)
        before = self._says.tobytes()
        for name, message in inbox.items():
            self._says[1, borders[name].ties] = message.read("switches", len(borders[name].ties), 2)
        if self._says.tobytes() != before:
            self._follow_switches()
        agreeing = {}
        for name in self._neighbours:
            message, (_, far, _, ties) = inbox[name], borders[name]
            self._bounds.hear(far, message.read("bearing", len(far)), message.read("hops", len(far)))
            if message.read("closed", len(ties)).tolist() == ports.closed[ties].tolist():
                agreeing[name] = message
        return agreeing

    def _solve(self, stamp: float, readings: Readings, inbox: Inbox) -> Outcome:
        memory, coupling, size = self._memory, self._coupling, self._coupling.size
        previous = memory.slots[-1] if memory.slots else None
        heard = coupling.hear(inbox, memory.slots)
        last = memory.arrival.mean if previous is None else previous.estimate
        self._turn(readings, heard, last)
        slot = Slot(stamp, readings, heard, self._turning.phase, last)
        known = coupling.admit(slot, previous, memory.known)
        slots = memory.window_with(slot)
        frames = [self._rows(each) for each in slots]
        window = self.window_type(memory.arrival, frames, self.settings.process_std**2)
        free = window.optimum(last)
        if (known & ~memory.known).any():
            # After the long step from a flat start, rounding in the factor could matter.
            free = window.optimum(free[-1])
        given, given_variance = coupling.given(slot)
        phases = np.array([each.phase for each in slots])
        states = self._bounds.enforce(window, free, given, known, self._model.piece, phases)
        slot.estimate, newest = states[-1], phasors(states[-1])
        coupling.keep(slots, window, states)

        variance = polar_variances(newest, window.covariance) + window.lag_variance()[:, None]
        if len(given):
            variance = np.concatenate([variance, np.repeat(given_variance[:, None], 2, axis=1)])
        known = known & (variance[:, 0] + variance[:, 1] < 2 * FORGOTTEN)
        variance[:, 1] += self._turning.std**2
        voltage, both = np.concatenate([newest, given]) * np.exp(1j * slot.phase), (known & memory.known)[:size]
        if previous is not None:
            self._turning.notice((phasors(last) * np.exp(1j * previous.phase[:size]))[both], voltage[:size][both])
        memory.advance(slots, window, known)
        return Outcome(voltage, variance, known, slot.readings.used, *self._fit(slot, window))

    def _turn(self, readings: Readings, heard: Heard, last: Floats) -> None:
        """Turn the axes by what the voltage angles have moved since the `last` state."""
        model, voltage, size = self._model, phasors(last), self._coupling.size
        angles = np.full(len(model.piece), np.nan)
        angles[:size] = np.where(
            self._memory.known[:size] & (np.abs(voltage) > LIVE_VOLTAGE), np.angle(voltage), np.nan
        )
        chosen = readings.used & model.is_voltage & (readings.values[:, 0] > LIVE_VOLTAGE)
        ours = model.bus[chosen], readings.values[:, 1][chosen], readings.stds[:, 1][chosen]
        self._turning.advance(model.piece, angles, ours, self._coupling.angles(heard))

    def _rows(self, slot: Slot) -> Rows:
        if slot.rows is None:
            slot.rows = self._coupling.rows(slot)
        return slot.rows

    def _stamp(self, frame: Frame) -> float:
        if frame.time is None:
            return float(self._count)
        return frame.time.replace(tzinfo=frame.time.tzinfo or UTC).timestamp()

    def _fit(self, slot: Slot, window: Window) -> tuple[float, int]:
        """The squared residuals of the area's own newest readings, and the value expected of that sum."""
        rows, count = self._rows(slot), 2 * np.count_nonzero(slot.readings.used)
        matrix, others = rows.matrix[:count], rows.matrix[count:]
        residual = rows.target[:count] - matrix @ slot.estimate
        self._residuals = matrix, residual, window.covariance
        explained = np.vdot(window.covariance, rows.gain) - np.vdot(others @ window.covariance, others)
        return float(residual @ residual), max(round(float(count - explained)), 0)


class ModifiedMhe(Mhe):
    """One state for the whole window, which is less work and lags a little."""

    window_type = ModifiedWindow
    partitioned_form = "mpmhe"


class PartitionedMhe(Mhe):
    """`Mhe` in each area, with the neighbours' estimates of the border."""

    settings_type = PartitionedSettings
    partitioned_form = None
    exact = False


class ModifiedPartitionedMhe(PartitionedMhe):
    """`ModifiedMhe` in each area, with the neighbours' estimates of the border."""

    window_type = ModifiedWindow
