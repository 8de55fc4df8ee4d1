"""Seeded random grids, meters and partitions."""

import numpy as np

from support import textbook
from tieline.formats.grids.case_tables import grid_from_tables
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Measurements
from tieline.measurements.units import standard_meters


def make_grid(lines, *, labels=None, base_mva=100, reference_angle=0, shunts=None):
    """Lines are (from, to, r, x, b, tap, shift, status) with labels from 1; the end may be left off."""
    labels = list(labels if labels is not None else range(1, int(max(max(line[:2]) for line in lines)) + 1))
    bus = np.array([[label, 1, 0, 0, 0, 0, 1, 1, 0, 110] for label in labels], float)
    bus[0, 1], bus[0, 8] = 3, reference_angle
    if shunts is not None:
        bus[:, 4:6] = shunts
    full = [(*line, *(0, 0, 0.01, 0.1, 0.02, 0, 0, 1)[len(line) :]) for line in lines]
    branch = np.array([[*line[:5], 0, 0, 0, *line[5:]] for line in full], float)
    return grid_from_tables(base_mva, bus, np.zeros((0, 0)), branch, lambda *place: str(place))


def random_grid(random, size):
    """A connected mesh with taps, shifts, shunts, parallel and open branches, and unsorted labels."""
    labels = random.choice(np.arange(1, 50 * size), size, replace=False)
    pairs = [(random.integers(bus), bus) for bus in range(1, size)]
    pairs += [random.choice(size, 2, replace=False) for _ in range(random.integers(size))]
    lines = []
    for index, pair in enumerate(pairs):
        tap, shift = (random.uniform(0.95, 1.05), random.uniform(-5, 5)) if random.random() < 0.3 else (0, 0)
        closed = index < size - 1 or random.random() < 0.8
        r, x, b = random.uniform([0, 0.03, 0], [0.02, 0.2, 0.05])
        lines.append((*labels[random.permutation(pair)], r, x, b, tap, shift, closed))
    shunts = random.uniform(-5, 5, (size, 2)) * (random.random((size, 1)) < 0.3)
    return make_grid(lines, labels=labels, reference_angle=random.uniform(-30, 30), shunts=shunts)


def random_state(random, grid):
    size = len(grid.buses)
    state = np.column_stack([random.uniform(0.96, 1.04, size), random.uniform(-0.1, 0.1, size)])
    state[:, 1] += grid.buses.va[0] - state[0, 1]
    return state


def meters_at(grid, rows):
    """Rows are (type, bus position, branch position or -1)."""
    return standard_meters(grid, *np.array(rows, int).reshape(-1, 3).T)


def full_rows(grid):
    """vm, p and q at every bus, and p and q at both ends of every closed branch."""
    rows = [(kind, bus, -1) for bus in range(len(grid.buses)) for kind in (0, 2, 3)]
    closed = np.flatnonzero(grid.branches.closed)
    return rows + [(kind, bus, k) for k in closed for bus in grid.branches.ends()[k] for kind in (2, 3)]


def random_meters(random, grid, *, pmus):
    """Observable by construction: flows on a spanning tree, a voltage, and a random share of everything else."""
    size, ends = len(grid.buses), grid.branches.ends()
    rows = [(kind, bus, k) for k in range(size - 1) for bus in [random.choice(ends[k])] for kind in (2, 3)]
    share = random.uniform(0, 0.8)
    rows += [(0, random.integers(size), -1)] + [row for row in full_rows(grid) if random.random() < share]
    for bus in random.choice(size, 1 + size // 5, replace=False) if pmus else ():
        touching = np.flatnonzero((ends == bus).any(axis=1) & grid.branches.closed)
        rows += [(0, bus, -1), (1, bus, -1)] + [(kind, bus, k) for k in touching for kind in (4, 5)]
    return meters_at(grid, random.permutation(rows))


def readings(random, grid, meters, state, noise=1.0, time=None, closed=None):
    stds = np.array([0.004, 0.001, 0.01, 0.01, 0.002, 0.002])[meters.types]
    exact = textbook.Model(grid, meters, closed).values(state)
    return Frame(exact + noise * stds * random.standard_normal(len(stds)), stds, time)


def random_partition(random, grid):
    """Any assignment at all: loops, one-bus areas and areas in several pieces all occur."""
    size = len(grid.buses)
    return Partition.from_names(random.integers(random.integers(2, size + 2), size=size).tolist())


def random_problem(seed, *, pmus=None, largest=25):
    """A grid, measurements, a partition and the true state."""
    random = np.random.default_rng(seed)
    grid = random_grid(random, random.integers(2, largest))
    meters = random_meters(random, grid, pmus=seed % 2 if pmus is None else pmus)
    state = random_state(random, grid)
    return grid, Measurements(meters, [readings(random, grid, meters, state)]), random_partition(random, grid), state
