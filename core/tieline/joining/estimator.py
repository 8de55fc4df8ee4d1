"""An algorithm at work for an operator: frames come in, and estimates go out, in the operator's own grid."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tieline.arrays import Array, Complexes, Floats, Ints
from tieline.errors import listed
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator
from tieline.estimators.prepared import PreparedStep
from tieline.estimators.switched.forming import equipped_alike
from tieline.exchange.messages import Steps
from tieline.grid.two_ports import TwoPort
from tieline.joining.chart import Chart
from tieline.joining.layout import Layout
from tieline.joining.relations import Relations
from tieline.measurements.averaging import Pacer
from tieline.measurements.meters import Frame, MeterType
from tieline.model_errors import Finding, distinct, relocated
from tieline.runs import Plan

_ALL = slice(None)
_LAYOUT = "layout"


class Translation:
    """Between an operator's own grid and meters and those of a `Layout`."""

    def __init__(self, relations: Relations, chart: Chart, layout: Layout) -> None:
        self.given, self._layout = relations.own.area, layout
        meters, factor = self.given.meters, layout.vm_factor[self.given.meters.bus]
        self._added = np.zeros(len(layout.area.meters) - len(meters))
        # Only a meter at a boundary node that the neighbour owns reads in another per unit.
        self._factor = np.select([meters.of_type(MeterType.VM), meters.of_type(MeterType.IM)], [factor, 1 / factor], 1)
        self._is_plain = not len(self._added) and bool((self._factor == 1).all())
        self._nodes, self._ends, self._weights = self._reduced_nodes(relations)
        self._amended_ties = self._differing_ties(relations)
        self._warnings = (*relations.warnings, *_elsewhere(self.given.name, chart))

    def frame(self, frame: Frame) -> Frame:
        """An operator's frame for the estimator."""
        if self._is_plain:
            return frame
        values, stds = (np.append(column / self._factor, self._added) for column in (frame.values, frame.stds))
        ids = None if frame.ids is None else np.append(frame.ids, self._layout.area.meters.ids[len(frame.ids) :])
        return Frame(values, stds, frame.time, ids)

    def own_frame(self, frame: Frame) -> Frame:
        """The reverse of `frame`."""
        if self._is_plain:
            return frame
        part = frame.take(self.given.meters.rows)
        return replace(part, values=part.values * self._factor, stds=part.stds * self._factor)

    def own_estimate(self, estimate: Estimate, frame: Frame) -> Estimate:
        """The estimator's result in the operator's grid."""
        bus_at, count, normalized = self._layout.bus_at, len(self._factor), estimate.normalized_residual
        state, std = self._at_buses(estimate.state), estimate.state_std
        if len(self._nodes):
            ends = estimate.state[self._ends]
            voltage = (self._weights * ends[..., 0] * np.exp(1j * ends[..., 1])).sum(axis=1)
            state[self._nodes] = np.column_stack([np.abs(voltage), np.angle(voltage)])
        own = estimate.amended(
            frame=frame,
            state=state,
            state_std=None if std is None else self._at_buses(std),
            flow_std=None if estimate.flow_std is None else self.own_flow_std(estimate.flow_std),
            injection_std=None if estimate.injection_std is None else estimate.injection_std[bus_at],
            bus_status=estimate.bus_status[bus_at],
            closed=estimate.closed[: len(self.given.grid.branches)],
            fitted=estimate.fitted[:count] * self._factor,
            meter_status=estimate.meter_status[:count],
            normalized_residual=None if normalized is None else normalized[:count],
            dropped=estimate.dropped[estimate.dropped[:, 1] < count],
            findings=self._own_findings(estimate),
            columns={name: self._of_own_buses(values) for name, values in estimate.columns.items()},
            warnings=(*estimate.warnings, *self._warnings),
        )
        return own.amended(flows=self._flows(estimate, own))

    def _own_findings(self, estimate: Estimate) -> tuple[Finding, ...]:
        """A boundary node of ours is its outer bus, and the neighbour's half there counts as our own half."""
        if not estimate.findings:
            return ()
        area, given = self._layout.area, self.given
        buses = np.zeros(len(area.grid.buses), np.int64)
        buses[self._layout.bus_at] = np.arange(len(given.grid.buses))
        halves = list(given.group.places.ties.values())
        branches = np.arange(len(area.grid.branches))
        branches[list(area.group.places.ties.values())] = halves
        return distinct(relocated(estimate.findings, buses, branches, np.arange(len(area.meters))))

    def _at_buses(self, pairs: Floats) -> Floats:
        taken = pairs[self._layout.bus_at]
        taken[:, 0] *= self._layout.vm_factor
        taken[self._nodes] = np.nan
        return taken

    def own_flow_std(self, std: Floats, branches: Ints | slice = _ALL) -> Floats:
        """From the rows of these branches. Where the layout has a whole line for our half, its far end is not ours."""
        ends = self.given.grid.branches.ends()[branches]
        std = std[: len(ends)].copy()
        std[..., 3] /= self._layout.vm_factor[ends]
        if len(self._nodes):
            std[np.isin(ends, self._nodes)] = np.nan
        return std

    def _of_own_buses(self, values: Floats) -> Floats:
        return np.append(values[: self.given.own], np.full(len(self.given.grid.buses) - self.given.own, np.nan))

    def _flows(self, estimate: Estimate, own: Estimate) -> Complexes | None:
        """A tie line carries what the agreed data say, where the operator's own would say something else."""
        if estimate.flows is not None:
            return estimate.flows[: len(own.closed)]
        if not (ties := self._amended_ties):
            return None
        flows = self.given.grid.branches.flows(own.voltage, own.closed)
        flows[ties] = self._layout.area.grid.branches.take(np.array(ties)).flows(estimate.voltage, own.closed[ties])
        return flows

    def _outwards(self, relations: Relations, index: int) -> TwoPort:
        branches, row = self._layout.area.grid.branches, relations.own.borders[index].branch
        entered = TwoPort.of(branches, row)
        return entered if branches.from_bus[row] == relations.own.near_buses[index] else entered.turned()

    def _reduced_nodes(self, relations: Relations) -> tuple[Array, Array, Complexes]:
        """Boundary nodes that are no bus of the layout, with the buses and weights that give their voltages."""
        own, nodes, ends, weights = relations.own, [], [], []
        for index, agreement in enumerate(relations.agreements):
            if agreement and own.borders[index].is_half and agreement.node_owner is None:
                # The same current flows into the whole line and into our half.
                whole, half = (
                    self._outwards(relations, index).from_end_admittances(),
                    own.outwards(index).from_end_admittances(),
                )
                nodes.append(self.given.own + index)
                ends.append((own.near_buses[index], self._layout.bus_at[nodes[-1]]))
                weights.append(((whole[0] - half[0]) / half[1], whole[1] / half[1]))
        return np.array(nodes, np.int64), np.array(ends, np.int64), np.array(weights, complex)

    def _differing_ties(self, relations: Relations) -> list[int]:
        own, factor = relations.own, self._layout.vm_factor[self.given.own :]
        return [
            border.branch
            for index, border in enumerate(own.borders)
            if not border.is_half
            and not np.allclose(
                self._outwards(relations, index), own.outwards(index).rebased(1, factor[index], 1), 1e-10, 1e-14
            )
        ]


def _elsewhere(name: str, chart: Chart) -> list[str]:
    """Only a border's two sides know what is wrong with it, but it makes everybody's estimate poorer."""
    if not chart.unjoined:
        return []
    sides = "" if all(name in border[1:] for border in chart.unjoined) else " Its two sides can say why."
    return [f"The estimate is not that of the whole grid, as border {listed(chart.unjoined)} is not joined.{sides}"]


class _TranslatedPacer(Pacer):
    def __init__(self, pacer: Pacer, translation: Translation) -> None:
        self._pacer, self._translation = pacer, translation

    def push(self, frame: Frame) -> list[Frame]:
        return list(map(self._translation.own_frame, self._pacer.push(self._translation.frame(frame))))

    def flush(self) -> list[Frame]:
        return list(map(self._translation.own_frame, self._pacer.flush()))


class _TranslatedStep(PreparedStep):
    def __init__(self, inner: PreparedStep, translation: Translation, keep: Callable[[Estimate], None]) -> None:
        self.inner, self._translation, self._keep = inner, translation, keep
        self.sent, self.received = inner.sent, inner.received
        self._frame: Frame | None = None

    def begin(self, frame: Frame) -> bool:
        self._frame = frame
        return self.inner.begin(self._translation.frame(frame))

    def inwards(self) -> bool:
        return self.inner.inwards()

    def outwards(self) -> bool:
        return self.inner.outwards()

    def estimate(self) -> Estimate:
        assert self._frame is not None
        self._keep(estimate := self.inner.estimate())
        return self._translation.own_estimate(estimate, self._frame)

    def abandon(self) -> None:
        self.inner.abandon()


class OwnEstimator(AreaEstimator[Any]):
    """A filter's memory lasts while the layout does. A switch's last reading lasts in any case."""

    def __init__(self, inner: AreaEstimator[Any], translation: Translation) -> None:
        super().__init__(translation.given, inner.settings)
        self.inner, self._translation = inner, translation
        ends = inner.area.grid.branches.ends()
        self._layout = np.array([inner.area.own, zlib.crc32(ends.tobytes())], float)
        self._switch_readings: Floats | None = None  # from a snapshot of another layout, until the next step
        self._last: Estimate | None = None

    def pacer(self) -> Pacer:
        pacer = self.inner.pacer()
        return pacer if type(pacer) is Pacer else _TranslatedPacer(pacer, self._translation)

    def step(self, frame: Frame) -> Steps[Estimate]:
        self._last = yield from self.inner.step(self._translation.frame(self._with_switches(frame)))
        return self._translation.own_estimate(self._last, frame)

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        assert self._last is not None
        self._last = yield from self.inner.assess(self._last)
        return self._translation.own_estimate(self._last, estimate.frame)

    def with_power_deviations(self, estimate: Estimate) -> Estimate:
        assert self._last is not None
        own = self._translation.own_estimate(self.inner.with_power_deviations(self._last), estimate.frame)
        return estimate.amended(flow_std=own.flow_std, injection_std=own.injection_std)

    def flow_deviations(self, estimate: Estimate, branches: Ints) -> Floats | None:
        assert self._last is not None
        stds = self.inner.flow_deviations(self._last, branches)
        return None if stds is None else self._translation.own_flow_std(stds, branches)

    def assessed_step(self, frame: Frame) -> Steps[Estimate]:
        self._last = yield from self.inner.assessed_step(self._translation.frame(self._with_switches(frame)))
        return self._translation.own_estimate(self._last, frame)

    def prepared_step(self) -> PreparedStep | None:
        inner = self.inner.prepared_step()
        return inner and _TranslatedStep(inner, self._translation, self._keep)

    def restart(self) -> None:
        self.inner.restart()

    def snapshot(self) -> Mapping[str, Array]:
        snapshot = self.inner.snapshot()
        return {**snapshot, _LAYOUT: self._layout} if snapshot else {}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        if np.array_equal(snapshot[_LAYOUT], self._layout):
            self.inner.restore({name: array for name, array in snapshot.items() if name != _LAYOUT})
        else:
            self._switch_readings = snapshot.get("switches")

    def interrupt(self, period: float) -> None:
        self.inner.interrupt(period)

    def take_over(self, previous: AreaEstimator[Any]) -> None:
        assert isinstance(previous, OwnEstimator)
        self.inner.take_over(previous.inner)

    def _keep(self, estimate: Estimate) -> None:
        self._last = estimate

    def _with_switches(self, frame: Frame) -> Frame:
        if (readings := self._switch_readings) is None:
            return frame
        values, switches = frame.values.copy(), self.area.meters.types == MeterType.STATUS
        values[switches] = np.where(np.isnan(values[switches]), readings, values[switches])
        self._switch_readings = None
        return replace(frame, values=values)


def prepared(plan: Plan, relations: Relations, chart: Chart, layout: Layout) -> Steps[Callable[[], OwnEstimator]]:
    """Let the algorithm settle with the neighbours what it needs in this group. The result makes estimators."""
    translation = Translation(relations, chart, layout)
    area = yield from plan.prepare((yield from equipped_alike(layout.area)))
    return lambda: OwnEstimator(plan.estimator(area), translation)
