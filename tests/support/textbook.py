"""Dense textbook algebra that shares no code with the product. States are (buses, 2) arrays of (vm, va)."""

import numpy as np

VM, VA, P, Q, IM, IA = range(6)


def current_matrix(grid, meters, closed=None):
    """The row of admittances that gives the current at each meter."""
    branches, size = grid.branches, len(grid.buses)
    closed = branches.closed if closed is None else closed
    bus_matrix, ends = np.diag(grid.buses.shunt).astype(complex), {}
    for k in np.flatnonzero(closed):
        f, t, y, tap = branches.from_bus[k], branches.to_bus[k], 1 / branches.impedance[k], branches.ratio[k]
        ends[k, f], ends[k, t] = np.zeros(size, complex), np.zeros(size, complex)
        ends[k, f][[f, t]] = (y + branches.from_shunt[k]) / abs(tap) ** 2, -y / np.conj(tap)
        ends[k, t][[f, t]] = -y / tap, y + branches.to_shunt[k]
        bus_matrix[f] += ends[k, f]
        bus_matrix[t] += ends[k, t]
    places = zip(meters.branch, meters.bus, strict=True)
    return np.array([bus_matrix[bus] if k < 0 else ends.get((k, bus), np.zeros(size)) for k, bus in places])


class Model:
    def __init__(self, grid, meters, closed=None):
        self.meters, self.admittance = meters, current_matrix(grid, meters, closed)
        self.is_angle = np.isin(meters.types, (VA, IA))
        self.switches = np.append(grid.branches.closed if closed is None else closed, True)[meters.branch]

    def values(self, state):
        voltage = state[:, 0] * np.exp(1j * state[:, 1])
        own, current = voltage[self.meters.bus], self.admittance @ voltage
        power = own * np.conj(current)
        analog = [abs(own), np.angle(own), power.real, power.imag, abs(current), np.angle(current)]
        return np.choose(self.meters.types, [*analog, self.switches])

    def difference(self, first, second):
        return np.where(self.is_angle, np.angle(np.exp(1j * (first - second))), first - second)

    def finite_differences(self, state, step=1e-6):
        shifts = step * np.eye(state.size).reshape(-1, *state.shape)
        return np.array(
            [self.difference(self.values(state + s), self.values(state - s)) / (2 * step) for s in shifts]
        ).T

    def jacobian(self, state):
        """By the chain rule on dense complex matrices."""
        voltage = state[:, 0] * np.exp(1j * state[:, 1])
        change = np.zeros((len(state), state.size), complex)
        change[:, 0::2], change[:, 1::2] = np.diag(voltage / state[:, 0]), np.diag(1j * voltage)
        own, current = voltage[self.meters.bus, None], (self.admittance @ voltage)[:, None]
        d_own, d_current = change[self.meters.bus], self.admittance @ change
        d_power = d_own * np.conj(current) + own * np.conj(d_current)
        log_own, log_current = d_own / own, d_current / np.where(current == 0, 1, current)
        rows = [
            abs(own) * log_own.real,
            log_own.imag,
            d_power.real,
            d_power.imag,
            abs(current) * log_current.real,
            log_current.imag,
        ]
        return np.choose(self.meters.types[:, None], rows)


def least_squares(model, frame, start, held_angles=(), prior=None, iterations=40):
    """Gauss-Newton by QR. `prior` is (mean, covariance). Returns the state, its covariance and the objective."""
    state, used = start.copy(), ~np.isnan(frame.values)
    free = np.setdiff1d(np.arange(state.size), 2 * np.array(held_angles, int) + 1)
    for _ in range(iterations):
        matrix = (model.jacobian(state) / frame.stds[:, None])[used]
        vector = (model.difference(frame.values, model.values(state)) / frame.stds)[used]
        if prior is not None:
            root = np.linalg.inv(np.linalg.cholesky(prior[1]))
            matrix, vector = np.vstack([matrix, root]), np.append(vector, root @ (prior[0] - state).ravel())
        q, r = np.linalg.qr(matrix[:, free])
        step = np.linalg.solve(r, q.T @ vector)
        state.flat[free] += step
        if np.abs(step).max() < 1e-13:
            break
    covariance = np.zeros((state.size, state.size))
    covariance[np.ix_(free, free)] = np.linalg.inv(r) @ np.linalg.inv(r).T
    return state, covariance, vector @ vector


def phasor_estimate(grid, meters, frame):
    """The linear PMU model's state, deviations and normalized residuals. Magnitudes and angles alternate."""
    rows, is_voltage = current_matrix(grid, meters)[::2], meters.types[::2] == 0
    rows[is_voltage] = np.eye(len(grid.buses))[meters.bus[::2][is_voltage]]
    (size, angle), stds = frame.values.reshape(-1, 2).T, frame.stds.reshape(-1, 2).copy()
    turned, stds[:, 1] = rows * np.exp(-1j * angle)[:, None], stds[:, 1] * size
    matrix = np.stack([np.hstack([turned.real, -turned.imag]), np.hstack([turned.imag, turned.real])], axis=1)
    matrix = (matrix / stds[:, :, None]).reshape(len(frame.values), -1)
    target, pseudo = np.column_stack([size / stds[:, 0], 0 * size]).ravel(), np.linalg.pinv(matrix)
    voltage = [1, 1j] @ (pseudo @ target).reshape(2, -1)
    moves = (pseudo[: len(voltage)] + 1j * pseudo[len(voltage) :]) / voltage[:, None]
    std = np.column_stack([np.linalg.norm(moves.real, axis=1) * np.abs(voltage), np.linalg.norm(moves.imag, axis=1)])
    redundancy = 1 - np.einsum("ij,ji->i", matrix, pseudo)
    normalized = np.abs(target - matrix @ pseudo @ target) / np.sqrt(np.where(redundancy > 1e-4, redundancy, np.nan))
    return np.column_stack([np.abs(voltage), np.angle(voltage)]), std, normalized


def voltages(state):
    return state[:, 0] * np.exp(1j * state[:, 1])


def gap(result, other):
    """The largest distance between the phasors of two results or states. Both must lack the same buses."""
    first, second = (
        voltages(item if isinstance(item, np.ndarray) else np.column_stack([item.vm_pu, np.radians(item.va_deg)]))
        for item in (result, other)
    )
    assert np.array_equal(np.isnan(first), np.isnan(second))
    return np.nanmax(np.abs(first - second), initial=0)
