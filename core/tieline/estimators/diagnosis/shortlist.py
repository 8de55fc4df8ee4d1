"""From the residuals to the few hypotheses that are worth a trial.

The branches and clocks with the best rough scores are probed exactly,
which shows how well each fault of theirs would fit.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats, Ints
from tieline.estimators.diagnosis.hypotheses import Aspect, Hypothesis
from tieline.estimators.diagnosis.nomination import Nominee, nominate
from tieline.estimators.diagnosis.screening import Scores, Screening
from tieline.estimators.diagnosis.sensitivity import Measured, Sensitivity, end_powers
from tieline.exchange.messages import Steps
from tieline.grid.two_ports import TwoPort

_PROBES, _TRIALS, _BUSES, _LARGEST_BUS = 8, 4, 4, 10
# A rough score can be far below the exact one, and the exact one somewhat below what a trial finds.
_ROUGH, _NONLINEAR = 0.3, 1.05
_OTHER_WINDING = 4.0  # how much better a tap must fit at the to end, where the model does not have it
_NOISE = 16.0  # what a probe explains that was chosen as one of the worst among many, without a fault
_UNEXPLAINED = 0.01  # of what all probes explain together, beyond noise: if the best leaves more, a bus may be split


class _Probed(NamedTuple):
    evidence: Scores
    probes: int
    together: float  # what all the probes explain


class Shortlist:
    """`pull` is W r per port and row."""

    def __init__(self, sensitivity: Sensitivity, screening: Screening, pull: Floats) -> None:
        self._sensitivity, self._screening, self._pull = sensitivity, screening, pull
        self._solver, self._area = sensitivity.solver, sensitivity.solver.area
        self._probed: _Probed | None = None

    def make(self, open_misfits: Floats, least: float, *, with_switching: bool) -> Steps[list[Hypothesis]]:
        """Those that may explain at least so much of the objective, from the likeliest on."""
        evidence = yield from self._screening.scores(self._sensitivity, self._pull, open_misfits)
        rough = [*self._branch_probes(evidence, _ROUGH * least), *self._clock_probes(evidence, _ROUGH * least)]
        if not (probes := [one.hypothesis for one in (yield from nominate(self._area, rough, _PROBES))]):
            return []
        measured, first, found = (yield from self._sensitivity.measure(probes, self._pull)), 0, list[Nominee]()
        for probe in probes:
            if probe.leads and probe.aspect == Aspect.CLOCK:
                found.append(Nominee(measured.of(first, 1).gain, probe))
            elif probe.leads:
                found += self._faults_of(probe.ends[0] // 2, measured, first, evidence, with_status=with_switching)
            first += probe.aspect.parameters
        self._probed = _Probed(evidence, len(probes), measured.of(0, len(measured.pull)).gain)
        return [nominee.hypothesis for nominee in (yield from self._likely(found, least))]

    def splits(self, best: float, *, is_of_model: bool) -> Steps[list[Hypothesis]]:
        """After `make` and its trials: splits that may beat the `best` explanation, if that leaves enough to explain.

        Bad meters are common and splits are dear to probe, so a meter gets more benefit of the doubt than a branch.
        """
        if self._probed is None or self._solver.meters.is_linear:
            return []
        evidence, probes, together = self._probed
        noise = 0 if is_of_model else _NOISE * (probes - 1)
        if together - best < noise + Aspect.SPLIT.penalty + _UNEXPLAINED * together:
            return []
        likely = yield from self._likely((yield from self._splits(evidence, best)), best)
        return [nominee.hypothesis for nominee in likely]

    def _likely(self, found: list[Nominee], least: float) -> Steps[list[Nominee]]:
        merits = [Nominee(gain - one.aspect.penalty, one) for gain, one in found if _NONLINEAR * gain > least]
        return nominate(self._area, merits, _TRIALS)

    def _branch_probes(self, evidence: Scores, least: float) -> list[Nominee]:
        rows = np.flatnonzero(self._screening.is_led & (evidence.branches > least))
        rows = np.sort(rows[np.argsort(-evidence.branches[rows], kind="stable")[: 2 * _PROBES]])
        return [Nominee(float(evidence.branches[row]), Hypothesis(Aspect.FLOW, (2 * row,))) for row in rows.tolist()]

    def _clock_probes(self, evidence: Scores, least: float) -> Iterator[Nominee]:
        for at in np.flatnonzero(evidence.clocks > least):
            yield Nominee(float(evidence.clocks[at]), Hypothesis(Aspect.CLOCK, (), self._screening.clocks[at]))

    def _as_probe(self, aspect: Aspect, end: int) -> Floats:
        """An aspect's parameters as those of a probe from the branch's from end, a column each."""
        through, common = (self._sensitivity.extra_powers(aspect, end) @ [[0.5, 0.5], [-0.5, 0.5]]).T
        return np.array([through.real, through.imag, common.real, common.imag])

    def _faults_of(
        self, branch: int, measured: Measured, first: int, evidence: Scores, *, with_status: bool
    ) -> Iterator[Nominee]:
        through, end = measured.of(first, 2), 2 * branch
        line, (from_kv, to_kv) = TwoPort.of(self._solver.ports.grid.branches, branch), self._screening.base_kv[branch]
        is_closed = self._solver.topology.closed[branch]
        if with_status and (
            not is_closed or self._is_cancelled(branch, through.value, measured.moves[first : first + 2])
        ):
            yield Nominee(
                measured.of(first, 4).gain + float(evidence.open_misfits[branch]), Hypothesis(Aspect.STATUS, (end,))
            )
        given = complex(self._area.grid.branches.ratio[branch]) * (from_kv / to_kv if from_kv * to_kv > 0 else 1)
        possible = {
            Aspect.RATIO: abs(given - 1) > 1e-6,
            Aspect.SHIFT: abs(given.imag) > 1e-9,
            Aspect.REACTANCE: line.impedance.imag != 0,
            Aspect.RESISTANCE: line.impedance.real != 0,
        }
        for aspect in (aspect for aspect, can_be in possible.items() if can_be and is_closed):
            at_from, at_to = (self._gain_of(aspect, one, measured, first) for one in (end, end + 1))
            is_at_to = aspect == Aspect.RATIO and at_to > at_from + _OTHER_WINDING
            yield Nominee(at_to if is_at_to else at_from, Hypothesis(aspect, (end + is_at_to,)))

    def _gain_of(self, aspect: Aspect, end: int, measured: Measured, first: int) -> float:
        directions = np.zeros((len(measured.pull), 1))
        directions[first : first + 4] = self._as_probe(aspect, end)
        return measured.fitted(directions).gain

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

    def _splits(self, evidence: Scores, least: float) -> Steps[list[Nominee]]:
        """The best ways to split the buses around which the branches fit worst."""
        area, buses = self._area, self._sensitivity.ends.ravel()[self._closed_ends]
        scores = np.bincount(buses, evidence.branches[self._closed_ends // 2], area.own)[: area.own]
        degree = np.bincount(buses, minlength=area.own)[: area.own]
        worst = np.flatnonzero((scores > least + Aspect.SPLIT.penalty) & (degree > 1) & (degree <= _LARGEST_BUS))
        worst = worst[np.argsort(-scores[worst], kind="stable")[:_BUSES]].tolist()
        own = [Nominee(float(scores[bus]), Hypothesis(Aspect.SPLIT, meters=(bus,))) for bus in worst]
        found = list[Nominee]()
        for _, chosen in (yield from nominate(area, own, _BUSES)):
            ends = self._closed_ends[buses == chosen.meters[0]].tolist() if chosen.leads else []
            own = [Nominee(1.0, Hypothesis(Aspect.FLOW, (end - end % 2,))) for end in ends]
            probes = [one.hypothesis for one in (yield from nominate(area, own, _LARGEST_BUS))]
            measured = yield from self._sensitivity.measure(probes, self._pull)
            if ends and _NONLINEAR * measured.of(0, len(measured.pull)).gain > least + Aspect.SPLIT.penalty:
                found += self._best_sections(ends, measured)
        return found

    def _best_sections(self, ends: list[int], measured: Measured) -> list[Nominee]:
        through = np.array([self._as_probe(Aspect.SPLIT, end) for end in ends])
        sections = sorted(product((False, True), repeat=len(ends)), key=sum)[1:-1]
        gains = [
            measured.fitted((through * np.array(chosen)[:, None, None]).reshape(-1, 2)).gain for chosen in sections
        ]
        return [
            Nominee(gains[at], Hypothesis(Aspect.SPLIT, tuple(np.compress(sections[at], ends).tolist())))
            for at in np.argsort(np.negative(gains), kind="stable")[:2]
        ]
