"""MATPOWER cases, as `.m` and `.mat` files. They are read as data and never executed."""

import io
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tieline.errors import InputError
from tieline.formats.encodings import marked_encoding
from tieline.formats.files import PathLike, read_bytes
from tieline.formats.grids.case_tables import grid_from_tables
from tieline.formats.grids.conversion import unique_names
from tieline.formats.grids.matpower.script import Script
from tieline.formats.grids.matpower.values import Matrix, Value
from tieline.grid.model import Grid

_VERSION_1 = ("baseMVA", "bus", "gen", "branch")
# Fields that change the network and that we do not read: MATPOWER's three-phase tables, and pandapower's additions.
_UNMODELLED = (
    *("bus3p", "line3p", "xfmr3p", "buslink", "svc", "tcsc", "ssc", "vsc"),
    *("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
)


def read_matpower(path: PathLike) -> Grid:
    """Read a `.m` file of version 1 or 2."""
    return grid_of_fields(path, _script_fields(path))


def _script_fields(path: PathLike) -> dict[str, Value]:
    content = read_bytes(path)
    script = Script(str(path), content.decode(marked_encoding(content) or "utf-8", "replace"))
    variables, outputs = script.variables, script.outputs
    if len(outputs) > 1:
        fields = {name: variables[own] for name, own in zip(_VERSION_1, outputs, strict=False) if own in variables}
    else:
        prefix = f"{outputs[0] if outputs else 'mpc'}."
        fields = {name.removeprefix(prefix): value for name, value in variables.items() if name.startswith(prefix)}
    return fields or variables


def read_mat(path: PathLike) -> Grid:
    """Read a `.mat` file that holds a case as a struct, or its tables as variables."""
    return grid_of_fields(path, _mat_fields(path))


def _mat_fields(path: PathLike) -> dict[str, Value]:
    from scipy.io import loadmat

    content = read_bytes(path)
    try:
        variables = loadmat(io.BytesIO(content))
    except Exception as error:  # SciPy raises many kinds for a damaged file.
        raise InputError(
            f"{path}: not a MAT-file of version 7 or older ({error}). Save it with save(name, 'mpc', '-v7')."
        ) from None
    cases = {
        name: value.flat[0]
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.size == 1 and "bus" in (value.dtype.names or ())
    }
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: it holds the cases {', '.join(cases)}. Save one of them alone, or call it mpc.")
    if cases:
        case = cases.get("mpc", next(iter(cases.values())))
        variables = {name: case[name] for name in case.dtype.names}
    return {name: _stored(value) for name, value in variables.items()}


def read_case_dict(case: Mapping[str, Any], source: str) -> Grid:
    """Read a case as PYPOWER holds it."""
    return grid_of_fields(source, case_fields(case))


def case_fields(case: PathLike | Mapping[str, Any]) -> dict[str, Value]:
    """All that a file or a PYPOWER case holds."""
    if not isinstance(case, Mapping):
        return _mat_fields(case) if Path(case).suffix.lower() == ".mat" else _script_fields(case)
    arrays = {name: np.atleast_2d(value) for name, value in case.items() if isinstance(value, np.ndarray | int | float)}
    return {name: _stored(value) for name, value in arrays.items()}


def _stored(value: Any) -> Value:
    if not isinstance(value, np.ndarray) or value.ndim != 2:
        return ""
    if value.dtype.kind == "O":
        return [str(cell.flat[0]) if isinstance(cell, np.ndarray) and cell.size else "" for cell in value.flat]
    is_real = value.dtype.kind in "fiub" or (value.dtype.kind == "c" and not value.imag.any())
    return Matrix(value.real.astype(float)) if is_real else ""


def grid_of_fields(path: PathLike, fields: Mapping[str, Value]) -> Grid:
    """Check and convert a case."""
    tables = {}
    for name in (*_VERSION_1, "dcline"):
        table = fields.get(name, Matrix(np.zeros((0, 0))) if name in ("gen", "dcline") else None)
        if not isinstance(table, Matrix):
            raise InputError(f"{path}: there are no numbers called mpc.{name}. Is this a MATPOWER case file?")
        tables[name] = table
    for name in _UNMODELLED:
        if isinstance(table := fields.get(name), Matrix) and table.numbers.any():
            raise InputError(
                f"{path}: mpc.{name} is not part of MATPOWER's balanced model, and cannot be read. "
                "If pandapower wrote this case, give its JSON file instead."
            )
    base, bus, gen, branch, dcline = (table.numbers for table in tables.values())
    if base.size != 1 or not 0 < base.item() < np.inf or not bus.size:
        raise InputError(f"{path}: the case needs a positive baseMVA and at least one bus.")

    def place(name: str, row: int) -> str:
        lines = tables[name].lines
        return f"{path}, line {lines[row]}" if lines else f"{path}, {name} row {row + 1}"

    grid = grid_from_tables(base.item(), bus, gen, branch, place, dcline)
    names = fields.get("bus_name")
    if not isinstance(names, list) or len(names) != len(bus):
        return grid
    return replace(
        grid, origin=replace(grid.origin, bus_names=unique_names(zip(names, range(len(names)), strict=True)))
    )
