"""The true voltages of a grid every five minutes, under a profile of zonal loads."""

import numpy as np
from pypower.dSbus_dV import dSbus_dV
from scipy.signal import lfilter

from tieline.analysis.power_flow import PowerFlow, admittance_matrix
from tieline.arrays import Floats
from tieline.errors import NotConvergedError
from tieline.formats.tables.nyiso_loads import PERIOD
from tieline.grid.model import BusType, Grid
from tieline.grid.partition import balanced_areas

FRAMES_PER_DAY = 86400 // PERIOD
_ZONES = 11
_TOLERANCE, _MOST_ITERATIONS = 1e-9, 100


def synthetic_loads(days: int, seed: int) -> Floats:
    """Zonal loads with a daily and a weekly cycle, slow weather that the zones partly share, and quick jitter.

    Passing clouds reach one zone after another, so that a region has something to learn from the others.
    """
    random, day = np.random.default_rng([seed, 0]), np.arange(days * FRAMES_PER_DAY)[:, None] / FRAMES_PER_DAY

    def wander(std: float, frames: float, columns: int) -> Floats:
        keep = np.exp(-1 / frames)
        return np.asarray(lfilter([std * np.sqrt(1 - keep**2)], [1, -keep], random.normal(size=(len(day), columns)), 0))

    phase = 2 * np.pi * (day - random.normal(0.68, 0.02, _ZONES))
    daily = random.uniform(0.12, 0.22, _ZONES) * (np.cos(phase) + 0.2 * np.cos(2 * phase + 1))
    weather = wander(0.06, 2 * FRAMES_PER_DAY, 1) + wander(0.03, FRAMES_PER_DAY, _ZONES)
    jitter, cloud = wander(0.004, 3, _ZONES), wander(0.015, 4, 1)
    weather += np.hstack([np.roll(cloud, zone // 3, axis=0) for zone in range(_ZONES)])
    return np.asarray(np.exp(daily + 0.04 * np.cos(2 * np.pi * day / 7) + weather + jitter))


def voltages(grid: Grid, loads: Floats) -> Floats:
    """(vm, va) per frame and bus. Each zone drives one part of the grid, whose own load stands for the zone's peak.

    Generators follow the total load in proportion. All frames are solved together by the chord method, with the
    one Jacobian of the mean load.
    """
    buses = grid.buses
    load = buses.load * (loads / loads.max(axis=0))[:, balanced_areas(grid, loads.shape[1]).of_bus]
    share = load.real.sum(axis=1, keepdims=True) / buses.load.real.sum()
    injection = buses.generation.real * share + 1j * buses.generation.imag - load
    centre, admittance = PowerFlow(grid).solve(injection.mean(axis=0)), admittance_matrix(grid)
    turning = np.flatnonzero(buses.types != BusType.REFERENCE)
    floating = turning[(buses.types[turning] != BusType.GENERATOR) | np.isnan(buses.setpoint[turning])]
    by_vm, by_va = (part.toarray() for part in dSbus_dV(admittance, centre[:, 0] * np.exp(1j * centre[:, 1])))
    slopes = np.hstack([by_va[:, turning], by_vm[:, floating]])
    inverse = np.linalg.inv(np.vstack([slopes[turning].real, slopes[floating].imag]))
    vm, va = (np.repeat(part[:, None], len(loads), axis=1) for part in centre.T)
    for _ in range(_MOST_ITERATIONS):
        voltage = vm * np.exp(1j * va)
        mismatch = voltage * (admittance @ voltage).conj() - injection.T
        residual = np.vstack([mismatch[turning].real, mismatch[floating].imag])
        if np.abs(residual).max() < _TOLERANCE:
            return np.stack([vm.T, va.T], axis=2)
        step = inverse @ residual
        va[turning] -= step[: len(turning)]
        vm[floating] -= step[len(turning) :]
    raise NotConvergedError("The power flow has no solution under some of these loads.")
