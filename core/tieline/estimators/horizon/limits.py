"""The bounds that a user asks for, from the settings and from a table."""

import numpy as np

from tieline.arrays import Floats, rows_where
from tieline.errors import InputError, listed
from tieline.estimators.horizon.settings import KINDS, BoundsFrame, HorizonSettings
from tieline.formats.tables.labels import Labels
from tieline.formats.tables.table import read_table
from tieline.grid.model import BusType, Grid

# Times these, each of the KINDS of bound is an upper one.
SIGNS = np.tile([-1.0, 1.0], 3)


def common_limits(settings: HorizonSettings, buses: int) -> Floats:
    """The settings' bounds as (buses, KINDS), with NaN for none."""
    return np.tile(np.array([getattr(settings, kind) for kind in KINDS], float), (buses, 1))


def grid_limits(grid: Grid, settings: HorizonSettings) -> Floats:
    """The bounds of every bus, checked."""
    limits = common_limits(settings, len(grid.buses))
    if settings.bounds is not None:
        _read_limits(settings.bounds, grid, limits)
    for bus in rows_where(_is_empty(limits)):
        raise InputError(f"No voltage at bus {grid.buses.labels[bus]} meets its bounds: {_spelled(limits[bus])}.")
    if settings.bounds_frame == BoundsFrame.REFERENCE:
        off_axis = (limits[:, 3] <= 0) | (limits[:, 4] > 0) | (limits[:, 5] < 0)
        for bus in rows_where(off_axis & (grid.buses.types == BusType.REFERENCE)):
            raise InputError(
                f"Reference bus {grid.buses.labels[bus]} lies on the real axis, outside its bounds: "
                f"{_spelled(limits[bus])}. For bounds in the meters' own angles, add --set bounds_frame=meters."
            )
    return limits


def _read_limits(path: str, grid: Grid, limits: Floats) -> None:
    table = read_table(path, ["bus"])
    header = [name for name in table.columns if name]
    # A misspelled bound would otherwise be dropped without a word.
    unknown = [name for name in header if name not in KINDS and ("min" in name or "max" in name)]
    if unknown or not set(KINDS) & set(header):
        raise InputError(f"{path}: the columns for bounds are {listed(KINDS)}, but the header has {listed(header)}.")
    given, first_row = np.column_stack([table.numbers(kind) for kind in KINDS]), dict[int, int]()
    labels = Labels(grid)
    for row, text in enumerate(table.texts("bus")):
        try:
            bus = labels.bus(text)
        except LookupError as error:
            raise table.error(row, str(error)) from None
        if first_row.setdefault(bus, row) != row:
            raise table.error(row, f"bus {text} already has bounds in line {table.lines[first_row[bus]]}.")
        limits[bus] = np.where(np.isnan(given[row]), limits[bus], given[row])
        if _is_empty(limits[bus, None])[0]:
            raise table.error(row, f"no voltage at bus {text} meets its bounds: {_spelled(limits[bus])}.")
        if limits[bus, 0] > 2:
            raise table.error(row, f"vm_min is {limits[bus, 0]:g}. Bounds are in per unit, not in kV or percent.")


def _is_empty(limits: Floats) -> Floats:
    """Whether each bus's box misses its ring."""
    filled = np.where(np.isnan(limits), SIGNS * np.inf, limits)
    low, high = filled[:, ::2], filled[:, 1::2]
    nearest = np.hypot(*np.clip(0, low[:, 1:], high[:, 1:]).T)
    farthest = np.hypot(*np.maximum(-low[:, 1:], high[:, 1:]).T)
    return np.asarray((low > high).any(axis=1) | (nearest > high[:, 0]) | (farthest < low[:, 0]))


def _spelled(limits: Floats) -> str:
    return ", ".join(f"{kind}={limit:g}" for kind, limit in zip(KINDS, limits, strict=True) if not np.isnan(limit))
