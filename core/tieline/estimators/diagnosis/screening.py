"""A rough score for every branch and every clock, from the residuals beside it.

Every fault of a branch looks like extra flows into its two ends. Their pulls are cheap to get for all branches at once,
but their exact variances are not. Those are estimated from the residuals that a few frames of pure noise would leave.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints
from tieline.estimators.diagnosis.sensitivity import Sensitivity
from tieline.exchange.messages import Steps, declared, exchange, shaped
from tieline.measurements.meters import MeterType

_SAMPLES = 12
_LEAST_SHARE = 1e-11  # of h^T W h; a smaller variance is rounding
_TURNED = np.array([-1, -1, 1, 1])  # what a probe's four pulls become when its branch is seen from the other end


@declared
class TieEvidence(NamedTuple):
    """What the sender's readings say of each tie line to the receiver."""

    pulls: Floats
    sums: Floats
    base_kv: Floats


class Scores(NamedTuple):
    """About how much of the objective a fault of each branch and each clock would explain."""

    branches: Floats
    open_misfits: Floats
    clocks: Floats


def clock_groups(area: Area) -> list[tuple[int, ...]]:
    """The angle meters of each device, and of each bus where the device is not named or has several buses."""
    meters, found = area.meters, defaultdict[tuple[str, str, int], list[int]](list)
    for meter in np.flatnonzero(meters.of_type(MeterType.VA, MeterType.IA)).tolist():
        device, bus = meters.devices[meter], meters.bus[meter]
        found[device, "bus", bus].append(meter)
        if device:
            found[device, "zone", area.zones[bus]].append(meter)
    return list(dict.fromkeys(tuple(group) for group in found.values() if len(group) > 1))


def _signs(rows: Ints, sample: int) -> Floats:
    """Noise that depends on each meter's row alone, so that every split of a grid draws the same."""
    mixed = (rows.astype(np.uint64) * np.uint64(_SAMPLES) + np.uint64(sample + 1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray(1.0 - 2.0 * (mixed >> np.uint64(63)))


class Screening:
    """It serves for as long as the switches and the meters that report stay the same. Call `calibrate` first."""

    def __init__(self, area: Area) -> None:
        self._area, self._ends = area, area.grid.branches.ends()
        self.clocks = clock_groups(area)
        self._clock_meters = np.array([meter for group in self.clocks for meter in group], np.int64)
        self._clock_of = np.repeat(np.arange(len(self.clocks)), [len(group) for group in self.clocks])
        self.base_kv = area.grid.buses.base_kv[self._ends]  # at both ends, once the neighbours have told theirs
        self.is_led: Bools = np.ones(len(self._ends), bool)  # this area puts the branch forward
        for other in area.group.live_neighbours:
            self.is_led[area.group.frontiers[other].ties] = area.name < other
        # A split leaves an open tie line out of its graph, unless it was made for this search.
        is_shared = np.isin(np.arange(len(self._ends)), list(area.group.places.ties.values()))
        self._can_be_wrong = (area.grid.branches.impedance != 0) & (self._ends[:, 0] != self._ends[:, 1])
        self._can_be_wrong &= (self._ends.max(axis=1) < area.own) | is_shared
        self._variances, self._clock_variances = np.zeros((len(self._ends), 4)), np.zeros(len(self.clocks))

    def calibrate(self, sensitivity: Sensitivity) -> Steps[None]:
        """Estimate the variances, in one solve for each sample."""
        solver, weight, samples = sensitivity.solver, sensitivity.solver.meters.weight, []
        for sample in range(_SAMPLES):
            noise = solver.ports.by_port(_signs(self._area.meters.rows, sample))
            samples.append((yield from sensitivity.left_of(np.sqrt(weight) * noise)))
        parts = sensitivity.response.real, sensitivity.response.imag
        sizes = np.column_stack([self._at_ends(sensitivity, part**2 * weight).sum(axis=1) for part in parts])
        pulls = np.stack([self._pulls(sensitivity, sample) for sample in samples], axis=1)
        yield from self._add_neighbours(pulls, sizes)
        variances = np.square(pulls).mean(axis=1)
        self._variances = np.where(variances > _LEAST_SHARE * np.tile(sizes, 2), variances, np.inf)
        variances = np.mean([self._of_clocks(sensitivity, sample) ** 2 for sample in samples], axis=0)
        self._clock_variances = np.where(
            variances > _LEAST_SHARE * self._of_clocks(sensitivity, weight), variances, np.inf
        )

    def scores(self, sensitivity: Sensitivity, pull: Floats, open_misfits: Floats) -> Steps[Scores]:
        """`pull` is W r per port and row, and `open_misfits` are per branch."""
        pulls, misfits = self._pulls(sensitivity, pull)[:, None], open_misfits[:, None].copy()
        yield from self._add_neighbours(pulls, misfits)
        squares = pulls[:, 0] ** 2 / self._variances
        is_seen = sensitivity.solver.topology.seen[self._ends].all(axis=1)
        branches = (squares.sum(axis=1) * is_seen + misfits[:, 0]) * self._can_be_wrong
        return Scores(branches, misfits[:, 0], self._of_clocks(sensitivity, pull) ** 2 / self._clock_variances)

    def _of_clocks(self, sensitivity: Sensitivity, per_row: Floats) -> Floats:
        rows = sensitivity.solver.ports.row_of_meter[self._clock_meters]
        return np.bincount(self._clock_of, per_row.flat[rows], len(self.clocks)).astype(float)

    def _at_ends(self, sensitivity: Sensitivity, per_row: Floats) -> Floats:
        """For each branch and end, the sum over the rows that read what flows in there."""
        ports, per_port = sensitivity.solver.ports, per_row[:, 0] + per_row[:, 1]
        at_ends = np.bincount(ports.end + 1, per_port, self._ends.size + 1)[1:].reshape(-1, 2)
        at_buses = np.bincount(ports.bus, per_port * sensitivity.is_injection, len(sensitivity.state))
        return np.asarray(at_ends + at_buses[self._ends], float)

    def _pulls(self, sensitivity: Sensitivity, pull: Floats) -> Floats:
        """Those of the four parameters of each branch's probe."""
        at_ends = [
            self._at_ends(sensitivity, part * pull) for part in (sensitivity.response.real, sensitivity.response.imag)
        ]
        return np.column_stack([both[:, 0] + sign * both[:, 1] for sign in (-1, 1) for both in at_ends])

    def _add_neighbours(self, pulls: Floats, sums: Floats) -> Steps[None]:
        """Complete the tie lines' rows. `pulls` is shaped (branches, samples, 4)."""
        group, far = self._area.group, (self._ends[:, 1] >= self._area.own).astype(np.int64)
        ties = {other: group.frontiers[other].ties for other in group.live_neighbours}
        outwards = {other: np.where(far[rows, None, None], 1, _TURNED) for other, rows in ties.items()}
        send = {
            other: TieEvidence(pulls[rows] * outwards[other], sums[rows], self.base_kv[rows, 1 - far[rows]])
            for other, rows in ties.items()
        }
        for other, told in (yield from exchange(TieEvidence, send, list(ties))).items():
            rows = ties[other]
            pulls[rows] += shaped(told.pulls, *pulls[rows].shape) * outwards[other] * _TURNED
            sums[rows] += shaped(told.sums, *sums[rows].shape)
            self.base_kv[rows, far[rows]] = shaped(told.base_kv, len(rows))
