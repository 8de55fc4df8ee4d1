"""Tieline: exact state estimation for interconnected power grids.

The names below are the public interface. Everything in the submodules is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tieline.errors import InputError, NotConvergedError, TielineError

if TYPE_CHECKING:
    from tieline.api import Estimator, Result, estimate
    from tieline.formats.grids.any_format import read_grid
    from tieline.formats.tables.measurement_table import read_measurements
    from tieline.formats.trained_model import read_model
    from tieline.grid.model import Grid
    from tieline.measurements.meters import Measurements
    from tieline.pandapower_api import estimate_pandapower

__version__ = "0.1.0"
__all__ = [
    "Estimator",
    "Grid",
    "InputError",
    "Measurements",
    "NotConvergedError",
    "Result",
    "TielineError",
    "estimate",
    "estimate_pandapower",
    "read_grid",
    "read_measurements",
    "read_model",
]

# Loaded on first use, so that `tieline --help` does not wait for NumPy and Numba.
_HOMES = {
    "Estimator": "api",
    "Result": "api",
    "estimate": "api",
    "estimate_pandapower": "pandapower_api",
    "read_grid": "formats.grids.any_format",
    "read_measurements": "formats.tables.measurement_table",
    "read_model": "formats.trained_model",
    "Grid": "grid.model",
    "Measurements": "measurements.meters",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'tieline' has no attribute {name!r}")
    return getattr(import_module(f"tieline.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
