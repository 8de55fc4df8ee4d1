"""The zones' own filters, from one frame to the next: the prediction, the test for a jump, and the update.

No zone's filter ever takes in another zone's readings, so the beliefs that the grid's estimate joins are independent.
"""

from typing import NamedTuple

import numpy as np

from tieline.analysis.bad_data import default_threshold
from tieline.arrays import Array, Bools, Codes, Floats, any_in_row
from tieline.estimators.track.belief import Belief
from tieline.estimators.track.growth import Growth
from tieline.estimators.track.noise import Series, Speeds
from tieline.estimators.track.square_root import VAGUE
from tieline.estimators.track.zones import Coordinates, Kind, Zones

# The share of each frame's common movement that goes into the trend, and the trend's doubt as a share of itself.
_TREND_GAIN, _TREND_DOUBT = 0.1, 0.5
_FARTHEST = 0.05  # a trend is followed no further over a gap
_MARGIN = 1.2  # too high a speed costs little accuracy, and too low a one makes the deviations untrue
_RARER = 100  # than false alarms of bad data are those of a jump
# An exact reading never moves, and a prior as stiff as its weight would keep the solve from meeting it.
_LOOSER = 100.0
# The shares of their size by which all coordinates of a zone may have jumped, each its own way.
_SCATTERS = np.array([0.0, 0.003, 0.01, 0.03, 0.1, 0.3])


class Past(NamedTuple):
    """All that the zones remember."""

    kinds: Codes
    values: Floats  # the coordinates in the last estimate of the whole grid
    belief: Belief
    speeds: Speeds
    growth: Floats  # for each zone, the sum of the shares by which its injections have grown together
    trend: Floats  # and that share for each second
    patch_growth: Floats  # the same sum for the loads of each of its patches

    @classmethod
    def nothing(cls, zones: Zones) -> "Past":
        """Before any reading."""
        blank, none = np.zeros(zones.shape), np.zeros(zones.shape[0])
        belief, speeds = Belief.vague(zones), Speeds.unknown(zones)
        return cls(blank.astype(np.uint8), blank, belief, speeds, none, none, np.zeros(zones.patches.shape[:2]))

    def arrays(self) -> dict[str, Array]:
        """For a snapshot."""
        own = {name: getattr(self, name) for name in ("kinds", "values", "growth", "trend", "patch_growth")}
        return own | {"mean": self.belief.mean, "roots": self.belief.roots} | self.speeds._asdict()

    @classmethod
    def restored(cls, zones: Zones, arrays: dict[str, Array]) -> "Past":
        """The reverse of `arrays`."""
        belief, speeds = (
            Belief(zones, arrays["mean"], arrays["roots"]),
            Speeds(*map(arrays.__getitem__, Speeds._fields)),
        )
        growths = arrays["growth"], arrays["trend"], arrays["patch_growth"]
        return cls(arrays["kinds"].astype(np.uint8), arrays["values"], belief, speeds, *growths)


class Jump(NamedTuple):
    """Further variance, in one frame."""

    own: Floats  # of each coordinate
    common: Floats  # of each zone's growth


class Surprise(NamedTuple):
    """How far each zone's readings are from its prediction."""

    seen: Belief
    offsets: Floats
    variances: Floats
    common: Growth  # of all its injections
    growth_variance: Floats  # of that, with the prediction's share

    @property
    def growth(self) -> Floats:
        """The share by which each zone's injections are above their prediction."""
        return self.common.shares[:, 0]


class Forecast:
    """The prediction for one frame, so many seconds after the last. A `drift` takes the place of all learning.

    `exact` has the deviation that stands in for each coordinate's exact reading in the solve, or 0.
    """

    def __init__(
        self, past: Past, coordinates: Coordinates, seconds: float, drift: float | None, exact: Floats
    ) -> None:
        self.coordinates, self._past, self._seconds = coordinates, past, seconds
        zones, is_new = coordinates.zones, past.kinds != coordinates.kinds
        self._sizes, is_faint = coordinates.sizes(past.values * ~is_new)
        self._direction = past.values * (coordinates.is_power & ~is_new)
        # A generator's bus that draws power, such as a condenser's, moves as the loads do.
        kinds = np.where((coordinates.kinds == Kind.GENERATION) & (past.values < 0), Kind.LOAD, coordinates.kinds)
        self._patch_directions = zones.patches * (self._direction * (kinds == Kind.LOAD))[:, None]
        self._speeds = past.speeds.without(is_new) if is_new.any() else past.speeds
        if drift is None:
            speeds, width = _MARGIN * self._speeds.expected(zones, kinds, is_faint, seconds), zones.shape[1]
            self._shift = np.clip(past.trend * seconds, -_FARTHEST, _FARTHEST)
            variances = seconds * (speeds[:, :width] * self._sizes) ** 2
            self._common = seconds * speeds[:, -1] ** 2 + (_TREND_DOUBT * past.trend * seconds) ** 2
            by_patch = np.sqrt(seconds) * speeds[:, width:-1, None] * self._patch_directions
            directions = np.concatenate([by_patch, self._along(np.sqrt(self._common))[:, None]], axis=1)
        else:
            variances = seconds * (drift * self._sizes) ** 2
            self._shift = self._common = np.zeros(len(is_new))
            directions = np.zeros((zones.shape[0], 0, zones.shape[1]))
        self._learns = drift is None
        variances = np.maximum(variances, (_LOOSER * exact * coordinates.is_power) ** 2)
        self._added = variances + (directions**2).sum(axis=1)
        variances = np.where(is_new, VAGUE**2, variances)
        self.belief = past.belief.moved(self._along(self._shift), variances, directions)

    def vague_buses(self) -> Bools:
        """The own buses with a coordinate that is not tracked, or was not known to within a typical injection."""
        zones, typical = self.belief.zones, self.coordinates.typical(self._past.values)
        limits = np.where(self.coordinates.is_power, typical, self._sizes)
        return any_in_row(zones.by_bus(self.belief.variances - self._added >= limits**2))

    def surprise(self, seen: Belief) -> Surprise:
        """Compare it with what the frame alone shows."""
        offsets = (seen.mean - self.belief.mean) * self.coordinates.tracked
        variances = np.where(self.coordinates.tracked, seen.variances + self.belief.variances, VAGUE**2)
        common = Growth.along(self._direction[:, None], offsets, variances, seen)
        growth_variance = common.errors + self.belief.variances_of(common.weights)
        return Surprise(seen, offsets, variances, common, growth_variance[:, 0])

    def is_refuted(self, surprise: Surprise) -> bool:
        """Whether any coordinate, or any zone as a whole, has clearly jumped."""
        scores = np.maximum((surprise.offsets**2 / surprise.variances).max(axis=1), _growth_score(surprise))
        counts, at = np.unique(self.belief.zones.area_totals(self.coordinates.tracked.sum(axis=1)), return_inverse=True)
        limits = np.array([default_threshold(_RARER * int(count)) for count in counts])
        return bool((scores > limits[at] ** 2).any())

    def jump(self, surprise: Surprise) -> Jump:
        """Given that something has jumped somewhere: generous variances for all that may have here."""
        share = np.maximum(1 - 1 / np.maximum(_growth_score(surprise), 1), 0)
        squares = (surprise.offsets - self._along(share * surprise.growth)) ** 2
        widened = surprise.variances + (_SCATTERS[:, None, None] * self._sizes) ** 2
        # A few coordinates that have jumped far are no sign that the others have.
        densities = np.exp(-squares / widened / 2) / np.sqrt(widened) + 1e-3 / np.sqrt(squares + widened[-1])
        support = np.log(densities).sum(axis=2)
        support = np.exp(support - support.max(axis=0))
        scatter = _SCATTERS @ support / support.sum(axis=0)
        alone = np.maximum(np.minimum(squares, surprise.offsets**2) - 6 * surprise.variances, 0)
        return Jump(4 * alone + (scatter[:, None] * self._sizes) ** 2, 4 * share * surprise.growth**2)

    def upheaval(self) -> Jump:
        """So much that the readings alone decide whatever they can."""
        return Jump(
            np.where(self.coordinates.is_power, self._sizes.max(axis=1)[:, None], self._sizes) ** 2,
            np.ones(len(self._sizes)),
        )

    def prior(self, jump: Jump | None) -> Belief:
        """The prediction after a jump, if any."""
        if jump is None:
            return self.belief
        return self.belief.moved(0, jump.own, self._along(np.sqrt(jump.common))[:, None])

    def concluded(self, surprise: Surprise, jump: Jump | None, values: Floats) -> Past:
        """What to remember after the frame, in whose estimate the coordinates have these values."""
        past, seen, belief = self._past, surprise.seen, self.prior(jump).fused(surprise.seen)
        if not self._learns:
            return past._replace(kinds=self.coordinates.kinds, values=values, belief=belief)
        own, common = jump or Jump(np.zeros_like(values), np.zeros(len(values)))
        pull = surprise.growth / (surprise.growth_variance + common)
        patches = Growth.along(self._patch_directions, surprise.offsets, surprise.variances, seen)
        predicted, patch_predicted = past.growth + self._shift, past.patch_growth + self._shift[:, None]
        # What the whole zone has done is no movement of a coordinate's or a patch's own.
        together, every_patch = self._shift + (self._common + common) * pull, np.ones(patches.shares.shape)
        series = Series(
            values=np.column_stack([seen.mean, patch_predicted + patches.shares, predicted + surprise.growth]),
            errors=np.column_stack([seen.variances, patches.errors, surprise.common.errors]),
            shifts=np.column_stack([self._along(together), together[:, None] * every_patch, self._shift]),
            scales=self._seconds * np.column_stack([self._sizes**2, every_patch, np.ones(len(values))]),
            jumps=np.column_stack([own, patches.variances_from(own) + common[:, None], common]),
        )
        moved = belief.mean - self.belief.mean
        growth, patch_growth = predicted + surprise.common.of(moved)[:, 0], patch_predicted + patches.of(moved)
        trend = past.trend + _TREND_GAIN * self._common * pull / self._seconds
        return Past(self.coordinates.kinds, values, belief, self._speeds.after(series), growth, trend, patch_growth)

    def _along(self, shares: Floats) -> Floats:
        moves: Floats = shares[:, None] * self._direction
        return moves


def _growth_score(surprise: Surprise) -> Floats:
    return surprise.growth**2 / surprise.growth_variance
