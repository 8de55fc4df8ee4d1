"""What a change of the model would do to a solved frame, to first order.

With h the readings' derivatives by some parameters, and g = H^T W h:

    pull = h^T W r        information = h^T W h - g^T G^-1 g

The best parameters are information^-1 pull, and they lower the objective by pull^T information^-1 pull.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Complexes, Floats
from tieline.estimators.diagnosis.hypotheses import Aspect, Hypothesis, changed
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Sums
from tieline.grid.two_ports import TwoPort
from tieline.linalg.assembly import times, transposed_times
from tieline.measurements.functions import CURRENT, POWER, VOLTAGE

_STEP = 1e-5
# With less than this share of h^T W h left, the state takes up the whole change, and no reading can show it.
_HIDDEN = 1e-11


@declared
class Sensitivities(NamedTuple):
    """For some parameters: h^T W r, the rows of the information matrix, and the diagonal of h^T W h."""

    pulls: Sums
    information: Sums
    sizes: Sums


class Fitted(NamedTuple):
    """The best parameters of one hypothesis."""

    gain: float
    value: Floats
    std: Floats  # infinite for what cannot be seen


class Measured(NamedTuple):
    """The parameters of some hypotheses, one after another."""

    pull: Floats
    information: Floats
    sizes: Floats
    moves: list[Floats]  # G^-1 g for each: the state moves by minus this

    def fitted(self, directions: Floats) -> Fitted:
        """For parameters that are these combinations of ours, a column each."""
        information, pull = directions.T @ self.information @ directions, directions.T @ self.pull
        size = np.sqrt(np.square(directions).T @ self.sizes)
        size[size == 0] = np.inf
        values, vectors = np.linalg.eigh(information / size / size[:, None])
        seen = values > _HIDDEN
        inverse = (vectors[:, seen] / values[seen]) @ vectors[:, seen].T / size / size[:, None]
        std = np.sqrt(inverse.diagonal()) if seen.all() else np.full(len(pull), np.inf)
        return Fitted(float(pull @ inverse @ pull), inverse @ pull, std)

    def of(self, first: int, count: int) -> Fitted:
        """For some of our parameters alone."""
        return self.fitted(np.eye(len(self.pull))[:, first : first + count])


def end_powers(line: TwoPort, voltage: Complexes) -> Complexes:
    """The power into a closed branch at its two ends."""
    (own, mutual), (far_own, far_mutual) = line.from_end_admittances(), line.turned().from_end_admittances()
    return np.asarray(
        voltage * np.conj([own * voltage[0] + mutual * voltage[1], far_own * voltage[1] + far_mutual * voltage[0]])
    )


class Sensitivity:
    """A solver whose residuals, Jacobian and factor are those of its estimate."""

    def __init__(self, solver: Solver) -> None:
        assert solver.state is not None
        self.solver, self.state = solver, solver.state
        self.voltage: Complexes = self.state[:, 0] * np.exp(1j * self.state[:, 1])
        self.ends = solver.area.grid.branches.ends()
        self.is_injection: Bools = (solver.ports.end < 0) & (solver.ports.family != VOLTAGE)

    @property
    def pull(self) -> Floats:
        """W r, per port and row."""
        return self.solver.meters.weight * self.solver.meters.residual

    @cached_property
    def response(self) -> Complexes:
        """Per port and row: what it reads for each MW more (the real part) and each Mvar more that leaves there."""
        ports, meters = self.solver.ports, self.solver.meters
        response = np.where(ports.family[:, None] == POWER, [1, 1j], 0)
        if len(currents := np.flatnonzero(ports.family == CURRENT)):
            at = meters.projections[currents]
            size, angle = np.where(at[:, :1] > 0, at, ports.values(self.state)[currents]).T
            along = self.voltage[ports.bus[currents]] * np.exp(-1j * angle) / self.state[ports.bus[currents], 0] ** 2
            response[currents] = np.column_stack([along, -1j * along / np.maximum(np.abs(size), 1e-9)])
        return np.asarray(response / self.solver.area.grid.base_mva)

    def extra_powers(self, aspect: Aspect, end: int) -> Complexes:
        """The MVA more into a branch's from and to end, for each parameter of an aspect at one end."""
        (branch, side), grid = divmod(end, 2), self.solver.ports.grid
        if aspect == Aspect.FLOW:
            return np.array([[1, -1], [1j, -1j], [1, 1], [1j, 1j]])[:, :: 1 - 2 * side]
        line, voltage = TwoPort.of(grid.branches, branch), self.voltage[self.ends[branch]]
        steps = _STEP * np.eye(aspect.parameters)
        up, down = (
            [end_powers(changed(line, aspect, side, sign * step), voltage) for step in steps] for sign in (1, -1)
        )
        return np.asarray((np.array(up) - down) * (grid.base_mva / (2 * _STEP) * self.solver.ports.closed[branch]))

    def flows(self, hypothesis: Hypothesis) -> Complexes:
        """The per unit more into each branch end for each parameter, shaped (parameters, branches, 2)."""
        flows = np.zeros((hypothesis.aspect.parameters, *self.ends.shape), complex)
        for end in hypothesis.ends:
            flows[:, end // 2] += self.extra_powers(hypothesis.aspect, end) / self.solver.area.grid.base_mva
        return flows

    def touched(self, end: int) -> Bools:
        """The ports that read what flows into a branch at one end."""
        ports = self.solver.ports
        return np.asarray((ports.end == end) | (self.is_injection & (ports.bus == self.ends.flat[end])))

    def columns(self, hypothesis: Hypothesis) -> Floats:
        """h, shaped (parameters, ports, 2)."""
        ports = self.solver.ports
        columns = np.zeros((hypothesis.aspect.parameters, len(ports), 2))
        if hypothesis.meters:
            columns[0].flat[ports.row_of_meter[list(hypothesis.meters)]] = 1
        for end in hypothesis.ends:
            for side, powers in enumerate(self.extra_powers(hypothesis.aspect, end).T):
                at = np.flatnonzero(self.touched(end - end % 2 + side))
                columns[:, at] += (self.response[at].conj() * powers[:, None, None]).real
            if hypothesis.aspect == Aspect.SPLIT:  # its ammeters are behind the ideal transformer
                at = np.flatnonzero((ports.end == end) & (ports.family == CURRENT))
                columns[0, at, 0] -= self.solver.meters.reading[at, 0]
                columns[1, at, 1] += 1
        return columns

    def measure(self, hypotheses: Sequence[Hypothesis], pull: Floats) -> Steps[Measured]:
        """One solve for each parameter, and a sweep for the sums."""
        solver = self.solver
        columns = np.concatenate([self.columns(one) for one in hypotheses]).reshape(-1, pull.size)
        rows = np.flatnonzero(columns.any(axis=0))
        pushes, moves, weight = [], [], solver.meters.weight
        for column in columns:
            weighted = weight * column.reshape(-1, 2)
            pushes.append(transposed_times(*solver.ports.groups, solver.meters.jacobian, weighted, len(self.state)))
            moves.append((yield from solver.gain.system.solve(pushes[-1], factor=False)).values)
        direct = columns[:, rows] * weight.flat[rows] @ columns[:, rows].T
        pushed = np.array(pushes).reshape(len(columns), -1)
        near = np.flatnonzero(pushed.any(axis=0))
        information = direct - pushed[:, near] @ np.array([move.flat[near] for move in moves]).T
        share = (columns[:, rows] @ pull.flat[rows], information.ravel(), direct.diagonal())
        total = yield from all_reduce(solver.area.group, Sensitivities(*(part.tolist() for part in share)))
        information = np.reshape(total.information, information.shape)
        return Measured(np.array(total.pulls), (information + information.T) / 2, np.array(total.sizes), moves)

    def left_of(self, pull: Floats) -> Steps[Floats]:
        """What is left of W e, for any errors e of the readings, when the state has taken up what it can."""
        groups, meters = self.solver.ports.groups, self.solver.meters
        push = transposed_times(*groups, meters.jacobian, pull, len(self.state))
        move = (yield from self.solver.gain.system.solve(push, factor=False)).values
        return np.asarray(pull - meters.weight * times(*groups, meters.jacobian, move))
