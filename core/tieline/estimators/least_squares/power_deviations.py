"""The exact deviations of every flow and injection, metered or not."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Complexes, Floats, Ints
from tieline.compiled import kernel_part, lean_kernel
from tieline.estimates import Estimate
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.linalg.assembly import times
from tieline.linalg.cholesky import BlockCholesky
from tieline.linalg.pattern import Groups
from tieline.measurements.meters import MeterType
from tieline.measurements.ports import Ports
from tieline.measurements.units import standard_meters

_SAME_AXES, _BOTH = np.zeros((0, 2, 2)), np.arange(2)


class Doubt(NamedTuple):
    """What one deviation of a parameter that was fitted to the readings does."""

    state: Floats
    flows: Complexes  # per branch end, at the same state


class Spread(NamedTuple):
    """The covariance that `matrix` has at a state. `axes` are those of its `Uncertainty`."""

    state: Floats
    meters: MeterTerm
    matrix: BlockCholesky
    axes: Floats | None

    def covariances(self, groups: Groups, jacobian: Floats) -> Floats:
        """Of each port's (p, q, vm)."""
        return self.matrix.group_covariances(groups, jacobian, _SAME_AXES if self.axes is None else self.axes)


class PowerDeviations:
    """A port at each branch end and at each own bus. They are in no gain matrix, so a solve pays nothing for them."""

    def __init__(self, area: Area) -> None:
        grid, count = area.grid, len(area.grid.branches)
        bus = np.concatenate([grid.branches.ends().ravel(), np.arange(area.own)])
        branch = np.concatenate([np.repeat(np.arange(count), 2), np.full(area.own, -1)])
        self._ports = Ports(grid, standard_meters(grid, np.full(len(bus), MeterType.P), bus, branch))
        self._port_of = self._ports.row_of_meter // 2

    def added(self, estimate: Estimate, spread: Spread, doubts: Sequence[Doubt]) -> Estimate:
        """The estimate with them."""
        ports, state, jacobian = self._ports, spread.state, self._jacobian(spread)
        covariances = spread.covariances(ports.groups, jacobian)
        for doubt in doubts:
            direct = np.zeros(len(state), complex)
            np.add.at(direct, ports.grid.branches.ends(), doubt.flows)
            direct = np.where(ports.end < 0, direct[ports.bus], doubt.flows.ravel()[ports.end])
            moved = times(*ports.groups, jacobian, doubt.state) + np.column_stack([direct.real, direct.imag])
            moved = np.column_stack([moved, doubt.state[ports.bus, 0]])
            covariances += moved[:, :, None] * moved[:, None, :]
        flows, injections = np.empty((len(estimate.closed), 2, 4)), np.full((len(state), 2), math.nan)
        _deviations(covariances, ports.values(state), state, ports.bus, self._port_of, flows, injections)
        return estimate.amended(flow_std=flows, injection_std=injections)

    def of_branches(self, branches: Ints, spread: Spread) -> Floats:
        """The rows of `flow_std` for these alone. A port on a branch has two terms."""
        ports, state = self._ports, spread.state
        chosen = self._port_of[(2 * branches[:, None] + _BOTH).ravel()]
        terms = (ports.groups.starts[chosen][:, None] + _BOTH).ravel()
        groups = Groups(np.arange(0, len(terms) + 1, 2, dtype=np.uint32), ports.groups.members[terms])
        covariances = spread.covariances(groups, self._jacobian(spread)[terms])
        flows, powers = np.empty((len(branches), 2, 4)), ports.values(state)[chosen]
        _deviations(covariances, powers, state, ports.bus[chosen], np.arange(len(chosen)), flows, np.empty((0, 2)))
        return flows

    def _jacobian(self, spread: Spread) -> Floats:
        ports, given = self._ports, spread.meters.ports
        if ports.grid is not given.grid or ports.closed is not given.closed:
            ports.grid = given.grid
            ports.switch(given.closed)
        return spread.meters.derivatives(ports, spread.state)


@lean_kernel
def _deviations(
    covariances: Floats, power: Floats, state: Floats, bus: Ints, port_of: Ints, flows: Floats, injections: Floats
) -> None:
    """From the covariances of (p, q, vm). Those of |S| and of |I| = |S| / vm are along the power's own direction."""
    for place in range(len(port_of)):
        port = port_of[place]
        pp, pq, qq = covariances[port, 0, 0], covariances[port, 0, 1], covariances[port, 1, 1]
        if place >= 2 * len(flows):
            injections[bus[port], 0], injections[bus[port], 1] = _root(pp), _root(qq)
            continue
        size, vm = math.hypot(power[port, 0], power[port, 1]), max(abs(state[bus[port], 0]), 1e-9)
        cosine, sine = (power[port, 0] / size, power[port, 1] / size) if size else (1.0, 0.0)
        along, current = cosine * cosine * pp + 2 * cosine * sine * pq + sine * sine * qq, size / vm
        with_voltage = cosine * covariances[port, 0, 2] + sine * covariances[port, 1, 2]
        out = flows[place // 2, place % 2]
        out[0], out[1], out[2] = _root(pp), _root(qq), _root(along)
        out[3] = _root(along - 2 * current * with_voltage + current * current * covariances[port, 2, 2]) / vm


@kernel_part
def _root(variance: float) -> float:
    """Rounding leaves an exact reading's variance on either side of 0, and a fixed variable's near 1e-100."""
    return 0.0 if variance < 1e-60 else math.sqrt(variance)
