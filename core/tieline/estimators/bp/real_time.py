"""DC belief propagation as a continuous process, with no frames, no topology analysis and no common decision.

Every meter has a factor from the start. A reading sets its mean and variance, and the variance then grows in
proportion to time until it is a pseudo-measurement's. The messages are never reset. A bus that no reading has reached
is `unobservable`.

An area reports when it and those it hears are calm. After `patience` steps of about 1 ms it goes on without a silent
neighbour, with a warning. There is no chi-square or bad-data test, and no switch meter on a tie line. A metered loop
that nothing ties to the reference is `unobservable` or has an arbitrary offset, so such parts need pseudo-measurements.
"""

from collections.abc import Mapping

import numpy as np

from tieline.analysis.switching import Switches
from tieline.area import Area
from tieline.arrays import Array, Bools, Floats
from tieline.errors import listed
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.estimators.bp.anchors import SLACK, UNKNOWN, UNREAD, VIRTUAL, anchor_variances, anchors_in_group
from tieline.estimators.bp.border import Border
from tieline.estimators.bp.dc_factors import dc_residual
from tieline.estimators.bp.deviations import deviations
from tieline.estimators.bp.failures import Failure, describe
from tieline.estimators.bp.gossip import Calm, Gossip
from tieline.estimators.bp.graph import FactorGraph, Motion
from tieline.estimators.bp.readings import variances_of, verdicts
from tieline.estimators.bp.schedule import within
from tieline.estimators.bp.settings import DcSettings
from tieline.estimators.bp.synchronized import Synchronized
from tieline.exchange.messages import Steps
from tieline.measurements.dc_model import DcModel, dc_meters
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.ports import Ports


class _RunningGraph(FactorGraph):
    def motion(self, earlier: Floats) -> Motion:
        """Messages that say nothing do not count: in a loop that nothing anchors yet, they drift for ever."""
        now = self.messages.to_variable
        is_blank = np.maximum(earlier[:, 0], now[:, 0]) < 1 / UNKNOWN
        return super().motion(np.where(is_blank[:, None], now, earlier))


class RealTime:
    """One area's running graph. A `Frame` is here just the readings that arrived at its time."""

    def __init__(self, area: Area, settings: DcSettings) -> None:
        self._area, self._settings, self._ports = area, settings, Ports(area.grid, area.meters)
        self._usable, self._switches = dc_meters(area.meters), Switches(area)
        border, ports = Border(area, (1,)), self._ports
        self._synchronized = Synchronized(area, border, self._hold)
        self._gossip = Gossip(border, area.tree.diameter, settings.patience, follow=False, rumour=self._synchronized)
        rows, pattern = ports.by_port(self._usable, blank=False), np.ones((len(ports.admittance), 2, 2), bool)
        self.graph = _RunningGraph(area, ports, border, rows, pattern, settings.damping())
        self._model = DcModel(ports)
        self._ageing = np.where(area.meters.types == MeterType.VA, settings.angle_ageing, settings.ageing)
        self._latest = np.zeros((len(area.meters), 3))  # each meter's last value, its variance and its time
        self._latest[:, 1] = UNREAD
        self._anchors, has_reference = anchors_in_group(area)
        self._estimated = BusStatus.OK if has_reference else BusStatus.NO_REFERENCE
        self._arrivals = 0
        self._forget_messages()

    def snapshot(self) -> Mapping[str, Array]:
        """The readings in force. The messages are soon found again."""
        return {"switches": self._switches.readings.copy(), "latest": self._latest.copy()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot."""
        self._switches.readings[:], self._latest[:] = snapshot["switches"], snapshot["latest"]

    def step(self, frame: Frame) -> Steps[Estimate]:
        """Take in what has arrived, and pass messages until they are calm."""
        now = self.receive(frame)
        settings, self._arrivals = self._settings, self._arrivals + 1
        phase = self._arrivals if frame.time is None else now
        calm = yield from self._gossip.settle(self.graph, within(settings.tolerance), phase, settings.max_iterations)
        estimate = self._estimate(frame, calm)
        if calm.motion.diverged:
            self._forget_messages()
        return estimate

    def receive(self, frame: Frame) -> float:
        """Let new readings take effect and the others age, with no word to any neighbour. Returns the time."""
        now, ports, graph = 0.0 if frame.time is None else frame.seconds, self._ports, self.graph
        new = self._usable & ~np.isnan(frame.values)
        self._latest[new] = np.column_stack([frame.values, variances_of(frame.stds), np.full(len(new), now)])[new]
        if len(self._switches.meters):
            self._switches.read(frame)
            if not np.array_equal(closed := self._switches.closed(), ports.closed):
                ports.switch(closed)
                self._model = DcModel(ports)
                self._synchronized.switch(closed)
        _, variance, arrival = self._latest.T
        meters = self._area.meters
        self._synchronized.mark(meters.bus[(meters.types == MeterType.VA) & (variance < UNREAD)])
        age = np.clip((now - arrival) / self._ageing, 0, 1)
        graph.weigh(ports.by_port(variance + age * np.maximum(self._settings.pseudo_std**2 - variance, 0), 1.0))
        graph.linearize(self._model.jacobian, self._residual(), self._state)
        return now

    def _residual(self) -> Floats:
        return dc_residual(self._ports, self._model, self._state, self._ports.by_port(self._latest[:, 0]))

    def _hold(self) -> None:
        variance, own = anchor_variances(self._anchors, self._synchronized.buses), self._area.own
        self.graph.variables.local[:own, 0], self._fixed = 1 / variance[:own], variance == SLACK

    def _forget_messages(self) -> None:
        angle = self._anchors[:, 1]
        self._state = np.column_stack([np.ones(len(angle)), angle])
        self.graph.anchor(self._state, np.zeros(self._state.shape, bool), SLACK, VIRTUAL)
        self._hold()
        self.graph.weigh(np.full(self.graph.rows.shape, UNREAD))
        self.graph.begin()

    def _estimate(self, frame: Frame, calm: Calm) -> Estimate:
        graph, ports, own = self.graph, self._ports, self._area.own
        converged = calm.settled and not calm.motion.diverged
        seen: Bools = graph.variances[:, 0] < UNKNOWN
        fixed, read = self._fixed, self._latest[:, 1] < UNREAD
        state, std = np.full((2, *self._state.shape), np.nan)
        fitted, objective = np.full(len(read), np.nan), 0.0
        if converged:
            self._state[:, 1] = graph.means[:, 0]
            stated, notes = deviations(self._area, graph, np.column_stack([fixed, fixed]))
            state[seen], std[seen] = self._state[seen], stated[seen]
            residual = self._residual()
            fitted = np.where(self._usable, self._latest[:, 0] - ports.by_meter(residual), np.nan)
            fitted[ports.by_meter(np.repeat(ports.touching(~seen)[:, None], 2, axis=1), blank=False)] = np.nan
            objective = float(ports.by_meter(verdicts(graph, residual).squares)[read].sum())
            warnings = list(notes)
        else:
            failure = Failure.DIVERGED if calm.motion.diverged else Failure.SLOW
            warnings = [describe(failure, calm.iterations, self._settings)]
        if silent := sorted(self._gossip.silent):
            warnings.append(f"Area {self._area.name} goes on with what it last heard from area {listed(silent)}.")
        switches = self._switches.meters
        fitted[switches], read[switches] = (
            ports.closed[self._area.meters.branch[switches]],
            ~np.isnan(self._switches.readings),
        )
        return Estimate(
            frame=frame,
            state=state,
            bus_status=np.where(seen, self._estimated, BusStatus.UNOBSERVABLE).astype(np.uint8),
            closed=ports.closed,
            fitted=fitted,
            meter_status=np.where(read, MeterStatus.OK, MeterStatus.UNUSED).astype(np.uint8),
            objective=objective,
            degrees_of_freedom=int(np.count_nonzero(read & self._usable) - np.count_nonzero((seen & ~fixed)[:own])),
            converged=converged,
            least_squares=False,
            iterations=calm.iterations,
            rounds=calm.iterations if graph.border.neighbours else 0,
            state_std=std,
            flows=self._model.flows(state[:, 1]).astype(complex),
            warnings=tuple(warnings),
        )
