"""Reading a grid, whatever its format."""

from importlib import import_module
from pathlib import Path

from tieline.formats.case_tables import grid_from_tables
from tieline.formats.files import PathLike
from tieline.formats.matpower import read_mat, read_matpower
from tieline.grid.model import Grid

BUILT_IN = ("case9", "case14", "case30", "case39", "case57", "case118", "case300")


def read_grid(path: PathLike) -> Grid:
    """Read a grid file. A name such as `case118`, if no file has it, is that IEEE grid as PYPOWER ships it."""
    if str(path) in BUILT_IN and not Path(path).is_file():
        case = getattr(import_module(f"pypower.{path}"), str(path))()
        bus, gen, branch = (case[name].astype(float) for name in ("bus", "gen", "branch"))
        return grid_from_tables(case["baseMVA"], bus, gen, branch, lambda table, row: f"{path}, {table} row {row + 1}")
    return read_mat(path) if Path(path).suffix.lower() == ".mat" else read_matpower(path)
