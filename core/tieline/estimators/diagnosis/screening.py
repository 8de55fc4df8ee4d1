"""A rough score for every branch and every clock, from the residuals beside it.

Every fault of a branch looks like extra flows into its two ends. Their pulls are cheap to get for all branches at once,
but their exact variances are not. Those are estimated from the residuals that a few frames of pure noise would leave.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.compiled import kernel
from tieline.estimators.diagnosis.sensitivity import Sensitivity
from tieline.estimators.least_squares.forecast import left_of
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


@kernel
def _probe_pulls(place: Ints, place_count: int, ends: Ints, response: Complexes, pull: Floats) -> Floats:
    """Those of the four parameters of each branch's probe."""
    at_places, pulls = np.zeros((place_count + 1, 2)), np.empty((len(ends), 4))
    for port in range(len(place)):
        for row in range(2):
            at_places[place[port], 0] += response[port, row].real * pull[port, row]
            at_places[place[port], 1] += response[port, row].imag * pull[port, row]
    for branch in range(len(ends)):
        for part in range(2):
            at_from = at_places[2 * branch, part] + at_places[ends.size + ends[branch, 0], part]
            at_to = at_places[2 * branch + 1, part] + at_places[ends.size + ends[branch, 1], part]
            pulls[branch, part] = at_from - at_to
            pulls[branch, 2 + part] = at_from + at_to
    return pulls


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
        self._weights = np.zeros((len(self._ends), 4))  # one over the variance of each pull
        self._clock_variances = np.zeros(len(self.clocks))

    def calibrate(self, sensitivity: Sensitivity) -> Steps[None]:
        """Estimate the variances, in one solve for each sample."""
        solver, weight, samples = sensitivity.solver, sensitivity.solver.meters.weight, []
        for sample in range(_SAMPLES):
            noise = solver.ports.by_port(_signs(self._area.meters.rows, sample))
            samples.append((yield from left_of(solver, np.sqrt(weight) * noise)))
        response = sensitivity.response
        sizes = self._pulls(sensitivity, response.real**2 + 1j * response.imag**2, weight)[:, 2:].copy()
        pulls = np.stack([self._pulls(sensitivity, response, sample) for sample in samples], axis=1)
        yield from self._add_neighbours(pulls, sizes)
        variances = np.einsum("bsp,bsp->bp", pulls, pulls) / _SAMPLES
        is_seen = solver.topology.seen[self._ends].all(axis=1, keepdims=True)
        self._weights = is_seen / np.where(variances > _LEAST_SHARE * np.tile(sizes, 2), variances, np.inf)
        variances = np.mean([self._of_clocks(sensitivity, sample) ** 2 for sample in samples], axis=0)
        self._clock_variances = np.where(
            variances > _LEAST_SHARE * self._of_clocks(sensitivity, weight), variances, np.inf
        )

    def scores(self, sensitivity: Sensitivity, pull: Floats, open_misfits: Floats) -> Steps[Scores]:
        """`pull` is W r per port and row, and `open_misfits` are per branch."""
        pulls, misfits = self._pulls(sensitivity, sensitivity.response, pull)[:, None], open_misfits[:, None].copy()
        yield from self._add_neighbours(pulls, misfits)
        explained = np.einsum("bp,bp,bp->b", pulls[:, 0], pulls[:, 0], self._weights)
        branches = (explained + misfits[:, 0]) * self._can_be_wrong
        return Scores(branches, misfits[:, 0], self._of_clocks(sensitivity, pull) ** 2 / self._clock_variances)

    def _of_clocks(self, sensitivity: Sensitivity, per_row: Floats) -> Floats:
        rows = sensitivity.solver.ports.row_of_meter[self._clock_meters]
        return np.bincount(self._clock_of, per_row.flat[rows], len(self.clocks)).astype(float)

    def _pulls(self, sensitivity: Sensitivity, response: Complexes, pull: Floats) -> Floats:
        exposure = sensitivity.exposure
        return _probe_pulls(exposure.place, exposure.place_count, self._ends, response, pull)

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
