"""Dense textbook estimators on the linear PMU model. A state is all real parts, and then all imaginary parts."""

from datetime import UTC, datetime, timedelta

import numpy as np

from support import textbook
from support.random_grids import meters_at, random_grid, random_state, readings
from tieline.measurements.meters import Measurements


def pmu_meters(grid, buses):
    """Each phasor's magnitude, and then its angle."""
    ends, rows = grid.branches.ends(), []
    for bus in buses:
        touching = np.flatnonzero((ends == bus).any(axis=1) & grid.branches.closed)
        rows += [(0, bus, -1), (1, bus, -1)] + [(kind, bus, k) for k in touching for kind in (4, 5)]
    return meters_at(grid, rows)


def stream(seed, *, size=9, frames=10, turn=0.0, start=0.0):
    """A random grid with a PMU at every bus, its measurements, and the true voltages, which turn by `turn` a frame."""
    random = np.random.default_rng(seed)
    grid = random_grid(random, size)
    meters, state = pmu_meters(grid, range(size)), random_state(random, grid)
    found, truth = [], []
    for frame in range(frames):
        state = state + 1e-4 * random.standard_normal(state.shape)
        turned = state + np.array([0, start + turn * frame])
        time = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=frame / 50)
        found.append(readings(random, grid, meters, turned, time=time))
        truth.append(textbook.voltages(turned))
    return grid, Measurements(meters, found), np.array(truth)


def linear_model(grid, meters, frame):
    """H, z and R of a frame's whole phasors."""
    matrix = textbook.current_matrix(grid, meters)[::2]
    is_voltage = meters.types[::2] == textbook.VM
    matrix[is_voltage] = np.eye(len(grid.buses))[meters.bus[::2][is_voltage]]
    values, stds = frame.values.reshape(-1, 2), frame.stds.reshape(-1, 2)
    whole = np.flatnonzero(~np.isnan(values).any(axis=1))
    rows, z, noise = [], [], np.zeros((2 * len(whole), 2 * len(whole)))
    for index, phasor in enumerate(whole):
        row, (size, angle) = matrix[phasor], values[phasor]
        rows += [np.concatenate([row.real, -row.imag]), np.concatenate([row.imag, row.real])]
        z += [size * np.cos(angle), size * np.sin(angle)]
        jacobian = np.array([[np.cos(angle), -size * np.sin(angle)], [np.sin(angle), size * np.cos(angle)]])
        noise[2 * index : 2 * index + 2, 2 * index : 2 * index + 2] = jacobian * stds[phasor] ** 2 @ jacobian.T
    return np.reshape(rows, (-1, 2 * len(grid.buses))), np.array(z), noise


def kalman_filter(grid, measurements, process_std):
    """Each frame's mean and covariance. The first is that of least squares."""
    found = []
    for frame in measurements.frames:
        h, z, r = linear_model(grid, measurements.meters, frame)
        if not found:
            p = np.linalg.inv(h.T @ np.linalg.solve(r, h))
            x = p @ h.T @ np.linalg.solve(r, z)
        else:
            p = p + process_std**2 * np.eye(len(p))
            gain = np.linalg.solve(h @ p @ h.T + r, h @ p).T
            rest = np.eye(len(p)) - gain @ h
            x, p = x + gain @ (z - h @ x), rest @ p @ rest.T + gain @ r @ gain.T
        found.append((x, p))
    return found


def window_cost(grid, meters, frames, arrival, process_std, *, modified):
    """The Hessian and the linear term of cost (9), or of (13). `arrival` is a mean and a covariance, or None."""
    size, count = 2 * len(grid.buses), 1 if modified else len(frames)
    steps = np.diff(np.eye(count), axis=0)
    hessian, vector = np.kron(steps.T @ steps, np.eye(size)) / process_std**2, np.zeros(count * size)
    for index, frame in enumerate(frames):
        h, z, r = linear_model(grid, meters, frame)
        part = slice(0, size) if modified else slice(index * size, (index + 1) * size)
        hessian[part, part] += h.T @ np.linalg.solve(r, h)
        vector[part] += h.T @ np.linalg.solve(r, z)
    if arrival is not None:
        hessian[:size, :size] += np.linalg.inv(arrival[1])
        vector[:size] += np.linalg.solve(arrival[1], arrival[0])
    return hessian, vector


def voltages(result):
    """A run's estimates, as (frames, buses)."""
    return np.array([frame.vm_pu * np.exp(1j * np.radians(frame.va_deg)) for frame in result.frames])


def rectangular(voltage):
    return np.concatenate([voltage.real, voltage.imag], axis=-1)
