"""A problem is a sum of terms over a table of variables, which need not all be voltages."""

import numpy as np
import pytest

from support import textbook
from support.random_grids import random_problem
from tieline.area import split
from tieline.estimators.least_squares.gain import Gain
from tieline.estimators.least_squares.method import Method
from tieline.estimators.least_squares.settings import IterationSettings
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.inline import InlineNetwork
from tieline.exchange.tree_system import TreeSystem
from tieline.grid.variables import VariableKind, Variables

WEIGHT = 1e6
# What a device reads of its bus's (vm, va), and then of its own (gain, offset) alone.
ROWS = np.array([[1.0, 0, 1, 0], [0, 1, 0, 1], [0, 0, 0.1, 0], [0, 0, 0, 0.1]])


class DeviceWithErrors:
    """A device on an area's first bus, with errors of its own that are the area's last variable."""

    rows = 2

    def __init__(self, reading):
        self.target = np.append(reading, [0, 0])

    def pull(self, state, gradient):
        residual = self.target - ROWS @ state[[0, -1]].ravel()
        gradient[[0, -1]] += (WEIGHT * ROWS.T @ residual).reshape(2, 2)
        return WEIGHT * residual @ residual

    def add_to(self, matrix):
        matrix.add_dense(0, WEIGHT * ROWS.T @ ROWS)


def program(area, frame, reading):
    settings = IterationSettings()
    solver, size = Solver(area, settings), len(area.grid.buses)
    yield from solver.open(frame)
    yield from solver.solve()
    variables = Variables.voltages(size).extended(VariableKind.PMU_ERROR, np.zeros(1, int))
    gain = Gain(TreeSystem(area.group, variables, solver.ports.groups, [np.array([0, size])]))
    state, problem = np.vstack([solver.state, [0, 0]]), solver.problem._replace(terms=(DeviceWithErrors(reading),))
    assert (yield from Method(gain, settings).minimize(problem, state, cold=False)).failure is None
    return state


@pytest.mark.parametrize("seed", range(6))
def test_further_variables_and_terms_reach_the_dense_optimum_across_areas(seed):
    grid, measurements, partition, truth = random_problem(seed, pmus=True)
    [frame], areas = measurements.frames, split(grid, measurements.meters, partition)
    firsts = [area.grid.buses.rows[0] for area in areas]
    readings = truth[firsts] + [0.02, -0.03]
    programs = {a.name: program(a, frame.take(a.meters.rows), r) for a, r in zip(areas, readings, strict=True)}
    state = np.zeros((len(truth) + len(areas), 2))
    for at, (area, part) in enumerate(zip(areas, InlineNetwork().run(programs).values(), strict=True)):
        state[area.grid.buses.rows[: area.own]], state[len(truth) + at] = part[: area.own], part[-1]

    # At the optimum, a dense Gauss-Newton step goes nowhere.
    model, voltages = textbook.Model(grid, measurements.meters), state[: len(truth)]
    matrix = np.hstack([model.jacobian(voltages), np.zeros((len(frame.stds), 2 * len(areas)))]) / frame.stds[:, None]
    vector = model.difference(frame.values, model.values(voltages)) / frame.stds
    for at, (bus, reading) in enumerate(zip(firsts, readings, strict=True)):
        rows, columns = np.zeros((4, state.size)), (2 * np.array([[bus], [len(truth) + at]]) + [0, 1]).ravel()
        rows[:, columns] = ROWS
        matrix = np.vstack([matrix, WEIGHT**0.5 * rows])
        vector = np.append(vector, WEIGHT**0.5 * (np.append(reading, [0, 0]) - rows @ state.ravel()))
    used = ~np.isnan(vector)
    assert np.abs(np.linalg.lstsq(matrix[used], vector[used], rcond=1e-10)[0]).max() < 1e-7
    np.testing.assert_allclose(state[len(truth) :], [[0.02, -0.03]] * len(areas), atol=0.01)
