"""Trying the switches and positions near a frame's worst readings. Only its owners learn which one is on trial."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.diagnosis.hypotheses import MARGIN, Aspect, Hypothesis
from tieline.estimators.diagnosis.nomination import Nominee, nominate
from tieline.estimators.switched.forming import Former
from tieline.estimators.switched.trials import Outcome
from tieline.exchange.collectives import sum_by_bus
from tieline.exchange.messages import Steps
from tieline.stations.operation import Lineup, Move
from tieline.stations.suspects import Suspects, Suspicion, misfit_by_node

_SITES, _SWITCHES, _CHANGERS, _ROUNDS = 12, 16, 6, 4
_PROMISING = 0.5  # of what the best trial explains: what a changer must be expected to, for another position


class Tried(NamedTuple):
    """The cost after any one of some moves. In the other areas there is one blank move."""

    cost: float
    moves: tuple[Move, ...]
    std: float = np.nan  # of a position


class _Changer:
    """The cost is about a parabola in the position, so a few trials find its least."""

    def __init__(self, meter: int, positions: Floats, read: float, cost: float, score: float) -> None:
        self.meter, self._positions, self._score = meter, positions, score
        self.costs = {read: cost}

    def _parabola(self) -> Floats | None:
        """Through the three best positions so far, in steps from the best."""
        known = sorted(self.costs, key=self.costs.__getitem__)[:3]
        if len(known) < 3 or not np.isfinite(self.costs[known[2]]):
            return None
        return np.polyfit(np.subtract(known, known[0]), [self.costs[at] for at in known], 2)

    def std(self) -> float:
        """How many steps from the best it takes for the cost to rise by 1."""
        parabola = self._parabola()
        return float(parabola[0] ** -0.5) if parabola is not None and parabola[0] > 0 else np.nan

    def proposals(self, enough: float) -> Iterator[Suspicion]:
        """The positions to try next, if they may cost less than `enough`."""
        known = sorted(self.costs, key=self.costs.__getitem__)
        untried = self._positions[~np.isin(self._positions, known)]
        if len(known) == 1:
            chosen = untried[np.argsort(np.abs(untried - known[0]), kind="stable")[:2]]
        elif (parabola := self._parabola()) is None:
            return
        else:
            expected = np.polyval(parabola, untried - known[0])
            order = np.argsort(expected, kind="stable")[:1]
            chosen = untried[order[expected[order] < min(enough, self.costs[known[0]])]]
        for position in chosen.tolist():
            yield Suspicion(self._score, (Move(meter=self.meter, value=position),))


class Candidates:
    """`standing` is the outcome of the `lineup` as it is, and `cost_after` gives the group's cost after a move."""

    def __init__(
        self, former: Former, lineup: Lineup, standing: Outcome, cost_after: Callable[[Move], Steps[float]]
    ) -> None:
        self._former, self._lineup, self._standing, self._cost_after = former, lineup, standing, cost_after

    def tried(self, least: float) -> Steps[list[Tried]]:
        """Those in the substations whose readings are off by at least so much, from the best on."""
        wiring, standing = self._former.wiring, self._standing
        misfit = yield from sum_by_bus(self._former.area.group, misfit_by_node(standing.sections, standing.squares()))
        of_site = np.bincount(wiring.sites[: wiring.own], misfit[: wiring.own], wiring.size)
        worst = [site for site in np.argsort(-of_site, kind="stable")[:_SITES].tolist() if of_site[site] > least]
        suspects = Suspects(standing.sections, standing.estimate.frame, misfit) if worst else None
        own = [one for site in worst if suspects for one in suspects.at(site)]
        for switch in np.flatnonzero(wiring.is_tie_switch & (wiring.ends[:, 0] < wiring.own)).tolist():
            near, far = wiring.ends[switch]
            if (score := of_site[wiring.sites[near]] + misfit[far]) > least:
                own.append(Suspicion(score, (self._turned(switch),)))
        found = yield from self._trials(sorted(own, key=lambda one: one.moves[0].switch), Aspect.STATUS, _SWITCHES)
        settings, scores = self._lineup.settings, of_site[wiring.sites[wiring.meters.bus]]
        changers = [
            _Changer(meter, positions, settings[meter], standing.cost, scores[meter])
            for meter, positions in self._former.taps.stepped(settings).items()
            if scores[meter] > least
        ]
        found += yield from self._positions(changers, min([standing.cost, *(one.cost for one in found)]))
        return sorted(found, key=lambda one: round(min(one.cost, 1e30), 2))

    def _turned(self, switch: int) -> Move:
        return Move(switch, value=float(not self._standing.sections.closed[switch]))

    def _positions(self, changers: list[_Changer], best: float) -> Steps[list[Tried]]:
        found, of_meter = list[Tried](), {changer.meter: changer for changer in changers}
        for _ in range(_ROUNDS):
            enough = best + MARGIN + (1 - _PROMISING) * min(self._standing.cost - best, 1e30)
            own = [one for changer in changers for one in changer.proposals(enough)]
            if not (new := (yield from self._trials(own, Aspect.RATIO, 2 * _CHANGERS))):
                break
            for cost, (move,), _ in new:
                if move.meter >= 0:
                    of_meter[move.meter].costs[move.value] = cost
            changers = [changer for changer in changers if len(changer.costs) > 1]
            found, best = found + new, min(best, *(one.cost for one in new))
        stds = {meter: changer.std() for meter, changer in of_meter.items()}
        return [one._replace(std=stds.get(one.moves[0].meter, np.nan)) for one in found]

    def _trials(self, own: Sequence[Suspicion], aspect: Aspect, most: int) -> Steps[list[Tried]]:
        is_shared = np.append(self._former.wiring.is_tie_switch, False)
        nominees = [
            Nominee(score, Hypothesis(aspect, (2 * moves[0].switch,) * int(is_shared[moves[0].switch]), (at,)))
            for at, (score, moves) in enumerate(own)
        ]
        found = []
        for _, chosen in (yield from nominate(self._former.area, nominees, most)):
            moves = own[chosen.meters[0]].moves if chosen.leads else (*map(self._turned, chosen.branches), Move())[:1]
            found.append(Tried((yield from self._cost_after(moves[0])), moves))
        return found
