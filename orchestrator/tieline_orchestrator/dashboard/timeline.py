"""The extremes of every frame of a result folder, gathered while its tables are read."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from tieline.formats.tables.table import Table
from tieline_orchestrator.dashboard.atlas import Json, numbers

_MOST_POINTS = 2000


class Timeline:
    """It sees all frames, so that thinning cannot hide a brief overload."""

    def __init__(self) -> None:
        self._values = defaultdict[str, dict[str, float]](dict)  # by name, and then by time

    def through(self, column: str, frames: Iterable[Table]) -> Iterator[Table]:
        """Pass on the frames, noting each one's lowest and highest number in a column."""
        for frame in frames:
            if len(frame):
                time, values = frame.first("time"), frame.numbers(column)
                self._values[f"lowest_{column}"][time] = np.fmin.reduce(values)
                self._values[f"highest_{column}"][time] = np.fmax.reduce(values)
            yield frame

    def counting(self, name: str, frames: Iterable[Table]) -> Iterator[Table]:
        """Pass on the frames, noting each one's number of rows."""
        for frame in frames:
            self._values[name][frame.first("time")] = len(frame)
            yield frame

    def drawing(self) -> Json:
        """A point for each frame, or for each run of frames with its extremes and its first time."""
        times = list(self._values["lowest_vm_pu"])
        starts = np.arange(0, len(times), -(-len(times) // _MOST_POINTS))
        series: Json = {"time": [times[start] for start in starts]}
        for name in ("lowest_vm_pu", "highest_vm_pu", "highest_loading_percent", "violations", "findings"):
            blank = 0 if name in ("violations", "findings") else np.nan
            values = np.array([self._values[name].get(time, blank) for time in times], float)
            series[name] = numbers((np.fmin if name.startswith("lowest") else np.fmax).reduceat(values, starts), 5)
        return series
