"""Noisy readings of the true voltages, split by time, and each method's errors on the later part."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.formats.tables.nyiso_loads import PERIOD
from tieline.formats.trained_model import TrainedModel, branchless_grid
from tieline.grid.model import Grid
from tieline.measurements.meters import Frame, Measurements
from tieline.measurements.units import standard_meters
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.simulation.scenario import START
from tieline_orchestrator.studies.hossain.month import FRAMES_PER_DAY
from tieline_orchestrator.training.history import history_of

# The filters run over this many frames before the test, which are not scored.
_RUN_IN = 8


class Errors(NamedTuple):
    """Estimate minus truth, as (frames, buses, 2): of the forecast from one frame before, and of the estimate."""

    forecast: Floats
    filtered: Floats


def rms(errors: Floats) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(errors**2)))


class Trial:
    """A PMU at every bus reads vm and va. Frames before `split` are the history, and the rest are the test."""

    def __init__(self, grid: Grid, truth: Floats, split: int, decibels: float | None, seed: int) -> None:
        count, self._truth, self._split = len(grid.buses), truth, split
        signal = np.sqrt(np.mean(truth[:split] ** 2, axis=0))
        stds = 0 * signal if decibels is None else signal * 10 ** (-decibels / 20)
        self._readings = truth + stds * np.random.default_rng([seed, 1]).standard_normal(truth.shape)
        buses, places = branchless_grid(grid.buses.labels.tolist()), np.arange(2 * count)
        self._meters = standard_meters(buses, places % 2, places // 2, np.full(2 * count, -1))
        self._frames = [
            Frame(values.ravel(), stds.ravel(), START + timedelta(seconds=PERIOD * frame))
            for frame, values in enumerate(self._readings)
        ]
        self.history = history_of(buses, Measurements(self._meters, self._frames[:split]))

    def baselines(self, frames: int) -> dict[str, Errors]:
        """The history's mean at the same time of day, and the last reading, over the first frames of the test."""
        times, past = np.arange(self._split, self._split + frames), self._readings[: self._split]
        usual = np.array([past[slot::FRAMES_PER_DAY].mean(axis=0) for slot in range(FRAMES_PER_DAY)])
        average, truth = usual[times % FRAMES_PER_DAY] - self._truth[times], self._truth[times]
        return {
            "historical average": Errors(average, average),
            "last reading": Errors(self._readings[times - 1] - truth, self._readings[times] - truth),
        }

    def errors(self, model: TrainedModel, algorithm: str, frames: int) -> Errors:
        """Run a filter, one area per region, over the first frames of the test."""
        run = InlineRun(make_plan(model, self._meters, model.partition, algorithm))
        found = np.empty((_RUN_IN + frames, len(model.buses), 4))
        for row, parts in zip(found, run.paced(self._frames[self._split - _RUN_IN :]), strict=False):
            for area, part in zip(run.plan.areas, run.step(parts), strict=True):
                ahead = part.columns["vm_forecast_pu"], np.radians(part.columns["va_forecast_deg"])
                row[area.grid.buses.rows] = np.column_stack([*ahead, part.state])
        truth = self._truth[self._split : self._split + frames]
        return Errors(found[_RUN_IN - 1 : -1, :, :2] - truth, found[_RUN_IN:, :, 2:] - truth)
