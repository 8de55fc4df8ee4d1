"""The true state of a grid under given loads, by PYPOWER's Newton method, whose last factor serves later frames."""

import warnings
from itertools import count

import numpy as np
from pypower.dSbus_dV import dSbus_dV
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu, spsolve

from tieline.arrays import Bools, Complexes, Floats
from tieline.errors import NotConvergedError
from tieline.exchange.components import component_of
from tieline.grid.model import BusType, Grid

_TOLERANCE = 1e-8  # pu, of the largest mismatch
# Newton's last step ends far below the tolerance. Steps with an old factor go on to this, unless rounding stops them.
_FINE = 1e-12
_LEAST_GAIN = 4  # of one such step, or else Newton's method takes over
_STALE = 8  # steps, after which the next frame gets a new factor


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
        self._free = np.concatenate(self._kinds[1:])  # the buses whose angles are unknown
        self._is_solved = False
        self._factor: SuperLU | None = None

    def solve(self, injection: Complexes) -> Floats:
        """The (vm, va) of each bus, NaN where it is dead. The reference buses make up the balance."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            near = self._nearby(injection[self._live]) if self._is_solved else None
            self._state = self._by_newton(injection[self._live]) if near is None else near
        self._is_solved = True
        state = np.full((len(self._live), 2), np.nan)
        state[self._live] = self._state
        return state

    def _by_newton(self, injection: Complexes) -> Floats:
        start, options = _phasors(self._state), ppoption(VERBOSE=0, PF_TOL=_TOLERANCE, PF_MAX_IT=30)
        solved = self._live.any() and newtonpf(self._admittance, injection, start, *self._kinds, options)
        if not solved or not solved[1]:
            raise NotConvergedError(
                "The power flow has no solution. The grid needs a reference bus, and loads that it can carry."
            )
        self._factor = None
        return np.column_stack([np.abs(solved[0]), self._state[:, 1] + np.angle(solved[0] / start)])

    def _nearby(self, injection: Complexes) -> Floats | None:
        """The solution by steps that all use one Jacobian, or None if it is too far away for that."""
        state, free, loads, before = self._state.copy(), self._free, self._kinds[2], np.inf
        for steps in count():
            voltage = _phasors(state)
            power = voltage * (self._admittance @ voltage).conj() - injection
            mismatch = np.concatenate([power.real[free], power.imag[loads]])
            size = np.abs(mismatch).max(initial=0)
            if size < (_FINE if steps else _TOLERANCE) or not size * _LEAST_GAIN < before:
                break
            try:
                self._factor = self._factor or self._factored(voltage)
            except RuntimeError:  # it is singular
                return None
            step, before = self._factor.solve(mismatch), size
            state[free, 1] -= step[: len(free)]
            state[loads, 0] -= step[len(free) :]
        if steps > _STALE:
            self._factor = None
        return state if size < _TOLERANCE else None

    def _factored(self, voltage: Complexes) -> SuperLU:
        by_vm, by_va = dSbus_dV(self._admittance, voltage)
        by_unknowns = sparse.hstack([by_va[:, self._free], by_vm[:, self._kinds[2]]], "csr")
        return splu(sparse.vstack([by_unknowns[self._free].real, by_unknowns[self._kinds[2]].imag], "csc"))


def _phasors(state: Floats) -> Complexes:
    return np.asarray(state[:, 0] * np.exp(1j * state[:, 1]))
