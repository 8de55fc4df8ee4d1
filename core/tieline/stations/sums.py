"""A bus's injection from the meters on its parts, and those meters' estimates from the bus's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats, Ints

_EXACT = 1e-6  # an exact reading's deviation in a group, as a share of the group's largest
_ROUNDING = 1e-9


class Parts(NamedTuple):
    """Meters of one kind at one bus. Each row of `reads` has a meter's sign for each injector that it reads."""

    meters: Ints
    reads: Floats


class Weighed(NamedTuple):
    """The best estimate of the total from some readings, if they determine it, and of what they read themselves."""

    weights: Floats | None
    projection: Floats | None  # None where no reading is redundant
    spare: int  # the number of redundant readings


def weighed(reads: Floats, stds: Floats) -> Weighed:
    """Weighted least squares on the injectors."""
    count = np.abs(reads).sum(axis=0)
    if (count <= 1).all():
        return Weighed(np.sign(reads.sum(axis=1)) if count.all() else None, None, 0)
    _, sizes, directions = np.linalg.svd(reads, full_matrices=False)
    basis = directions[sizes > _ROUNDING].T
    scale = 1 / np.maximum(stds / (stds.max() or 1), _EXACT)
    solve = np.linalg.pinv(reads @ basis * scale[:, None]) * scale
    total, spare = basis.sum(axis=0), len(stds) - basis.shape[1]
    is_determined = np.abs(basis @ total - 1).max() < _ROUNDING
    return Weighed(total @ solve if is_determined else None, reads @ basis @ solve if spare else None, spare)


class Sums:
    """One reading for each of several `Parts`. Its weights follow which readings a frame has, and their deviations."""

    def __init__(self, groups: Sequence[Parts]) -> None:
        self._groups = groups
        self.meters = np.concatenate([np.zeros(0, np.int64), *(group.meters for group in groups)])
        self.group_of = np.repeat(np.arange(len(groups)), [len(group.meters) for group in groups])
        self._key = b""
        self._weights = np.zeros(len(self.meters))
        self._redundant: list[tuple[Ints, Floats, int]] = []
        self._stds, self._variances = np.zeros(len(groups)), np.zeros(len(self.meters))

    def _weigh(self, values: Floats, stds: Floats) -> None:
        own = np.where(np.isnan(values), np.nan, stds)[self.meters]
        if (key := own.tobytes()) == self._key:
            return
        self._key, self._redundant, start = key, [], 0
        self._weights, self._variances = np.zeros(len(own)), np.nan_to_num(own) ** 2
        is_determined = np.zeros(len(self._groups), bool)
        for number, group in enumerate(self._groups):
            read = np.flatnonzero(~np.isnan(own[start : start + len(group.meters)]))
            found = weighed(group.reads[read], own[start + read])
            if found.weights is not None:
                is_determined[number] = True
                self._weights[start + read] = np.where(np.abs(found.weights) > _ROUNDING**1.5, found.weights, 0)
            if found.projection is not None:
                self._redundant.append((start + read, found.projection, found.spare))
            start += len(group.meters)
        self._stds = np.where(is_determined, np.sqrt(self._summed(self._weights**2 * self._variances)), np.nan)

    def _summed(self, terms: Floats) -> Floats:
        return np.bincount(self.group_of, terms, len(self._groups)).astype(float)

    def totals(self, values: Floats, stds: Floats) -> tuple[Floats, Floats]:
        """Each group's reading and its deviation, or NaN where an injector has no reading."""
        self._weigh(values, stds)
        return self._summed(self._weights * np.nan_to_num(values[self.meters])) + 0 * self._stds, self._stds

    def shared_out(self, values: Floats, stds: Floats, fitted: Floats) -> tuple[Floats, Floats, Ints]:
        """From each group's `fitted` total: each of `meters` fitted, and each group's own objective and freedom."""
        totals = self.totals(values, stds)[0]
        own, objective, freedom = values[self.meters], np.zeros(len(totals)), np.zeros(len(totals), np.int64)
        for rows, projection, spare in self._redundant:
            read, variances, group = own[rows], self._variances[rows], self.group_of[rows[0]]
            own[rows] = projection @ read
            objective[group] = ((read - own[rows]) ** 2 / np.where(variances > 0, variances, np.inf)).sum()
            freedom[group] = spare
        pull = np.nan_to_num((fitted - totals) / np.where(self._stds > 0, self._stds, np.inf) ** 2)
        return own + self._weights * self._variances * pull[self.group_of], objective, freedom

    @property
    def counted(self) -> Ints:
        """The positions in `meters` of those that count in the totals of the last frame."""
        return np.flatnonzero(self._weights)
