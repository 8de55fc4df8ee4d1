"""What a change of the model would do to a solved frame, to first order.

With h the readings' derivatives by some parameters, and g = H^T W h:

    pull = h^T W r        information = h^T W h - g^T G^-1 g

The best parameters are information^-1 pull, and they lower the objective by pull^T information^-1 pull.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.estimators.diagnosis.exposure import Exposure
from tieline.estimators.diagnosis.hypotheses import Aspect, Hypothesis, changed
from tieline.estimators.diagnosis.projection import projected
from tieline.estimators.least_squares.forecast import response_to
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps
from tieline.grid.two_ports import TwoPort
from tieline.measurements.functions import CURRENT

_STEP = 1e-5
# With less than this share of h^T W h left, the state takes up the whole change, and no reading can show it.
_HIDDEN = 1e-11


class Fitted(NamedTuple):
    """The best parameters of one hypothesis."""

    gain: float
    value: Floats
    std: Floats  # infinite for what cannot be seen


class Measured(NamedTuple):
    """The parameters of some hypotheses, one after another."""

    pull: Floats
    information: Floats
    sizes: Floats  # the diagonal of h^T W h

    def fitted(self, directions: Floats) -> Fitted:
        """For parameters that are these combinations of ours, a column each."""
        pull, inverse, is_seen = self._inverted(directions)
        std = np.sqrt(inverse.diagonal()) if is_seen.all() else np.full(len(pull), np.inf)
        return Fitted(float(pull @ inverse @ pull), inverse @ pull, std)

    def gains(self, directions: Floats) -> Floats:
        """The gain of `fitted`, for each of a stack of directions."""
        pull, inverse, _ = self._inverted(directions)
        return np.asarray(np.einsum("si,sij,sj->s", pull, inverse, pull))

    def part(self, first: int, count: int) -> "Measured":
        """Of some of our parameters."""
        some = slice(first, first + count)
        return Measured(self.pull[some], self.information[some, some], self.sizes[some])

    def after(self, first: int, directions: Floats, kept: slice) -> "Measured":
        """Of the `kept` parameters, once these combinations of those from `first` on are fitted."""
        pull, inverse, _ = self.part(first, len(directions))._inverted(directions)
        shared = self.information[kept, first : first + len(directions)] @ directions
        information = self.information[kept, kept] - shared @ inverse @ shared.T
        return Measured(self.pull[kept] - shared @ inverse @ pull, information, self.sizes[kept])

    def _inverted(self, directions: Floats) -> tuple[Floats, Floats, Bools]:
        across = directions.swapaxes(-1, -2)
        size = np.sqrt(np.square(across) @ self.sizes)
        size[size == 0] = np.inf
        scale = size[..., None] * size[..., None, :]
        values, vectors = np.linalg.eigh(across @ self.information @ directions / scale)
        is_seen = values > _HIDDEN
        inverse = (vectors / np.where(is_seen, values, np.inf)[..., None, :]) @ vectors.swapaxes(-1, -2)
        return across @ self.pull, inverse / scale, is_seen

    def of(self, first: int, count: int) -> Fitted:
        """For some of our parameters alone."""
        return self.part(first, count).fitted(np.eye(count))


def end_powers(line: TwoPort, voltage: Complexes) -> Complexes:
    """The power into a closed branch at its two ends."""
    (own, mutual), (far_own, far_mutual) = line.from_end_admittances(), line.turned().from_end_admittances()
    return np.asarray(
        voltage * np.conj([own * voltage[0] + mutual * voltage[1], far_own * voltage[1] + far_mutual * voltage[0]])
    )


class Sensitivity:
    """A solver whose residuals, Jacobian and factor are those of its estimate."""

    def __init__(self, solver: Solver, exposure: Exposure) -> None:
        assert solver.state is not None
        self.solver = solver
        self.exposure = exposure
        self.state = solver.state
        self.ends = exposure.ends

    @cached_property
    def pull(self) -> Floats:
        """W r, per port and row."""
        return self.solver.meters.weight * self.solver.meters.residual

    @cached_property
    def response(self) -> Complexes:
        """That of `Exposure`, in this state."""
        return self.exposure.response(self.solver.meters, self.state)

    def extra_powers(self, aspect: Aspect, end: int) -> Complexes:
        """The MVA more into a branch's from and to end, for each parameter of an aspect at one end."""
        (branch, side), grid = divmod(end, 2), self.solver.ports.grid
        if aspect == Aspect.FLOW:
            return np.array([[1, -1], [1j, -1j], [1, 1], [1j, 1j]])[:, :: 1 - 2 * side]
        line, (vm, va) = TwoPort.of(grid.branches, branch), self.state[self.ends[branch]].T
        voltage = vm * np.exp(1j * va)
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

    def columns(self, hypothesis: Hypothesis) -> Floats:
        """h, shaped (parameters, ports, 2)."""
        ports, entries = self._entries([hypothesis])
        columns = np.zeros((hypothesis.aspect.parameters, len(self.solver.ports), 2))
        columns[:, ports] = entries.transpose(2, 0, 1)
        return columns

    def spoiled(self, hypothesis: Hypothesis) -> Ints:
        """The meters in use, other than exact ones, whose h is not zero."""
        meters, (ports, entries) = self.solver.meters, self._entries([hypothesis])
        is_spoiled = entries.any(axis=2) & (meters.weight[ports] > 0) & (meters.std[ports] > 0)
        return np.sort(self.solver.ports.meter[ports][is_spoiled])

    def measure(self, hypotheses: Sequence[Hypothesis], pull: Floats) -> Steps[Measured]:
        """In one sweep."""
        solver, (ports, entries) = self.solver, self._entries(hypotheses)
        weighted = solver.meters.weight[ports, :, None] * entries
        own = np.vstack([np.einsum("prk,pr->k", entries, pull[ports]), np.einsum("prk,prl->kl", entries, weighted)])
        owner, terms = solver.ports.terms_at(ports)
        pushes = solver.meters.jacobian[terms].swapaxes(1, 2) @ weighted[owner]
        taken_up, sums = yield from projected(solver.gain.system, solver.ports.groups.members[terms], pushes, own)
        information = sums[1:] - taken_up
        return Measured(sums[0], (information + information.T) / 2, sums[1:].diagonal())

    def move(self, hypothesis: Hypothesis, value: Floats) -> Steps[Floats]:
        """How the state follows when the parameters change by `value`. It takes a solve."""
        solver, (ports, entries) = self.solver, self._entries([hypothesis])
        pull = np.zeros(solver.meters.weight.shape)
        pull[ports] = -solver.meters.weight[ports] * (entries @ value)
        return (yield from response_to(solver, pull))

    def _entries(self, hypotheses: Sequence[Hypothesis]) -> tuple[Ints, Floats]:
        """The ports at which h is not zero, and h there, shaped (ports, 2, parameters)."""
        pieces, count = list[tuple[int, Ints, Floats]](), 0
        for hypothesis in hypotheses:
            pieces += [(count, *piece) for piece in self._pieces(hypothesis)]
            count += hypothesis.aspect.parameters
        ports = np.unique(np.concatenate([np.zeros(0, np.int64), *(at for _, at, _ in pieces)]))
        entries = np.zeros((len(ports), 2, count))
        for first, at, values in pieces:
            entries[np.searchsorted(ports, at), :, first : first + values.shape[2]] += values
        return ports, entries

    def _pieces(self, hypothesis: Hypothesis) -> Iterator[tuple[Ints, Floats]]:
        """The terms of its `_entries`. None has a port twice."""
        ports = self.solver.ports
        for meter in hypothesis.meters:
            port, row = divmod(ports.row_of_meter[meter], 2)
            yield np.array([port]), np.eye(2)[None, :, row : row + 1]
        for end in hypothesis.ends:
            for side, powers in enumerate(self.extra_powers(hypothesis.aspect, end).T):
                at = self.exposure.touched(end - end % 2 + side)
                yield at, (self.response[at, :, None].conj() * powers).real
            if hypothesis.aspect == Aspect.SPLIT:  # its ammeters are behind the ideal transformer
                at = self.exposure.touched(end)
                at = at[(ports.end[at] == end) & (ports.family[at] == CURRENT)]
                behind = np.zeros((len(at), 2, 2))
                behind[:, 0, 0] = -self.solver.meters.reading[at, 0]
                behind[:, 1, 1] = 1
                yield at, behind
