"""From an estimate on a reduction's buses to one of the file's nodes, switches and meters."""

import numpy as np

from tieline.analysis.powers import is_lossless
from tieline.arrays import Array, Complexes, Floats, Ints
from tieline.estimates import Estimate, MeterStatus
from tieline.measurements.meters import Frame, MeterType
from tieline.model_errors import Action, Finding, distinct, relocated
from tieline.stations.balance import Balance
from tieline.stations.reduction import Reduction
from tieline.stations.unfed import is_off


class Expansion:
    """`settings` has the last reading of each status and tap, and NaN for every other meter."""

    def __init__(self, reduction: Reduction) -> None:
        self._reduction, self._wiring = reduction, reduction.wiring
        self._balance = Balance(self._wiring)
        self._switches = np.flatnonzero(reduction.sections.conducting & ~reduction.sections.kept)
        self._totals = len(reduction.passed) + np.arange(reduction.sums.group_of.max(initial=-1) + 1)
        meters = self._wiring.meters
        self._statuses = np.flatnonzero(meters.types == MeterType.STATUS)
        self._taps = np.flatnonzero(meters.types == MeterType.TAP)
        self._settings = np.setdiff1d(np.append(self._statuses, self._taps), reduction.passed)

    def estimate(self, inner: Estimate, frame: Frame, settings: Floats) -> Estimate:
        """For the `frame` from which that of `inner` was made."""
        estimate = self.outline(inner, frame, settings)
        flows, shunt = self._flows(inner), self._reduction.operated.buses.shunt
        shunt = shunt.real.astype(complex) if is_lossless(inner) else shunt
        injections, through = self._balance.solved(estimate.voltage, shunt, flows, self._switches, estimate.fitted)
        flows[self._switches] = np.column_stack([through, -through])
        return estimate.amended(flows=flows, unit_powers=self._unit_powers(injections, estimate))

    def outline(self, inner: Estimate, frame: Frame, settings: Floats) -> Estimate:
        """The same without the flows and the units' powers, which cost most."""
        reduction, bus_of, sums = self._reduction, self._reduction.bus_of, self._reduction.sums
        closed = reduction.sections.closed.copy()
        closed[reduction.branches] = inner.closed
        shares, objective, freedom = sums.shared_out(frame.values, frame.stds, inner.fitted[self._totals])
        status = self._per_meter(inner.meter_status, MeterStatus.UNUSED)
        status[np.isnan(frame.values) & (status == MeterStatus.OK)] = MeterStatus.UNUSED
        status[self._settings[~np.isnan(frame.values[self._settings])]] = MeterStatus.OK
        fitted = np.full(len(status), np.nan)
        fitted[reduction.passed] = reduction.reversed(inner.fitted[: len(reduction.passed)])
        # Which of a sum's readings is the bad one is not known, so neither is what each should have read.
        fitted[sums.meters] = np.where(status[sums.meters] == MeterStatus.BAD, np.nan, shares)
        fitted[self._statuses] = closed[self._wiring.meters.branch[self._statuses]]
        fitted[self._taps] = settings[self._taps]
        is_sound = inner.meter_status[self._totals] != MeterStatus.BAD
        normalized, std = inner.normalized_residual, inner.state_std
        return inner.amended(
            frame=frame,
            state=inner.state[bus_of],
            state_std=None if std is None else std[bus_of],
            bus_status=inner.bus_status[bus_of],
            closed=closed,
            flows=None,
            fitted=fitted,
            meter_status=status,
            normalized_residual=None if normalized is None else self._per_meter(normalized, np.nan),
            objective=inner.objective + float(objective[is_sound].sum()),
            degrees_of_freedom=inner.degrees_of_freedom + int(freedom[is_sound].sum()),
            dropped=np.array(
                [(turn, one) for turn, meter in inner.dropped.tolist() for one in self._behind(meter)], np.int64
            ).reshape(-1, 2),
            findings=self._findings(inner),
            columns={name: values[bus_of] for name, values in inner.columns.items()},
            warnings=(*inner.warnings, *reduction.warnings),
        )

    def with_power_deviations(self, estimate: Estimate, inner: Estimate) -> Estimate:
        """Those of `inner`. A closed switch has none, and a bus's injection stands at its first node."""
        if inner.flow_std is None or inner.injection_std is None:
            return estimate
        reduction = self._reduction
        flows = np.where(estimate.closed, np.nan, 0.0)[:, None, None] * np.ones((2, 4))
        flows[reduction.branches] = inner.flow_std
        injections = np.full_like(estimate.state, np.nan)
        injections[reduction.nodes] = inner.injection_std
        return estimate.amended(flow_std=flows, injection_std=injections)

    def _findings(self, inner: Estimate) -> tuple[Finding, ...]:
        """What is found of a sum is found of its first reading, and might be any other of them."""
        reduction, found = self._reduction, list[Finding]()
        for finding in relocated(inner.findings, reduction.nodes, reduction.branches, np.arange(len(reduction.meters))):
            if not finding.is_at_meter:
                found.append(finding)
            elif finding.at < len(reduction.passed):
                found.append(self._as_read(finding))
            else:
                for turn, meter in enumerate(self._behind(finding.at).tolist()):
                    action = Action.ALTERNATIVE if turn else finding.action
                    found.append(Finding(finding.kind, meter, finding.case, action, score=finding.score))
        return distinct(found)

    def _as_read(self, finding: Finding) -> Finding:
        sign = self._reduction.signs[finding.at]
        meter = int(self._reduction.passed[finding.at])
        return finding._replace(at=meter, given=finding.given * sign, estimated=finding.estimated * sign)

    def _per_meter(self, values: Array, blank: float) -> Array:
        """A sum's value stands for each of the readings that count in it."""
        passed, sums = self._reduction.passed, self._reduction.sums
        spread = np.full(len(self._wiring.meters), blank, values.dtype)
        spread[passed] = values[: len(passed)]
        spread[sums.meters[sums.counted]] = values[self._totals][sums.group_of[sums.counted]]
        return spread

    def _behind(self, meter: int) -> Ints:
        """The table's meters that make up one of the reduction's."""
        passed, sums = self._reduction.passed, self._reduction.sums
        if meter < len(passed):
            return passed[meter : meter + 1]
        return np.asarray(sums.meters[sums.counted[sums.group_of[sums.counted] == meter - len(passed)]])

    def _unit_powers(self, injections: Complexes, estimate: Estimate) -> Complexes | None:
        """A unit that is out of service or switched off has none."""
        units, counted = self._wiring.equipment.units, self._wiring.units
        powers = np.zeros(len(units), complex)
        powers[counted] = injections[: len(counted)]
        np.negative(powers, out=powers, where=units.signs < 0)
        powers[is_off(estimate)[units.bus]] = 0
        return powers + 0 if len(units) else None

    def _flows(self, inner: Estimate) -> Complexes:
        """Those of all but the switches that have vanished in their buses."""
        reduction, operated, looped = self._reduction, self._reduction.operated, self._reduction.looped
        flows, voltage = np.zeros((len(operated.branches), 2), complex), inner.voltage
        given = reduction.grid.branches.flows(voltage, inner.closed) if inner.flows is None else inner.flows
        flows[reduction.branches] = given
        voltage = voltage[reduction.bus_of]
        if len(looped):
            flows[looped] = operated.branches.take(looped).flows(voltage, reduction.sections.closed[looped])
        return flows
