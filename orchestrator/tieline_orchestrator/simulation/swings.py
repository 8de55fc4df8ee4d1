"""Generator and load dynamics through a disturbance, and the readings that they cause."""

import math
from collections.abc import Iterator

import numpy as np

from tieline.arrays import Floats
from tieline.errors import NotConvergedError
from tieline.estimators.particle.dynamics import NOISE_PERIOD, Dynamics, check_stiffness, operating_point
from tieline.formats.files import PathLike
from tieline.grid.model import BusType, Grid
from tieline_orchestrator.simulation.meter_plans import MeterPlan
from tieline_orchestrator.simulation.scenario import Instruments, Sample, Scenario

_HIGHEST_VOLTAGE = 5.0


def swings(
    grid: Grid, scenario: Scenario, table: PathLike | None, process_std: float, initial_std: float = 0.0
) -> Iterator[Floats]:
    """(vm, va, rotor speed) per bus, frame by frame, from the power flow or a random state around it.

    A load changes just after its frame is read. Nothing is dispatched: the reference bus takes up the difference.
    """
    point = operating_point(grid, table)
    dynamics = Dynamics(grid, grid.branches.closed, point.machines, point.rest, point.free)
    steps = math.ceil(scenario.period / NOISE_PERIOD - 1e-3) or 1
    seconds, random = scenario.period / steps, np.random.default_rng([scenario.seed, 0])
    check_stiffness(grid, dynamics, seconds)

    def shaken(state: Floats, std: float) -> Floats:
        return state + std * point.free * random.standard_normal(state.shape)

    state, level = shaken(point.rest, initial_std), np.ones(len(grid.buses))
    for frame in range(scenario.frames):
        for _ in range(steps if frame else 0):
            dynamics.advance(state[None], seconds)
            state = shaken(state, process_std * math.sqrt(seconds / NOISE_PERIOD))
            if not (np.abs(state[:, 0]) < _HIGHEST_VOLTAGE).all() or (state[:, 0] < 0).any():
                raise NotConvergedError(
                    f"The voltages run away before frame {frame}. Try a smaller disturbance, or other parameters."
                )
        yield np.where(point.free[:, [0, 0, 2]], state, np.nan)
        for step in scenario.load_steps:
            if step.frame == frame:
                level[slice(None) if step.buses is None else list(step.buses)] *= step.factor
        factor = level * (1 if scenario.profile is None else scenario.profile[frame])
        dynamics.load = point.machines.load + grid.buses.load * (factor - 1)


def simulate_swings(
    grid: Grid,
    plan: MeterPlan,
    scenario: Scenario,
    table: PathLike | None,
    process_std: float,
    initial_std: float = 0.0,
) -> Iterator[Sample]:
    """The scenario under dynamics. Each truth has a third column, the rotor speed relative to the reference bus."""
    instruments = Instruments(grid, plan, scenario)
    is_reference = grid.buses.types == BusType.REFERENCE
    for frame, state in enumerate(swings(grid, scenario, table, process_std, initial_std)):
        state[is_reference, 2] *= 0
        yield instruments.read(state[:, :2].copy(), scenario.time(frame))._replace(truth=state)
