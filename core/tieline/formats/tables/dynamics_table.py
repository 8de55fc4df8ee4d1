"""The table of dynamic parameters: a row per bus, on the grid's MVA base. What it leaves out takes a default."""

import numpy as np

from tieline.arrays import Floats, rows_where
from tieline.errors import InputError, listed
from tieline.formats.files import PathLike
from tieline.formats.tables.labels import Labels
from tieline.formats.tables.table import read_table
from tieline.grid.model import Grid

GENERATOR_COLUMNS = ("inertia", "damping", "tdo", "xd_minus_xdp")
LOAD_COLUMNS = ("kappa_p", "kappa_q")
COLUMNS = (*GENERATOR_COLUMNS, *LOAD_COLUMNS, "load_exponent")
# Any other column may be a misspelled parameter, and is refused.
_REMARKS = ("remark", "remarks", "note", "notes", "comment", "comments")
_MAY_BE_ZERO = ("damping", "xd_minus_xdp", "load_exponent")


def read_dynamics(path: PathLike, grid: Grid) -> dict[str, Floats]:
    """Each parameter per bus, NaN where the table gives none."""
    table = read_table(path, ["bus"])
    header = table.habits.header
    if unknown := [header.cells[position] for position in header.unread(("bus", "id", *_REMARKS, *COLUMNS))]:
        raise InputError(f"{path}: there is no parameter {listed(unknown)}. The columns are bus, {listed(COLUMNS)}.")
    if not len(table) or not set(COLUMNS) & set(table.columns):
        raise InputError(f"{path}: the table gives no parameter. It needs rows, and some of {listed(COLUMNS)}.")
    buses, labels = dict[int, int](), Labels(grid)
    for row, text in enumerate(table.texts("bus")):
        try:
            bus = labels.bus(text)
        except LookupError as error:
            raise table.error(row, str(error)) from None
        if buses.setdefault(bus, row) != row:
            raise table.error(row, f"bus {text} is listed twice. Give its machines as one equivalent.")
    rows, parameters = list(buses), {}
    generates = ~np.isnan(grid.buses.setpoint[rows])
    for name in COLUMNS:
        values = table.numbers(name)
        for row in rows_where((values < 0) if name in _MAY_BE_ZERO else (values <= 0)):
            least = "0 or more" if name in _MAY_BE_ZERO else "more than 0"
            raise table.error(row, f"{name} is {values[row]:g}, and must be {least}.")
        for row in rows_where(~np.isnan(values) & np.where(generates, name in LOAD_COLUMNS, name in GENERATOR_COLUMNS)):
            kind = "a running generator" if generates[row] else "no running generator"
            raise table.error(
                row, f"bus {table.texts('bus')[row]} has {kind}, so {name} does not apply. Leave it empty."
            )
        parameters[name] = np.full(len(grid.buses), np.nan)
        parameters[name][rows] = values
    return parameters
