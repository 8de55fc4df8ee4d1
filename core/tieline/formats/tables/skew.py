"""Time stamps that differ within one scan of the meters, and what to tell the user about them."""

from statistics import median

import numpy as np

from tieline.arrays import Array
from tieline.formats.problems import warn

_LONE_SCAN = 60_000_000  # microseconds that a table's only scan may take
_SCANS_JUDGED = 10_000


class Scans:
    """Follows a table's frames. A scan is a run of them in which no meter is read twice."""

    def __init__(self, place_count: int) -> None:
        self._scan_of = np.full(place_count, -1)
        self._spans: list[list[int]] = []  # each scan's first and last time, in microseconds

    def add(self, time: int, places: Array) -> None:
        """Take the next frame."""
        if len(self._spans) > _SCANS_JUDGED:
            return
        if not self._spans or (self._scan_of[places] == len(self._spans) - 1).any():
            self._spans.append([time, time])
        self._spans[-1][1], self._scan_of[places] = time, len(self._spans) - 1

    def needed_span(self) -> float | None:
        """The seconds that would make each scan one frame, if they are not one already."""
        first, last = np.array(self._spans, np.int64).reshape(-1, 2).T
        lengths, pauses = last - first, first[1:] - last[:-1]
        pauses = np.append(pauses, pauses[-1] if len(pauses) else 2 * _LONE_SCAN)
        if len(brief := lengths[(lengths > 0) & (2 * lengths < pauses)]):
            return float(brief.max()) / 1e6
        # Meters that are polled in turn leave no pause.
        return (
            median(lengths.tolist()) / 1e6
            if len(lengths) > 1 and 2 * np.count_nonzero(lengths) > len(lengths)
            else None
        )

    def warn(self, source: str) -> None:
        """Name the option, if the table needs it."""
        if span := self.needed_span():
            seconds = np.format_float_positional(span, trim="-")
            warn(
                f"{source}: the meters' times differ by up to {seconds} s within one scan, and each time is a frame "
                f"of its own, with only some of the meters. To join them, add --read align={seconds}."
            )
