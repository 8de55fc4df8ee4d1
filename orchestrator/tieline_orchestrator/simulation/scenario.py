"""Loads that change over time, and the noisy readings that they cause."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from tieline.analysis.power_flow import PowerFlow
from tieline.arrays import Bools, Floats, wrapped
from tieline.errors import InputError
from tieline.grid.model import BusType, Grid
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.ports import Ports
from tieline_orchestrator.simulation.meter_plans import MeterPlan
from tieline_orchestrator.simulation.switchyard import SwitchedFlow, Switchyard

START = datetime(2026, 1, 1, tzinfo=UTC)


class LoadStep(NamedTuple):
    """From a frame on, the load at some buses, or at all, is multiplied."""

    frame: int
    factor: float
    buses: Sequence[int] | None = None


@dataclass(frozen=True)
class Scenario:
    """What happens to the grid and its meters. Frames count from 0."""

    frames: int = 1
    period: float = 1.0
    seed: int = 0
    noise: float = 1.0  # times each meter's deviation
    drift: float = 0.0  # the relative deviation of each load's random step per frame
    profile: Floats | None = None  # load factors per frame, for all buses or as (frames, buses)
    load_steps: Sequence[LoadStep] = ()
    gross_errors: int = 0  # per frame
    gross_size: float = 20.0  # in deviations
    outliers: float = 0.0  # the share of readings whose noise is heavy: see `unit_noise`

    def time(self, frame: int) -> datetime | None:
        """A frame's time. A single frame has none."""
        return START + timedelta(seconds=frame * self.period) if self.frames > 1 else None


class Sample(NamedTuple):
    """A frame of readings with the truth behind it."""

    frame: Frame
    truth: Floats  # (vm, va) per bus
    gross: list[int]  # the meters that were spoiled


def check_energized(grid: Grid, source: str) -> None:
    """Refuse a grid in which there would be nothing to read."""
    if not (grid.buses.types[grid.branches.ends()[grid.branches.closed]] == BusType.REFERENCE).any():
        raise InputError(
            f"{source}: no bus is energized, as no closed branch leaves a reference bus. "
            "Give the grid a slack bus or an external grid that is in service, and close its switches."
        )


def load_levels(grid: Grid, scenario: Scenario) -> Iterator[Floats]:
    """For each frame, each bus's load over that in the file."""
    random, walk = np.random.default_rng([scenario.seed, 0]), np.ones(len(grid.buses))
    for frame in range(scenario.frames):
        for step in scenario.load_steps:
            if step.frame == frame:
                walk[slice(None) if step.buses is None else list(step.buses)] *= step.factor
        yield walk * (1 if scenario.profile is None else scenario.profile[frame])
        walk *= np.exp(scenario.drift * random.standard_normal(len(walk)))


def true_states(grid: Grid, scenario: Scenario) -> Iterator[Floats]:
    """One power flow per frame. All generators follow the total load, in proportion."""
    flow, buses = PowerFlow(grid) if grid.equipment is None else SwitchedFlow(grid), grid.buses
    for level in load_levels(grid, scenario):
        load = buses.load * level
        share = load.real.sum() / buses.load.real.sum() if buses.load.real.sum() else 1
        yield flow.solve(buses.generation.real * share + 1j * buses.generation.imag - load)


def unit_noise(random: np.random.Generator, is_voltage: Bools, outliers: float) -> Floats:
    """Standard normal noise, of which a share is replaced by outliers.

    These are the mixtures (21) and (22) of Chen et al. (2017), where the share is 0.03. An outlier is normal with
    ten times the deviation in a voltage, and uniform within ten deviations in any other reading.
    """
    noise = random.standard_normal(is_voltage.shape)
    if not outliers:
        return noise
    heavy = 10 * np.where(is_voltage, noise, random.uniform(-1, 1, noise.shape))
    return np.where(random.random(noise.shape) < outliers, heavy, noise)


class Instruments:
    """Reads a plan's meters in any state, with seeded noise."""

    def __init__(self, grid: Grid, plan: MeterPlan, scenario: Scenario) -> None:
        if scenario.gross_errors > np.count_nonzero(plan.stds):
            raise InputError(f"There are only {np.count_nonzero(plan.stds)} meters to put gross errors on.")
        self._plan, self._scenario = plan, scenario
        self._model = Ports(grid, plan.meters) if grid.equipment is None else Switchyard(grid, plan.meters)
        self._random = np.random.default_rng([scenario.seed, 1])
        self._is_voltage = plan.meters.of_type(MeterType.VM, MeterType.VA)
        self._angles = np.flatnonzero(plan.meters.of_type(MeterType.VA, MeterType.IA))
        self._switches = np.flatnonzero(plan.meters.types == MeterType.STATUS)

    def exact(self, state: Floats, level: Floats | float = 1.0) -> Floats:
        """The readings without noise. Dead buses read zero. Meters on units also need the `load_levels`."""
        model, state = self._model, np.where(np.isnan(state), 0.0, state)
        if isinstance(model, Switchyard):
            return model.values(state, level)
        values = model.by_meter(model.values(state))
        values[self._switches] = model.closed[self._plan.meters.branch[self._switches]]
        return values

    def read(self, state: Floats, time: datetime | None = None, level: Floats | float = 1.0) -> Sample:
        """The readings with noise and gross errors."""
        stds, scenario, random, gross = self._plan.stds, self._scenario, self._random, []
        values = self.exact(state, level)
        values += scenario.noise * stds * unit_noise(random, self._is_voltage, scenario.outliers)
        if scenario.gross_errors:
            gross = random.choice(np.flatnonzero(stds), scenario.gross_errors, replace=False).tolist()
            values[gross] += scenario.gross_size * stds[gross] * random.choice([-1, 1], len(gross))
        values[self._angles] = wrapped(values[self._angles])
        return Sample(Frame(values, stds, time), state, gross)


def simulate(grid: Grid, plan: MeterPlan, scenario: Scenario) -> Iterator[Sample]:
    """The scenario, frame by frame."""
    instruments = Instruments(grid, plan, scenario)
    for frame, (state, level) in enumerate(zip(true_states(grid, scenario), load_levels(grid, scenario), strict=True)):
        yield instruments.read(state, scenario.time(frame), level)
