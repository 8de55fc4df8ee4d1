"""The true state of a grid under given loads, by PYPOWER's Newton method."""

import warnings

import numpy as np
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tieline.arrays import Bools, Complexes, Floats
from tieline.errors import NotConvergedError
from tieline.exchange.components import component_of
from tieline.grid.model import BusType, Grid


def admittance_matrix(grid: Grid) -> sparse.csr_matrix:
    """The bus admittance matrix, shunts included."""
    ends, size = grid.branches.ends(), len(grid.buses)
    entries = grid.branches.admittances().ravel(), (np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel())
    return sparse.csr_matrix(sparse.coo_matrix(entries, shape=(size, size)) + sparse.diags(grid.buses.shunt))


def _unloaded_angles(grid: Grid, free: Bools) -> Floats:
    """The angles that the phase shifts alone give the free buses, where the others keep theirs."""
    branches, size = grid.branches.take(np.flatnonzero(grid.branches.closed)), len(grid.buses)
    entries = np.column_stack([np.abs(branches.ratio) / branches.ratio, -np.ones(len(branches))])
    entries /= np.sqrt(np.abs(branches.impedance))[:, None]
    places = np.repeat(np.arange(len(branches)), 2), branches.ends().ravel()
    across = sparse.csr_matrix((entries.ravel(), places), shape=(len(branches), size))
    laplacian, angles = (across.conj().T @ across).tocsr()[free], grid.buses.va.copy()
    if free.any():
        angles[free] = np.angle(spsolve(laplacian[:, free], -laplacian[:, ~free] @ np.exp(1j * angles[~free])))
    return angles


class PowerFlow:
    """Solves one grid again and again, each time from the last solution. Islands without a reference bus are dead."""

    def __init__(self, grid: Grid) -> None:
        buses = grid.buses
        island = component_of(len(buses), grid.branches.ends()[grid.branches.closed])
        is_reference = buses.types == BusType.REFERENCE
        self._live = live = np.isin(island, island[is_reference])
        regulated = (buses.types == BusType.GENERATOR) & ~np.isnan(buses.setpoint)
        self._kinds = [np.flatnonzero(kind[live]) for kind in (is_reference, regulated, ~is_reference & ~regulated)]
        self._admittance = admittance_matrix(grid)[live][:, live]
        magnitude = np.where(
            (regulated | is_reference) & (buses.setpoint > 0), buses.setpoint, np.where(buses.vm > 0, buses.vm, 1)
        )

        def mismatch(angles: Floats) -> float:
            voltage = (magnitude * np.exp(1j * angles))[live]
            power = voltage * (self._admittance @ voltage).conj() - (buses.generation - buses.load)[live]
            return float(np.abs(power[~is_reference[live]]).sum())

        # A file that was never solved has angles of 0, also behind a transformer that shifts by 150 degrees.
        angles = min(buses.va, _unloaded_angles(grid, live & ~is_reference), key=mismatch)
        self._state = np.column_stack([magnitude, angles])[live]

    def solve(self, injection: Complexes) -> Floats:
        """The (vm, va) of each bus, NaN where it is dead. The reference buses make up the balance."""
        start = self._state[:, 0] * np.exp(1j * self._state[:, 1])
        options = ppoption(VERBOSE=0, PF_TOL=1e-8, PF_MAX_IT=30)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            solved = self._live.any() and newtonpf(
                self._admittance, injection[self._live], start, *self._kinds, options
            )
        if not solved or not solved[1]:
            raise NotConvergedError(
                "The power flow has no solution. The grid needs a reference bus, and loads that it can carry."
            )
        self._state = np.column_stack([np.abs(solved[0]), self._state[:, 1] + np.angle(solved[0] / start)])
        state = np.full((len(self._live), 2), np.nan)
        state[self._live] = self._state
        return state
