"""The switches that may be reported wrongly, in the substations where the readings fit worst."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Floats, Ints
from tieline.exchange.components import component_of
from tieline.measurements.meters import CLEAR, Frame, MeterType
from tieline.stations.operation import Move
from tieline.stations.sections import Sections

_LOSSES = 0.15  # the share of a flow that may be lost on the way from a branch's other end
_UNREAD = 0.05  # the share of its substation's misfit that speaks against a switch whose flow is not read


class Suspicion(NamedTuple):
    """Moves that all have the same effect, such as the opening of one of several switches in series."""

    score: float
    moves: tuple[Move, ...]


def misfit_by_node(sections: Sections, squares: Floats) -> Floats:
    """From one for each meter. That of a flow counts at both ends of its branch."""
    wiring, (node, branch) = sections.wiring, _places(sections)
    on_branch = branch >= 0
    nodes = np.append(node, wiring.ends[branch[on_branch]].sum(axis=1) - node[on_branch])
    return np.bincount(nodes, np.append(squares, squares[on_branch]), wiring.size).astype(float)


def _places(sections: Sections) -> tuple[Ints, Ints]:
    """Each meter's node and branch, with those on switches moved to the branches that these feed."""
    node, branch = sections.wiring.meters.bus.copy(), sections.wiring.meters.branch.copy()
    for meter, terminal in sections.moved.items():
        node[meter], branch[meter] = terminal.node, terminal.branch
    return node, branch


class Suspects:
    """A closed switch is suspect unless the readings beside it show that power flows through it."""

    def __init__(self, sections: Sections, frame: Frame, misfit: Floats) -> None:
        self._sections, self._wiring = sections, sections.wiring
        wiring, point = self._wiring, self._wiring.point
        self._misfit = np.bincount(point, misfit, wiring.size)
        self._ends = point[wiring.ends]
        at = np.append(self._ends[~wiring.is_switch], point[wiring.injector_node])
        self._is_used: Bools = (np.bincount(at, minlength=wiring.size) > 0) | wiring.has_shunt
        self._is_used[point[wiring.meters.bus[wiring.meters.types <= MeterType.VA]]] = True
        # Per point: the active power that is read to leave it, or NaN, and the square of how far that may be off.
        leaving, doubt = np.concatenate([self._branch_flows(frame), self._consumption(frame)]).T
        self._leaving, self._doubt = (np.bincount(at, part, wiring.size) for part in (leaving, doubt**2))

    def _branch_flows(self, frame: Frame) -> Floats:
        wiring, (node, branch) = self._wiring, _places(self._sections)
        values, read = frame.values.copy(), np.full((len(wiring.ends), 2, 2), np.nan)
        for meter, terminal in self._sections.moved.items():
            values[meter] *= terminal.sign
        rows = np.flatnonzero((wiring.meters.types == MeterType.P) & (branch >= 0) & ~np.isnan(values))
        side = (wiring.ends[branch[rows], 0] != node[rows]).astype(np.int64)
        read[branch[rows], side] = np.column_stack([values[rows], CLEAR * frame.stds[rows]])
        flow, doubt = read[:, ::-1, 0], read[:, ::-1, 1]
        from_afar = np.stack([-flow, doubt + _LOSSES * np.abs(flow)], axis=2)
        return np.where(np.isnan(read), from_afar, read)[~wiring.is_switch].reshape(-1, 2)

    def _consumption(self, frame: Frame) -> Floats:
        read, is_active = (
            np.full((len(self._wiring.injector_node), 2), np.nan),
            self._wiring.meters.types == MeterType.P,
        )
        for meter, (sign, cover) in self._sections.covers.items():
            if len(cover) == 1 and is_active[meter] and not np.isnan(frame.values[meter]):
                read[cover[0]] = -sign * frame.values[meter], CLEAR * frame.stds[meter]
        return read

    def at(self, site: int) -> list[Suspicion]:
        """Those of one of the wiring's `sites`. Breakers come before disconnectors, as in the grid."""
        wiring = self._wiring
        nodes = np.flatnonzero(wiring.sites == site)
        switches = np.flatnonzero(wiring.is_switch & wiring.in_service & (wiring.sites[wiring.ends[:, 0]] == site))
        alike, scores = defaultdict[object, list[Move]](list), dict[object, float]()
        for move, one, other in self._effects(nodes, switches):
            parts = frozenset(frozenset(side[self._is_used[side]].tolist()) for side in (one, other))
            if all(parts) and (score := self._score(one, other, closes=bool(move.value))):
                alike[parts].append(move)
                scores.setdefault(parts, score)
        return [Suspicion(scores[parts], tuple(moves)) for parts, moves in alike.items()]

    def _effects(self, nodes: Ints, switches: Ints) -> Iterator[tuple[Move, Ints, Ints]]:
        """Each move that joins or parts two sets of nodes."""
        ends, is_closed = np.searchsorted(nodes, self._ends[switches]), self._sections.conducting[switches]
        for switch, (one, other), opens in zip(switches.tolist(), ends, is_closed, strict=True):
            part = component_of(len(nodes), ends[is_closed & (switches != switch)])
            if part[one] != part[other]:
                yield Move(switch, value=float(not opens)), nodes[part == part[one]], nodes[part == part[other]]

    def _score(self, one: Ints, other: Ints, *, closes: bool) -> float:
        misfits = [float(self._misfit[side].sum()) for side in (one, other)]
        if closes:
            return sum(misfits)
        flows = np.array([abs(self._leaving[side].sum()) - np.sqrt(self._doubt[side].sum()) for side in (one, other)])
        if np.isnan(flows).all():
            return min(misfits) + _UNREAD * sum(misfits)
        return sum(misfits) if (flows <= 0).any() else 0.0
