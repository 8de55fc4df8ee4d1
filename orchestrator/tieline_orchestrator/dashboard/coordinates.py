"""Positions from a user's table: bus with x and y, or with longitude and latitude."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

from tieline.arrays import Complexes, Ints, rows_where
from tieline.errors import InputError, listed
from tieline.formats.problems import quoted
from tieline.formats.tables.table import Table, read_table
from tieline_orchestrator.dashboard.bus_table import TableFile, per_bus
from tieline_orchestrator.dashboard.layout import sunflower

_DEGREES = (("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude"))


def read_coordinates(file: TableFile, labels: Sequence[str], ends: Ints) -> Complexes:
    """A place for each bus. One that the table leaves out stands among its neighbours."""
    table = read_table(file.path, ["bus"], file.reading)
    places = per_bus(table, range(len(table)), _places(table), labels)
    if len(np.unique(places[~np.isnan(places)])) < min(2, len(labels)):
        raise InputError(f"{file.path}: a map needs at least two buses in different places.")
    return _fanned_out(_filled(places, ends))


def _places(table: Table) -> Complexes:
    names = next((pair for pair in (("x", "y"), *_DEGREES) if set(pair) <= set(table.columns)), None)
    if names is None:
        raise InputError(
            f"{table.source}: coordinates need the columns x and y, or lon and lat. "
            f"The header has {listed([quoted(cell) for cell in table.habits.header.cells])}."
        )
    x, y = map(table.numbers, names)
    for row in rows_where(np.isnan(x) != np.isnan(y)):
        raise table.error(row, f"give both {names[0]} and {names[1]}, or neither.")
    if names in _DEGREES and not np.isnan(x).all():
        for row in rows_where((np.abs(y) > 90) | (np.abs(x) > 360)):
            raise table.error(row, "this is no longitude and latitude in degrees. Name other coordinates x and y.")
        x = ((x - x[~np.isnan(x)][0] + 180) % 360 - 180) * np.cos(np.radians(np.nanmean(y)))
    return np.asarray(x + 1j * y)


def _filled(places: Complexes, ends: Ints) -> Complexes:
    """Each unknown place is the mean of its neighbours', with a faint pull to the centre for islands."""
    unknown, known = np.flatnonzero(np.isnan(places)), np.flatnonzero(~np.isnan(places))
    places = np.asarray(places - places[known].mean())
    if len(unknown):
        joined = coo_array((np.ones(len(ends)), ends.T), (len(places), len(places)))
        joined = (joined + joined.T).tocsr()[unknown]
        system = diags_array(joined.sum(axis=1) + 1e-9) - joined[:, unknown]
        places[unknown] = spsolve(system.tocsc().astype(complex), joined[:, known] @ places[known])
    return places


def _fanned_out(places: Complexes) -> Complexes:
    """The buses of one substation share a place, and would hide each other."""
    size = max(float(np.ptp(places.real)), float(np.ptp(places.imag))) or 1.0
    _, site, sharing = np.unique(np.round(places / size, 6), return_inverse=True, return_counts=True)
    return np.asarray(places + (sharing[site] > 1) * sunflower(len(places)) * 0.1 * size / np.sqrt(len(places)))
