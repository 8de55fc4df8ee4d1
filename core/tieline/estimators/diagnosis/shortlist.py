"""From the residuals to the few hypotheses that are worth a trial.

The branches and clocks with the best rough scores are probed exactly,
which shows how well each fault of theirs would fit.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from tieline.arrays import Array, Bools, Floats, Ints
from tieline.estimators.diagnosis.hypotheses import Aspect, Hypothesis
from tieline.estimators.diagnosis.nomination import Nominee, nominate
from tieline.estimators.diagnosis.rivals import Crowd, Rivals
from tieline.estimators.diagnosis.screening import Scores, Screening
from tieline.estimators.diagnosis.sensitivity import Measured, Sensitivity, end_powers
from tieline.estimators.diagnosis.witnesses import has_witnesses
from tieline.exchange.messages import Steps
from tieline.grid.two_ports import TwoPort

_PROBES, _PER_PLACE, _TRIALS, _BUSES, _LARGEST_BUS = 8, 5, 4, 4, 10
# A rough score can be far below the exact one, and the exact one somewhat below what a trial finds.
_ROUGH, _NONLINEAR = 0.3, 1.05
_OTHER_WINDING = 4.0  # how much better a tap must fit at the to end, where the model does not have it
_NOISE = 16.0  # what a probe explains that was chosen as one of the worst among many, without a fault
_UNEXPLAINED = 0.01  # of what all probes explain together, beyond noise: if the best leaves more, a bus may be split


class _Probed(NamedTuple):
    """Some probes' parameters one after another, and in a frame with many errors the readings beside them."""

    measured: Measured
    rivals: Rivals | None

    @property
    def together(self) -> float:
        """What all the probes explain."""
        return self.measured.of(0, len(self.measured.pull)).gain

    def may_win(self, aspect: Aspect, first: int, directions: Floats) -> bool:
        """Whether bad meters leave room for a fault. See `Rivals.leave_room`."""
        return self.rivals is None or self.rivals.leave_room(aspect, first, directions)


def _largest(scores: Array, count: int) -> Ints:
    """Where they are, from the largest on."""
    return np.argsort(-scores, kind="stable")[:count]


@cache
def _sections(branches: int) -> Bools:
    """The ways to put some of a bus's branches on a part of their own, from the fewest on."""
    return np.array(sorted(product((False, True), repeat=branches), key=sum)[1:-1])


class Shortlist:
    """`pull` is W r per port and row. Among a `crowd` of errors, it may be for several `places` at once."""

    def __init__(
        self, sensitivity: Sensitivity, screening: Screening, pull: Floats, crowd: Crowd | None = None, places: int = 1
    ) -> None:
        self._sensitivity, self._screening, self._pull = sensitivity, screening, pull
        self._solver, self._area = sensitivity.solver, sensitivity.solver.area
        self._crowd = crowd
        self._most_trials = places * _TRIALS
        self._most_probes = max(_PROBES, places * _PER_PLACE)
        self._made: tuple[Scores, int, _Probed] | None = None  # with the number of probes

    def make(self, open_misfits: Floats, least: float, *, with_switching: bool) -> Steps[list[Hypothesis]]:
        """Those that may explain at least so much of the objective, from the likeliest on."""
        evidence = yield from self._screening.scores(self._sensitivity, self._pull, open_misfits)
        rough = [*self._branch_probes(evidence, _ROUGH * least), *self._clock_probes(evidence, _ROUGH * least)]
        if not (probes := [one.hypothesis for one in (yield from nominate(self._area, rough, self._most_probes))]):
            return []
        probed, first, found = (yield from self._probe(probes)), 0, list[Nominee]()
        for probe in probes:
            found += yield from self._faults_of(probe, probed, first, evidence, least, with_status=with_switching)
            first += probe.aspect.parameters
        self._made = evidence, len(probes), probed
        return (yield from self._likely(found, least))

    def splits(self, best: float, *, is_of_model: bool) -> Steps[list[Hypothesis]]:
        """After `make` and its trials: splits that may beat the `best` explanation, if that leaves enough to explain.

        Bad meters are common and splits are dear to probe, so a meter gets more benefit of the doubt than a branch.
        """
        if self._made is None or self._solver.meters.is_linear:
            return []
        evidence, probes, probed = self._made
        if probed.rivals is None:
            together, noise = probed.together, 0 if is_of_model else _NOISE * (probes - 1)
            if together - best < noise + Aspect.SPLIT.penalty + _UNEXPLAINED * together:
                return []
        elif not probed.rivals.are_enough_for(Aspect.SPLIT):
            return []
        return (yield from self._likely((yield from self._splits(evidence, best)), best))

    def _probe(self, probes: Sequence[Hypothesis]) -> Steps[_Probed]:
        if self._crowd is None or not self._crowd.has_suspects:
            return _Probed((yield from self._sensitivity.measure(probes, self._pull)), None)
        readings = yield from self._crowd.beside(self._area, probes)
        measured = yield from self._sensitivity.measure([*probes, *readings], self._pull)
        rivals = Rivals(self._crowd, measured, len(readings))
        return _Probed(measured.part(0, len(measured.pull) - len(readings)), rivals)

    def _likely(self, found: list[Nominee], least: float) -> Steps[list[Hypothesis]]:
        merits = [Nominee(gain - one.aspect.penalty, one) for gain, one in found if _NONLINEAR * gain > least]
        likely = []
        for _, hypothesis in (yield from nominate(self._area, merits, self._most_trials)):
            if (yield from self._is_attested(hypothesis)):
                likely.append(hypothesis)
        return likely

    def _is_attested(self, hypothesis: Hypothesis) -> Steps[bool]:
        """The flows that are read on an open branch are witnesses too, which no probe sees."""
        if self._crowd is None or (hypothesis.aspect == Aspect.STATUS and self._crowd.has_open_flows):
            return True
        return (yield from has_witnesses(self._sensitivity, self._pull, self._crowd, hypothesis))

    def _branch_probes(self, evidence: Scores, least: float) -> list[Nominee]:
        rows = np.flatnonzero(self._screening.is_led & (evidence.branches > least))
        rows = np.sort(rows[_largest(evidence.branches[rows], 2 * self._most_probes)])
        return [Nominee(float(evidence.branches[row]), Hypothesis(Aspect.FLOW, (2 * row,))) for row in rows.tolist()]

    def _clock_probes(self, evidence: Scores, least: float) -> Iterator[Nominee]:
        for at in np.flatnonzero(evidence.clocks > least):
            yield Nominee(float(evidence.clocks[at]), Hypothesis(Aspect.CLOCK, (), self._screening.clocks[at]))

    def _as_probe(self, aspect: Aspect, end: int) -> Floats:
        """An aspect's parameters as those of a probe from the branch's from end, a column each."""
        through, common = (self._sensitivity.extra_powers(aspect, end) @ [[0.5, 0.5], [-0.5, 0.5]]).T
        return np.array([through.real, through.imag, common.real, common.imag])

    def _faults_of(
        self, probe: Hypothesis, probed: _Probed, first: int, evidence: Scores, least: float, *, with_status: bool
    ) -> Steps[list[Nominee]]:
        """What may be behind a probe, for the area that leads it. No fault explains more than its probe does."""
        whole = np.eye(probe.aspect.parameters)
        gain, is_cancelled = probed.measured.of(first, len(whole)).gain, False
        may_do = _NONLINEAR * gain > least and probed.may_win(probe.aspect, first, whole)
        if probe.aspect == Aspect.CLOCK:
            return [Nominee(gain, probe)] if probe.leads and may_do else []
        if may_do and with_status:
            extra = probed.measured.of(first, 2).value
            move = yield from self._sensitivity.move(probe, np.append(extra, [0, 0]))
            is_cancelled = probe.leads and self._is_cancelled(probe.branches[0], extra, move)
        if not probe.leads:
            return []
        [branch] = probe.branches
        misfit = float(evidence.open_misfits[branch])
        status = Nominee(gain + misfit, Hypothesis(Aspect.STATUS, (2 * branch,)))
        if not self._solver.topology.closed[branch]:
            is_read = self._crowd is None or misfit > self._crowd.limit
            return [status] if with_status and (is_read or may_do) else []
        return [*[status] * is_cancelled, *self._wrong_data(branch, probed, first)] if may_do else []

    def _wrong_data(self, branch: int, probed: _Probed, first: int) -> Iterator[Nominee]:
        line, (from_kv, to_kv) = TwoPort.of(self._solver.ports.grid.branches, branch), self._screening.base_kv[branch]
        given = complex(self._area.grid.branches.ratio[branch]) * (from_kv / to_kv if from_kv * to_kv > 0 else 1)
        possible = {
            Aspect.RATIO: abs(given - 1) > 1e-6,
            Aspect.SHIFT: abs(given.imag) > 1e-9,
            Aspect.REACTANCE: line.impedance.imag != 0,
            Aspect.RESISTANCE: line.impedance.real != 0,
        }
        for aspect in (aspect for aspect, can_be in possible.items() if can_be):
            sides = np.array(
                [self._as_probe(aspect, 2 * branch + side) for side in range(1 + (aspect == Aspect.RATIO))]
            )
            gains = probed.measured.part(first, Aspect.FLOW.parameters).gains(sides)
            side = int(gains[-1] > gains[0] + _OTHER_WINDING)
            if probed.may_win(aspect, first, sides[side]):
                yield Nominee(float(gains[side]), Hypothesis(aspect, (2 * branch + side,)))

    def _is_cancelled(self, branch: int, extra: Floats, move: Floats) -> bool:
        """Whether the best extra flow takes away most of what a closed branch would then carry."""
        buses, grid = self._sensitivity.ends[branch], self._solver.ports.grid
        state = self._sensitivity.state[buses] + move[buses]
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
        worst = worst[_largest(scores[worst], _BUSES)].tolist()
        own = [Nominee(float(scores[bus]), Hypothesis(Aspect.SPLIT, meters=(bus,))) for bus in worst]
        found = list[Nominee]()
        for _, chosen in (yield from nominate(area, own, _BUSES)):
            ends = self._closed_ends[buses == chosen.meters[0]].tolist() if chosen.leads else []
            own = [Nominee(1.0, Hypothesis(Aspect.FLOW, (end - end % 2,))) for end in ends]
            probes = [one.hypothesis for one in (yield from nominate(area, own, _LARGEST_BUS))]
            probed = yield from self._probe(probes)
            if probed.rivals and not probed.rivals.are_enough_for(Aspect.SPLIT):
                continue
            if ends and _NONLINEAR * probed.together > least + Aspect.SPLIT.penalty:
                found += self._best_sections(ends, probed)
        return found

    def _best_sections(self, ends: list[int], probed: _Probed) -> list[Nominee]:
        through = np.array([self._as_probe(Aspect.SPLIT, end) for end in ends])
        sections = _sections(len(ends))
        directions = (through * sections[:, :, None, None]).reshape(len(sections), -1, 2)
        gains = probed.measured.gains(directions)
        return [
            Nominee(float(gains[at]), Hypothesis(Aspect.SPLIT, tuple(np.compress(sections[at], ends).tolist())))
            for at in _largest(gains, 2)
            if probed.may_win(Aspect.SPLIT, 0, directions[at])
        ]
