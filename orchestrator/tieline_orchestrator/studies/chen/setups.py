"""The paper's grids, PMUs, areas and bounds, and the readings that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline.arrays import Complexes, Floats
from tieline.estimators.horizon.areas import with_their_pmus
from tieline.formats.grids.any_format import read_grid
from tieline.grid.model import BusType, Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Meters, MeterType
from tieline.measurements.phasor_model import noise_radius
from tieline_orchestrator.simulation.ieee118 import ieee118
from tieline_orchestrator.simulation.meter_plans import MeterPlan, meter_plan
from tieline_orchestrator.simulation.scenario import Instruments, Scenario, true_states, unit_noise

HORIZON, PROCESS_STD = 3, 1e-3
VOLTAGE_STD, CURRENT_STD = 0.005, 0.01
# The share of outliers in each kind of noise.
NOISES = {"Gaussian": 0.0, "mixed": 0.03}


class Series(NamedTuple):
    """Per frame: the true voltages, and each phasor's reading."""

    truth: Complexes
    readings: Complexes


@dataclass(frozen=True, eq=False)
class Setup:
    """A grid with PMUs, each of which reads its bus's voltage and the current in each branch there."""

    grid: Grid
    partition: Partition
    meters: Meters  # each phasor's magnitude, and then its angle
    bounds: Mapping[str, float]

    @property
    def stds(self) -> Floats:
        """Of the real and the imaginary part of each phasor."""
        return np.where(self.meters.types[::2] == MeterType.VM, VOLTAGE_STD, CURRENT_STD)

    def series(self, frames: int, outliers: float, seed: Sequence[int]) -> Series:
        """The paper's process model (2): a random walk from the power flow, which is kept within the bounds."""
        random, bounds = np.random.default_rng(seed), self.bounds
        flow = next(true_states(self.grid, Scenario()))
        reference = flow[self.grid.buses.types == BusType.REFERENCE, 1][0]
        voltage = flow[:, 0] * np.exp(1j * (flow[:, 1] - reference))
        instruments = Instruments(self.grid, MeterPlan(self.meters, np.zeros(len(self.meters))), Scenario())
        is_voltage = np.tile(self.meters.types[::2] == MeterType.VM, (2, 1))
        truth, readings = [], []
        for _ in range(frames):
            exact = instruments.exact(np.column_stack([np.abs(voltage), np.angle(voltage)]))
            noise = self.stds * unit_noise(random, is_voltage, outliers)
            truth.append(voltage)
            readings.append(exact[::2] * np.exp(1j * exact[1::2]) + noise[0] + 1j * noise[1])
            step = PROCESS_STD * random.standard_normal((2, len(voltage)))
            voltage = np.clip(voltage.real + step[0], bounds["re_min"], bounds["re_max"]) + 1j * np.clip(
                voltage.imag + step[1], bounds["im_min"], bounds["im_max"]
            )
        return Series(np.array(truth), np.array(readings))

    def frame(self, readings: Complexes) -> Frame:
        """Phasors in polar form, with the deviations that make their noise circular. They may span several frames."""
        magnitude, stds = np.abs(readings), np.broadcast_to(self.stds, readings.shape)
        values = np.stack([magnitude, np.angle(readings)], axis=-1)
        return Frame(values.ravel(), np.stack([stds, stds / noise_radius(magnitude, stds)], axis=-1).ravel())


def ieee14_setup(*, redundant: bool) -> Setup:
    """Six PMUs or four. The paper draws its areas only in figures: these fit its Table 1 and its Assumption 2."""
    grid = read_grid("case14")
    pmus, areas = ((2, 4, 6, 7, 9, 13), "11221322333444") if redundant else ((2, 6, 7, 9), "11121422334443")
    meters = meter_plan(grid, "pmu", [grid.bus_index[label] for label in pmus]).meters
    bounds = {"re_min": 0.9, "re_max": 1.2, "im_min": -0.35, "im_max": 0.01}
    return Setup(grid, Partition.from_names(areas), meters, bounds)


def ieee118_setup(*, redundant: bool) -> Setup:
    """32 PMUs, or 54 with every fourth other bus. A bus that its area's PMUs miss joins an area that sees it."""
    grid, partition, pmus = ieee118()
    has_pmu = np.isin(np.arange(len(grid.buses)), pmus)
    if redundant:
        has_pmu[np.flatnonzero(~has_pmu)[::4]] = True
    meters = meter_plan(grid, "pmu", np.flatnonzero(has_pmu).tolist()).meters
    bounds = {"re_min": 0.85, "re_max": 1.1, "im_min": -0.4, "im_max": 0.4}
    return Setup(grid, with_their_pmus(grid, meters, partition), meters, bounds)
