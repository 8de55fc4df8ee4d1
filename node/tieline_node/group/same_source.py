"""Checks that the areas' bundles belong together: the same tie lines, and readings of the same times."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from tieline.analysis.series import frame_name
from tieline.area import Area
from tieline.arrays import Bools, Complexes, Ints
from tieline.errors import InputError
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Group
from tieline.exchange.messages import Steps, declared, exchange, shaped
from tieline.grid.borders import branch_text
from tieline.grid.two_ports import TwoPort
from tieline_node.feeds.slots import microseconds

_NO_TIME = -(2**62)
_SPLIT_AGAIN = "Give all areas their bundles from one run of `tieline split`."


class OtherSourceError(InputError):
    """A neighbour's bundle was split from another grid."""

    def __init__(self, area: str, difference: str) -> None:
        super().__init__(f"The bundle of area {area} comes from another grid: {difference}. {_SPLIT_AGAIN}")
        self.area = area


@declared
class TieLines(NamedTuple):
    """The data of the tie lines between two areas of a split."""

    base_mva: float
    data: Complexes
    closed: Bools


def check_tie_lines(area: Area) -> Steps[None]:
    """Compare our tie lines with each neighbour's copy."""
    grid, group, ours = area.grid, area.group, dict[str, TieLines]()
    for other in group.live_neighbours:
        ties = grid.branches.take(group.frontiers[other].ties)
        ours[other] = TieLines(
            grid.base_mva, np.column_stack([getattr(ties, name) for name in TwoPort._fields]), ties.closed
        )
    for other, theirs in (yield from exchange(TieLines, ours, group.live_neighbours)).items():
        own, rows = ours[other], group.frontiers[other].ties
        if theirs.base_mva != own.base_mva:
            raise OtherSourceError(other, f"its base is {theirs.base_mva:g} MVA, and ours {own.base_mva:g}")
        for tie, column in np.argwhere(~np.isclose(shaped(theirs.data, *own.data.shape), own.data, 1e-9, 1e-14)):
            what = f"the {TwoPort._fields[column].replace('_', ' ')} of branch {branch_text(grid, rows[tie])}"
            raise OtherSourceError(
                other, f"{what} is {theirs.data[tie, column]:.8g} there, and {own.data[tie, column]:.8g} here"
            )
        for tie in np.flatnonzero(shaped(theirs.closed, len(rows)) != own.closed):
            raise OtherSourceError(other, f"branch {branch_text(grid, rows[tie])} is open in only one of the two")


@declared
class RecordedTimes(NamedTuple):
    """The times that all recordings have, the length of the longest, and the range of their first times."""

    common: Ints
    most: int
    earliest: int
    latest: int

    def combined(self, other: "RecordedTimes") -> "RecordedTimes":
        """Those of both."""
        common = np.intersect1d(shaped(self.common, -1), shaped(other.common, -1))
        return RecordedTimes(
            common, max(self.most, other.most), min(self.earliest, other.earliest), max(self.latest, other.latest)
        )


def common_frames(
    group: Group, times: Sequence[datetime | None], *, must_all_match: bool
) -> Steps[tuple[Bools, list[str]]]:
    """Which of our recorded frames all areas have, and warnings. Single frames are taken to belong together."""
    own = np.array([_NO_TIME if time is None else microseconds(time) for time in times], np.int64)
    first = own[own != _NO_TIME][:1]
    share = RecordedTimes(np.unique(own), len(own), int(first.min(initial=-_NO_TIME)), int(first.max(initial=_NO_TIME)))
    total = yield from all_reduce(group, share)
    kept: Bools = np.isin(own, shaped(total.common, -1))
    if kept.sum() == total.most:
        return kept, []
    starts = f"start at times from {_text(total.earliest)} to {_text(total.latest)}"
    if kept.all():
        what = f"Another area's recording has {total.most} frames, and that of area {group.name} only {len(own)}."
    else:
        lacking = f"{np.count_nonzero(~kept)} of the {len(own)} frames of area {group.name}"
        what = f"Another area's recording lacks {lacking}, the first at {_text(own[~kept][0])}."
    if must_all_match:
        raise InputError(f"{what} {_SPLIT_AGAIN}")
    if total.most == 1 and len(own):
        warning = f"The operators' readings {starts}, and are estimated together as one frame."
        return ~kept, [warning] * (total.earliest < total.latest)
    if not kept.any():
        raise InputError(f"The operators' recordings have no time in common. {what} They {starts}.")
    return kept, [f"{what} Only the {kept.sum()} that all have are estimated."]


def _text(time: int) -> str:
    if abs(time) > 2e17:
        return "no given time"
    return frame_name(0, datetime.fromtimestamp(0, UTC) + timedelta(microseconds=int(time)))
