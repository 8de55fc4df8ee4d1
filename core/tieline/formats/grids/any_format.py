"""Reading a grid, whatever its format."""

import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from tieline.errors import InputError, listed
from tieline.formats.files import PathLike
from tieline.formats.grids.matpower.case_file import read_case_dict, read_mat, read_matpower
from tieline.formats.grids.pandapower.json_file import is_net, load_net
from tieline.formats.tables.limits_table import with_limits
from tieline.formats.tables.read_options import Reading
from tieline.grid.model import Grid, Source

BUILT_IN = ("case9", "case14", "case30", "case39", "case57", "case118", "case300")
POWSYBL = (".uct", ".ucte", ".zip", ".xml", ".xiidm", ".iidm")
_NEVER = {
    **dict.fromkeys((".csv", ".parquet"), "this is a table. The grid comes first, and then the measurements"),
    **dict.fromkeys((".p", ".pkl", ".pickle", ".py"), "reading this would run code. Save the grid as JSON or .mat"),
    **dict.fromkeys((".sav", ".rawx"), "save the case as a RAW file in PSS/E"),
    ".xlsx": "a grid is not read from a workbook. If it is pandapower's, save it with to_json",
}


def read_grid(path: PathLike | Any, *, positions: str | None = None, limits: PathLike | Any = None) -> Grid:
    """Read a MATPOWER, pandapower, PSS/E, CGMES or UCTE file, or a pandapower, pypowsybl or PYPOWER object.

    A name such as `case118`, if no file has it, is that IEEE grid as PYPOWER ships it.
    Where PowSyBl has both, `positions` chooses the taps and shunt steps of the `solved` state or of the `input`.
    `limits` is a table of ratings and voltage limits, which replace the file's.
    """
    return load_grid(path, Reading(positions=positions, limits=limits))


def load_grid(path: PathLike | Any, reading: Reading) -> Grid:
    """`read_grid`, with the options of `--read`."""
    grid = _read(path, reading.positions)
    grid = replace(grid, origin=replace(grid.origin, source=Source(path, reading.positions)))
    return grid if reading.limits is None else with_limits(grid, reading.limits, reading)


def built_in(path: PathLike) -> dict[str, Any] | None:
    """PYPOWER's case of this name, unless a file has it."""
    name = str(path)
    return getattr(import_module(f"pypower.{name}"), name)() if name in BUILT_IN and not Path(path).is_file() else None


def _read(path: PathLike | Any, positions: str | None) -> Grid:
    if not isinstance(path, str | os.PathLike):
        return _from_object(path, positions)
    name, suffix = str(path), Path(path).suffix.lower()
    if case := built_in(path):
        return read_case_dict(case, name)
    if not suffix and not Path(path).exists():
        raise InputError(f"{name}: no such file. Check the path. The built-in grids are {listed(BUILT_IN)}.")
    if suffix in _NEVER:
        raise InputError(f"{name}: {_NEVER[suffix]}.")
    if suffix == ".json":
        from tieline.formats.grids.pandapower.network import grid_from_net

        return grid_from_net(load_net(path), name)
    if suffix in (".raw", *POWSYBL) or Path(path).is_dir():
        from tieline.formats.grids.powsybl.files import read_exchange_file, read_raw

        return read_raw(path) if suffix == ".raw" else read_exchange_file(path, positions)
    return read_mat(path) if suffix == ".mat" else read_matpower(path)


def _from_object(network: Any, positions: str | None) -> Grid:
    if is_net(network):
        from tieline.formats.grids.pandapower.network import grid_from_net

        return grid_from_net(network)
    if type(network).__module__.startswith("pypowsybl"):
        from tieline.formats.grids.powsybl.files import grid_from_network

        return grid_from_network(network, positions)
    if isinstance(network, dict):
        return read_case_dict(network, "The case")
    raise InputError(f"A grid is a path, or a pandapower, pypowsybl or PYPOWER object, not a {type(network).__name__}.")
