"""DC belief propagation as a continuous process, with no frames, no survey and no common decision.

Every meter has a factor from the start. A reading sets its mean and variance, and the variance then grows in
proportion to time until it is a pseudo-measurement's. The messages are never reset.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC

import numpy as np

from tieline.analysis.switching import Switches
from tieline.area import Area
from tieline.arrays import Array, Bools, Floats
from tieline.errors import InputError, listed
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.estimators.bp.border import Border
from tieline.estimators.bp.dc_factors import dc_residual
from tieline.estimators.bp.failures import Failure, caveats, describe
from tieline.estimators.bp.gossip import Calm, Gossip
from tieline.estimators.bp.graph import FactorGraph
from tieline.estimators.bp.readings import variances_of, verdicts
from tieline.estimators.bp.schedule import within
from tieline.estimators.bp.settings import DcSettings, Start
from tieline.estimators.least_squares.settings import Reference
from tieline.exchange.components import component_of
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import Seat
from tieline.grid.model import BusType, Grid
from tieline.measurements.dc_model import DcModel, dc_meters
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.ports import Ports

# Variances beyond those of any reading: a held angle, a reference bus that waits for the first angle reading,
# the most that a bus with an estimate may have, a virtual factor, and a meter that has not reported yet.
_SLACK, _STAND_IN, _UNKNOWN, _VIRTUAL, _UNREAD = 1e-100, 1e90, 1e110, 1e130, 1e200


def prepare_real_time(grid: Grid, areas: Sequence[Area], settings: DcSettings) -> list[Area]:
    """Settle beforehand what the areas would have to agree on: which angles are held, and where all start."""
    buses = grid.buses
    island = component_of(len(buses), grid.branches.ends()[grid.branches.closed])
    references = np.flatnonzero(buses.types == BusType.REFERENCE)
    roots = references[np.unique(island[references], return_index=True)[1]]
    angle, has_va, anchor = np.zeros(len(buses)), np.zeros(len(buses), bool), np.full(len(buses), _VIRTUAL)
    for area in areas:
        meters = area.meters
        has_va[island[area.grid.buses.rows[meters.bus[meters.types == MeterType.VA]]]] = True
        switches = np.flatnonzero(meters.types == MeterType.STATUS)
        if len(on_ties := switches[area.grid.branches.ends()[meters.branch[switches]].max(axis=1) >= area.own]):
            raise InputError(
                f"Meter {listed(list(meters.ids[on_ties]))} reads the switch of a tie line, on which two areas would "
                "have to agree. Leave it out, or run dc-bp without real_time."
            )
    angle[island[roots]] = buses.va[roots]
    anchor[roots] = np.where(has_va[island[roots]] & (settings.reference != Reference.FIXED), _STAND_IN, _SLACK)
    anchors = np.column_stack([anchor, buses.va if settings.start == Start.GRID else angle[island]])
    own = [anchors[area.grid.buses.rows[: area.own]] for area in areas]
    return [replace(area, attachments={"anchors": part}) for area, part in zip(areas, own, strict=True)]


class RealTime:
    """One area's running graph. A `Frame` is here just the readings that arrived at its time."""

    def __init__(self, area: Area, settings: DcSettings) -> None:
        self._area, self._settings, self._ports = area, settings, Ports(area.grid, area.meters)
        self._usable, self._switches = dc_meters(area.meters), Switches(area)
        self._alone = Seat(area.over(()))
        border, ports = Border(area, (1,)), self._ports
        self._gossip = Gossip(border, area.tree.diameter, settings.patience, follow=False)
        rows, pattern = ports.by_port(self._usable, blank=False), np.ones((len(ports.admittance), 2, 2), bool)
        self.graph = FactorGraph(area, ports, border, rows, pattern, settings.damping())
        self._model = DcModel(ports)
        self._ageing = np.where(area.meters.types == MeterType.VA, settings.angle_ageing, settings.ageing)
        self._latest = np.zeros((len(area.meters), 3))  # each meter's last value, its variance and its time
        self._latest[:, 1] = _UNREAD
        self._anchors = np.full((len(area.grid.buses), 2), (_VIRTUAL, 0.0))
        self._anchors[: area.own] = area.attachments["anchors"]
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
        now = yield from self.receive(frame)
        settings, self._arrivals = self._settings, self._arrivals + 1
        phase = self._arrivals if frame.time is None else now
        calm = yield from self._gossip.settle(self.graph, within(settings.tolerance), phase, settings.max_iterations)
        estimate = self._estimate(frame, calm)
        if calm.motion.diverged:
            self._forget_messages()
        return estimate

    def receive(self, frame: Frame) -> Steps[float]:
        """Let new readings take effect and the others age, with no word to any neighbour. Returns the time."""
        time, ports, graph = frame.time, self._ports, self.graph
        now = 0.0 if time is None else time.replace(tzinfo=time.tzinfo or UTC).timestamp()
        new = self._usable & ~np.isnan(frame.values)
        self._latest[new] = np.column_stack([frame.values, variances_of(frame.stds), np.full(len(new), now)])[new]
        if len(self._switches.meters):
            self._switches.read(frame)
            if not np.array_equal(closed := (yield from self._switches.closed(self._alone)), ports.closed):
                ports.switch(closed)
                self._model = DcModel(ports)
        _, variance, arrival = self._latest.T
        age = np.clip((now - arrival) / self._ageing, 0, 1)
        graph.weigh(ports.by_port(variance + age * np.maximum(self._settings.pseudo_std**2 - variance, 0), 1.0))
        graph.linearize(self._model.jacobian, self._residual(), self._state)
        return now

    def _residual(self) -> Floats:
        return dc_residual(self._ports, self._model, self._state, self._ports.by_port(self._latest[:, 0]))

    def _forget_messages(self) -> None:
        variance, angle = self._anchors.T
        self._state = np.column_stack([np.ones(len(angle)), angle])
        self.graph.anchor(self._state, np.zeros(self._state.shape, bool), _SLACK, _VIRTUAL)
        self.graph.variables.local[: self._area.own, 0] = 1 / variance[: self._area.own]
        self.graph.weigh(np.full(self.graph.rows.shape, _UNREAD))
        self.graph.begin()

    def _estimate(self, frame: Frame, calm: Calm) -> Estimate:
        graph, ports, own = self.graph, self._ports, self._area.own
        converged = calm.settled and not calm.motion.diverged
        seen: Bools = graph.variances[:, 0] < _UNKNOWN
        held, read = self._anchors[:, 0] == _SLACK, self._latest[:, 1] < _UNREAD
        state, std = np.full((2, *self._state.shape), np.nan)
        fitted, objective = np.full(len(read), np.nan), 0.0
        if converged:
            self._state[:, 1] = graph.means[:, 0]
            state[seen], std[seen] = self._state[seen], (np.sqrt(graph.variances) * ~held[:, None] * (0, 1))[seen]
            residual = self._residual()
            fitted = np.where(self._usable, self._latest[:, 0] - ports.by_meter(residual), np.nan)
            fitted[ports.by_meter(np.repeat(ports.touching(~seen)[:, None], 2, axis=1), blank=False)] = np.nan
            objective = float(ports.by_meter(verdicts(graph, residual).squares)[read].sum())
            warnings = list(caveats(self._area))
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
            bus_status=np.where(seen, BusStatus.OK, BusStatus.UNOBSERVABLE).astype(np.uint8),
            closed=ports.closed,
            fitted=fitted,
            meter_status=np.where(read, MeterStatus.OK, MeterStatus.UNUSED).astype(np.uint8),
            objective=objective,
            degrees_of_freedom=int(np.count_nonzero(read & self._usable) - np.count_nonzero((seen & ~held)[:own])),
            converged=converged,
            least_squares=False,
            iterations=calm.iterations,
            rounds=calm.iterations if graph.border.neighbours else 0,
            state_std=std,
            flows=self._model.flows(state[:, 1]).astype(complex),
            warnings=tuple(warnings),
        )
