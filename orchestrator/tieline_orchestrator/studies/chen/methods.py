"""The estimators compared. Each is one of the product's algorithms."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from tieline.arrays import Complexes, Floats, objects
from tieline.estimates import Estimate, merge
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements, Meters
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.studies.chen.setups import HORIZON, PROCESS_STD, Setup


class Method(NamedTuple):
    """An algorithm with its settings. A static one is given the readings of `window` frames as if they were one."""

    algorithm: str
    settings: Mapping[str, object] = {}
    window: int | None = None

    def voltages(self, setup: Setup, readings: Complexes) -> Complexes:
        """The estimated voltages of each frame."""
        return np.array([estimate.voltage for estimate in self.estimates(setup, readings)])

    def estimates(self, setup: Setup, readings: Complexes, first: int = 0) -> list[Estimate]:
        """The estimate of each frame from the `first` on, which is the last iterate if it did not converge."""
        if self.window is None:
            paper = {"horizon": HORIZON, "process_std": PROCESS_STD, "rotation": "off", "bounds_frame": "meters"}
            settings = {**paper, **setup.bounds, **self.settings}
            measurements = Measurements(setup.meters, [setup.frame(frame) for frame in readings])
        else:
            settings, measurements = dict(self.settings), _stacked(setup, readings, self.window)
        whole = Partition.from_names([1] * len(setup.grid.buses))
        partition = setup.partition if self.algorithm in ("pmhe", "mpmhe") else whole
        run = InlineRun(make_plan(setup.grid, measurements.meters, partition, self.algorithm, settings))
        frames = islice(measurements.frames, first, None)
        return [merge(run.plan.areas, run.step(parts)) for parts in run.paced(frames)]


METHODS = {
    "WLS": Method("linear", window=1),
    "windowed WLS": Method("linear", window=HORIZON),
    "windowed WLS with LNR": Method("linear", {"bad_data": True, "threshold": 3}, HORIZON),
    "LAV": Method("lav", {"tolerance": 1e-6, "max_iterations": 100}, HORIZON),
    "MHE": Method("mhe"),
    "mMHE": Method("mmhe"),
    "PMHE": Method("pmhe"),
    "mPMHE": Method("mpmhe"),
    "PMHE, coupling=paper": Method("pmhe", {"coupling": "paper"}),
    "mPMHE, coupling=paper": Method("mpmhe", {"coupling": "paper"}),
}


def errors(voltages: Complexes, truth: Complexes) -> Floats:
    """What the paper calls MSE: each frame's root mean square error over all real and imaginary parts."""
    return np.asarray(np.sqrt(np.mean(np.abs(voltages - truth) ** 2, axis=-1) / 2))


def _stacked(setup: Setup, readings: Complexes, window: int) -> Measurements:
    """Each meter once for each frame of the window."""
    count = len(setup.meters)
    meters = replace(
        Meters.joined([setup.meters] * window),
        ids=objects([str(row + 1) for row in range(window * count)]),
        rows=np.arange(window * count),
        devices=objects([str(row // count) for row in range(window * count)]),
    )
    padded = np.concatenate([np.full((window - 1, readings.shape[1]), np.nan), readings])
    return Measurements(meters, [setup.frame(padded[first : first + window]) for first in range(len(readings))])
