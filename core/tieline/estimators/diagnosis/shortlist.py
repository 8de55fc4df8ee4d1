"""From the residuals to the few hypotheses that are worth a trial.

Every fault of a branch looks much like an extra flow through it. So all branches get a rough score for that from the
residuals beside them. The best few are probed exactly, which also shows how well each fault of theirs would fit.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints
from tieline.estimators.diagnosis.hypotheses import Aspect, Hypothesis
from tieline.estimators.diagnosis.nomination import Nominee, nominate
from tieline.estimators.diagnosis.sensitivity import Measured, Sensitivity, end_powers
from tieline.exchange.messages import Steps, declared, exchange, shaped
from tieline.grid.two_ports import TwoPort
from tieline.measurements.meters import MeterType

_PROBES, _TRIALS, _LARGEST_BUS = 8, 5, 12
# A rough score can be far below the exact one, and the exact one somewhat below what a trial finds.
_ROUGH, _NONLINEAR = 0.1, 1.05
_BUS_LEAD = 1.5  # how many times the worst reading's score the branches of a split bus have together


@declared
class TieEvidence(NamedTuple):
    """What the sender's readings say of each tie line to the receiver."""

    pulls: Floats
    variances: Floats
    open_misfits: Floats
    base_kv: Floats


class _Evidence(NamedTuple):
    """Per branch, with the neighbours' readings."""

    scores: Floats
    open_misfits: Floats
    base_kv: Floats  # at both ends
    is_led: Bools  # this area puts it forward


def clock_groups(area: Area) -> list[tuple[int, ...]]:
    """The angle meters of each device that has several."""
    meters, found = area.meters, dict[tuple[str, int], list[int]]()
    for meter in np.flatnonzero(meters.of_type(MeterType.VA, MeterType.IA)).tolist():
        if meters.devices[meter]:
            found.setdefault((meters.devices[meter], area.zones[meters.bus[meter]]), []).append(meter)
    return [tuple(group) for group in found.values() if len(group) > 1]


class Shortlist:
    """`pull` is W r per port and row, and `variance` is its variance. `open_misfits` are per branch."""

    def __init__(self, sensitivity: Sensitivity, pull: Floats, variance: Floats, open_misfits: Floats) -> None:
        self._sensitivity, self._pull, self._variance, self._open_misfits = sensitivity, pull, variance, open_misfits
        self._solver, self._area = sensitivity.solver, sensitivity.solver.area

    def make(self, clocks: list[tuple[int, ...]], least: float, *, with_switching: bool) -> Steps[list[Hypothesis]]:
        """Those that may explain at least so much of the objective, from the likeliest on."""
        evidence = yield from self._evidence()
        rough = [*self._branch_probes(evidence, _ROUGH * least), *self._clock_probes(clocks, _ROUGH * least)]
        if not (probes := [one.hypothesis for one in (yield from nominate(self._area, rough, _PROBES))]):
            return []
        measured, first, found = (yield from self._sensitivity.measure(probes, self._pull)), 0, list[Nominee]()
        for probe in probes:
            if probe.leads and probe.aspect == Aspect.CLOCK:
                found.append(Nominee(measured.of(first, 1).gain, probe))
            elif probe.leads:
                found += self._faults_of(probe.ends[0] // 2, measured, first, evidence, with_status=with_switching)
            first += probe.aspect.parameters
        if with_switching and not self._solver.meters.is_linear:
            found += yield from self._splits(evidence, least)
        likely = [Nominee(gain - one.aspect.penalty, one) for gain, one in found if _NONLINEAR * gain > least]
        return [one.hypothesis for one in (yield from nominate(self._area, likely, _TRIALS))]

    def _per_branch(self, per_port: Floats, sign: int) -> Floats:
        """The sum over the ports that read a branch's from end, and `sign` times that for its to end."""
        ports, sensitivity = self._solver.ports, self._sensitivity
        at_ends = np.bincount(ports.end + 1, per_port, sensitivity.ends.size + 1)[1:].reshape(-1, 2)
        at_buses = np.bincount(ports.bus, per_port * sensitivity.is_injection, len(sensitivity.state))
        return np.asarray((at_ends + at_buses[sensitivity.ends]) @ [1, sign], float)  # an empty bincount is of ints

    def _evidence(self) -> Steps[_Evidence]:
        area, group, ends = self._area, self._area.group, self._sensitivity.ends
        parts = self._sensitivity.response.real, self._sensitivity.response.imag
        pulls = np.column_stack([self._per_branch(np.einsum("ij,ij->i", part, self._pull), -1) for part in parts])
        variances = np.column_stack(
            [self._per_branch(np.einsum("ij,ij->i", part**2, self._variance), 1) for part in parts]
        )
        misfits, base_kv, is_led = self._open_misfits.copy(), area.grid.buses.base_kv[ends], np.ones(len(ends), bool)
        far_side, send = (ends[:, 1] >= area.own).astype(np.int64), dict[str, TieEvidence]()
        outwards = (2 * far_side - 1)[:, None]
        for other in group.live_neighbours:
            ties = group.frontiers[other].ties
            send[other] = TieEvidence(
                pulls[ties] * outwards[ties], variances[ties], misfits[ties], base_kv[ties, 1 - far_side[ties]]
            )
        for other, told in (yield from exchange(TieEvidence, send, group.live_neighbours)).items():
            ties = group.frontiers[other].ties
            pulls[ties] -= shaped(told.pulls, len(ties), 2) * outwards[ties]
            variances[ties] += shaped(told.variances, len(ties), 2)
            misfits[ties] += shaped(told.open_misfits, len(ties))
            base_kv[ties, far_side[ties]], is_led[ties] = shaped(told.base_kv, len(ties)), group.name < other
        scores = np.divide(pulls**2, variances, out=np.zeros_like(pulls), where=variances > 0).sum(axis=1)
        can_be_wrong = (area.grid.branches.impedance != 0) & (ends[:, 0] != ends[:, 1])
        is_seen = self._solver.topology.seen[ends].all(axis=1)
        return _Evidence((scores * is_seen + misfits) * can_be_wrong, misfits, base_kv, is_led)

    def _branch_probes(self, evidence: _Evidence, least: float) -> list[Nominee]:
        rows = np.flatnonzero(evidence.is_led & (evidence.scores > least))
        rows = np.sort(rows[np.argsort(-evidence.scores[rows], kind="stable")[: 2 * _PROBES]])
        return [Nominee(float(evidence.scores[row]), Hypothesis(Aspect.FLOW, (2 * row,))) for row in rows.tolist()]

    def _clock_probes(self, clocks: list[tuple[int, ...]], least: float) -> Iterator[Nominee]:
        for meters in clocks:
            rows = self._solver.ports.row_of_meter[list(meters)]
            if (variance := self._variance.flat[rows].sum()) > 0 and self._pull.flat[
                rows
            ].sum() ** 2 > least * variance:
                yield Nominee(float(self._pull.flat[rows].sum() ** 2 / variance), Hypothesis(Aspect.CLOCK, (), meters))

    def _through(self, aspect: Aspect, end: int) -> Floats:
        """An aspect's parameters as extra MW and Mvar from a branch's from end to its to end, a column each."""
        through = self._sensitivity.extra_powers(aspect, end) @ [0.5, -0.5]
        return np.array([through.real, through.imag])

    def _faults_of(
        self, branch: int, measured: Measured, first: int, evidence: _Evidence, *, with_status: bool
    ) -> Iterator[Nominee]:
        flow, end = measured.of(first, 2), 2 * branch
        line, (from_kv, to_kv) = TwoPort.of(self._solver.ports.grid.branches, branch), evidence.base_kv[branch]
        is_closed = self._solver.topology.closed[branch]
        if with_status and (not is_closed or self._is_cancelled(branch, flow.value, measured.moves[first : first + 2])):
            yield Nominee(flow.gain + float(evidence.open_misfits[branch]), Hypothesis(Aspect.STATUS, (end,)))
        given = complex(self._area.grid.branches.ratio[branch]) * (from_kv / to_kv if from_kv * to_kv > 0 else 1)
        possible = {
            Aspect.RATIO: abs(given - 1) > 1e-6,
            Aspect.SHIFT: abs(given.imag) > 1e-9,
            Aspect.REACTANCE: line.impedance.imag != 0,
            Aspect.RESISTANCE: line.impedance.real != 0,
        }
        for aspect in (aspect for aspect, can_be in possible.items() if can_be and is_closed):
            directions = np.zeros((len(measured.pull), 1))
            directions[first : first + 2] = self._through(aspect, end)
            yield Nominee(measured.fitted(directions).gain, Hypothesis(aspect, (end,)))

    def _is_cancelled(self, branch: int, extra: Floats, moves: list[Floats]) -> bool:
        """Whether the best extra flow takes away most of what a closed branch would then carry."""
        buses, grid = self._sensitivity.ends[branch], self._solver.ports.grid
        state = self._sensitivity.state[buses] - extra[0] * moves[0][buses] - extra[1] * moves[1][buses]
        powers = end_powers(TwoPort.of(grid.branches, branch), state[:, 0] * np.exp(1j * state[:, 1]))
        carried = complex(powers @ [0.5, -0.5]) * grid.base_mva
        return abs(carried + complex(*extra)) < 0.7 * abs(carried)

    @cached_property
    def _closed_ends(self) -> Ints:
        return np.flatnonzero(np.repeat(self._solver.topology.closed & (self._area.grid.branches.impedance != 0), 2))

    def _splits(self, evidence: _Evidence, least: float) -> Steps[list[Nominee]]:
        """The best two ways to split the bus around which the branches fit worst."""
        area, buses = self._area, self._sensitivity.ends.ravel()[self._closed_ends]
        scores = np.bincount(buses, evidence.scores[self._closed_ends // 2], area.own)[: area.own]
        degree = np.bincount(buses, minlength=area.own)[: area.own]
        worst = np.flatnonzero((scores > _BUS_LEAD * least) & (degree > 1) & (degree <= _LARGEST_BUS))
        worst = worst[np.argsort(-scores[worst], kind="stable")[:2]].tolist()
        own = [Nominee(float(scores[bus]), Hypothesis(Aspect.SPLIT, meters=(bus,))) for bus in worst]
        found = list[Nominee]()
        for _, chosen in (yield from nominate(area, own, 2)):
            ends = self._closed_ends[buses == chosen.meters[0]].tolist() if chosen.leads else []
            own = [Nominee(1.0, Hypothesis(Aspect.FLOW, (end - end % 2,))) for end in ends]
            probes = [one.hypothesis for one in (yield from nominate(area, own, _LARGEST_BUS))]
            measured = yield from self._sensitivity.measure(probes, self._pull)
            found += self._best_sections(ends, measured) if ends else []
        return found

    def _best_sections(self, ends: list[int], measured: Measured) -> list[Nominee]:
        through = np.array([self._through(Aspect.SPLIT, end) for end in ends])
        sections = sorted(product((False, True), repeat=len(ends)), key=sum)[1:-1]
        gains = [
            measured.fitted((through * np.array(chosen)[:, None, None]).reshape(-1, 2)).gain for chosen in sections
        ]
        return [
            Nominee(gains[at], Hypothesis(Aspect.SPLIT, tuple(np.compress(sections[at], ends).tolist())))
            for at in np.argsort(np.negative(gains), kind="stable")[:2]
        ]
