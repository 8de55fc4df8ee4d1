"""`estimate_pandapower`, which stands in for pandapower's own `estimate`: its arguments, its answer and its errors."""

import copy
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import numpy as np

from tieline.api import Result, estimate
from tieline.arrays import Ints
from tieline.errors import InputError, UnobservableError, listed
from tieline.estimators.registry import find_algorithm
from tieline.formats.grids.any_format import read_grid
from tieline.formats.grids.pandapower.json_file import is_net
from tieline.formats.problems import warn
from tieline.formats.tables.areas import Areas
from tieline.formats.tables.measurement_table import read_measurements
from tieline.grid.model import BusType, Grid

# pandapower's algorithms, each with the estimators that it has. The first is its default.
_THEIR_ALGORITHMS = {
    "wls_with_zero_constraint": ("wls",),
    "irwls": ("wls", "shgm"),
    "lp": ("lav",),
    "opt": ("wls", "lav", "qc", "ql"),
}
# These steer pandapower's solvers and its log, and have no bearing on ours.
_THEIR_SOLVER_OPTIONS = ("a", "opt_method", "verbose", "with_ortools")
_NO_POWER = 1e-200


class RefusedError(InputError, UserWarning):
    """An `InputError` that pandapower's users catch as they catch its own."""


class NothingObservableError(UnobservableError, UserWarning):
    """The same for too few readings."""


class PandapowerResult(Result):
    """A `Result` that also answers to the keys of the dict which pandapower returns."""

    def __init__(self, result: Result) -> None:
        vars(self).update(vars(result))
        self._theirs = {
            "success": result.converged,
            "num_iterations": result.iterations,
            "objective_function_value": result.objective,
            "time": f"{datetime.now():%Y-%m-%d %H:%M:%S}",
        }

    def __getitem__(self, key: str) -> Any:
        return self._theirs[key]

    def __contains__(self, key: object) -> bool:
        return key in self._theirs

    def keys(self) -> Iterable[str]:
        """pandapower's keys."""
        return self._theirs.keys()

    def get(self, key: str, default: Any = None) -> Any:
        """As of a dict."""
        return self._theirs.get(key, default)


def estimate_pandapower(
    net: Any,
    algorithm: str = "wls",
    init: str = "flat",
    tolerance: float | None = None,
    maximum_iterations: int | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    fuse_buses_with_bb_switch: str | Iterable[int] | None = "all",
    debug_mode: bool = False,
    *,
    calculate_voltage_angles: bool = True,
    estimator: str | None = None,
    areas: Areas = 1,
    **settings: Any,
) -> PandapowerResult:
    """Estimate a pandapower network from `net.measurement`, and fill `net.res_bus_est` and the branch tables.

    It takes the arguments of `pandapower.estimation.estimate`, and also `areas` and our settings. It fills
    `res_bus_est`, `res_line_est`, `res_trafo_est`, `res_trafo3w_est`, `res_impedance_est`, `res_switch_est` and
    `res_shunt_est`, and logs its warnings. The `Result` also has pandapower's keys, as in `result["success"]`.
    An error for bad input, or for readings that determine no branch's flow, is a `UserWarning` as well as a
    `TielineError`.

    - `algorithm`: `wls`, `wls_with_zero_constraint`, and `irwls` or `opt` with `estimator="wls"`, run `wls`. `lp` and
      `estimator="lav"` run `lav`. So do `shgm`, `qc` and `ql`, with a warning. `af-wls` is refused. Our own names
      work too.
    - `init`: `"results"` starts from `net.res_bus`. The other two start from a fit to the readings.
    - `tolerance` and `maximum_iterations` are ours by default. An iteration of `lav` is a smaller step than one of
      `lp`, so for pandapower's names the limit is never lowered.
    - `zero_injection`: `"no_inj_bus"`, `"zero_pwr_bus"` or a list of buses are held at exactly 0. The two words spare
      a bus that has a reading of power. Star points and open ends are always held.
    - `fuse_buses_with_bb_switch`: coupled bars always share one voltage, and no impedance is put between them. With
      `"all"` the first has all their power in `res_bus_est`. Bars that are not fused each get their own, by least
      squares; it is NaN where two of them have no meter.
    - `calculate_voltage_angles=False` leaves out the transformers' `shift_degree` and the external grids' angles.
    - `debug_mode`, `a`, `opt_method`, `verbose` and `with_ortools` are taken, and have no effect.
    """
    from tieline.formats.results.pandapower_tables import write_results

    try:
        if not is_net(net):
            raise InputError(f"estimate_pandapower takes a pandapower network, not a {type(net).__name__}.")
        if init not in ("flat", "slack", "results"):
            raise InputError(f"init is flat, slack or results, not {init!r}.")
        ours = _our_algorithm(algorithm, estimator)
        if ours == "lav" != algorithm and maximum_iterations:
            # Each of their iterations solves a whole linear program, and each of ours is one step within it.
            maximum_iterations = max(
                maximum_iterations, find_algorithm(ours).settings({}).model_dump()["max_iterations"]
            )
        theirs = {
            "start": "grid" if init == "results" else None,
            "tolerance": tolerance,
            "max_iterations": maximum_iterations,
        }
        settings = {name: value for name, value in settings.items() if name not in _THEIR_SOLVER_OPTIONS}
        settings = {name: value for name, value in theirs.items() if value is not None} | settings
        grid = read_grid(net if calculate_voltage_angles else _without_shifts(net))
        apart = _buses_kept_apart(net, grid, fuse_buses_with_bb_switch)
        held = _with_zero_readings(net, _zero_injection_buses(net, grid, zero_injection))
        result = estimate(grid, read_measurements(held, grid), areas, ours, **settings)
    except InputError as error:
        raise RefusedError(str(error)) from None
    except UnobservableError as error:
        raise NothingObservableError(str(error)) from None
    if (
        result.unobservable_buses
        and np.isnan(result.va_deg[grid.branches.ends()[grid.branches.closed]]).any(axis=1).all()
    ):
        raise NothingObservableError(
            f"The {len(net.measurement)} readings in net.measurement determine no branch's flow. "
            "Add readings of power, so that there are at least two for each bus."
        )
    # A script that was written for pandapower never looks at them.
    for text in result.warnings:
        warn(text)
    write_results(net, grid, result._estimate, apart)
    return PandapowerResult(result)


def _our_algorithm(algorithm: str, estimator: str | None) -> str:
    if algorithm == "af-wls":
        raise InputError("af-wls, which estimates allocation factors, is not supported. Give wls pseudo-measurements.")
    if algorithm not in _THEIR_ALGORITHMS:
        return find_algorithm(algorithm).name
    known = _THEIR_ALGORITHMS[algorithm]
    chosen = (estimator or known[0]).lower() if len(known) > 1 else known[0]
    if chosen not in known:
        raise InputError(f"{algorithm} has no estimator {estimator!r}. It has {listed(known)}.")
    if chosen not in ("wls", "lav"):
        warn(f"Tieline has no {chosen} estimator. Its own robust one, lav, is used, and its estimate differs a little.")
    return "wls" if chosen == "wls" else "lav"


def _without_shifts(net: Any) -> Any:
    """A copy without the angles of external grids and vector groups, as pandapower's power flow can leave them out."""
    plain = copy.copy(net)
    plain["ext_grid"] = net.ext_grid.assign(va_degree=0.0)
    plain["trafo"] = net.trafo.assign(shift_degree=0.0)
    plain["trafo3w"] = net.trafo3w.assign(shift_mv_degree=0.0, shift_lv_degree=0.0)
    plain["res_bus"] = net.res_bus.assign(va_degree=0.0)
    return plain


def _listed_buses(net: Any, name: str, given: object, words: str) -> list[int]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{name} is {words}, None or a list of buses, not {given!r}.")
    buses = list(given)
    if unknown := [bus for bus in buses if bus not in net.bus.index]:
        raise InputError(f"{name} has bus {listed(unknown)}, which is not in net.bus.")
    return [int(bus) for bus in buses]


def _buses_kept_apart(net: Any, grid: Grid, fused: str | Iterable[int] | None) -> list[int]:
    """Of our buses that stand for several, those whose parts each get their own power in the results."""
    if isinstance(fused, str) and fused == "all":
        return []
    buses = [] if fused is None else _listed_buses(net, "fuse_buses_with_bb_switch", fused, "all")
    return sorted(grid.origin.merged.keys() - {grid.origin.bus_names[str(bus)] for bus in buses})


def _zero_injection_buses(net: Any, grid: Grid, choice: str | Iterable[int] | None) -> list[int]:
    """The indices of the buses to hold at zero, besides the star points and open ends that always are."""
    word = choice if isinstance(choice, str) else ""
    if choice is None or word == "aux_bus":
        return []
    if word not in ("no_inj_bus", "auto", "zero_pwr_bus"):  # auto is pandapower 2's word for no_inj_bus
        return _listed_buses(net, "zero_injection", choice, "aux_bus, no_inj_bus, zero_pwr_bus")
    buses, table = grid.buses, net.measurement
    idle = np.abs(buses.load) + np.abs(buses.generation) <= (_NO_POWER if word == "zero_pwr_bus" else 0)
    idle &= buses.types == BusType.LOAD
    metered = table.element[(table.element_type == "bus") & table.measurement_type.isin(["p", "q"])]
    at: Ints = np.array([grid.origin.bus_names.get(str(bus).removesuffix(".0"), -1) for bus in metered], np.int64)
    idle[[*at[at >= 0], *grid.origin.inner]] = False
    parts = (grid.origin.merged.get(bus) or [buses.labels[bus]] for bus in np.flatnonzero(idle).tolist())
    return [int(index) for indices in parts for index in indices]


def _with_zero_readings(net: Any, buses: list[int]) -> Any:
    """The network, or a copy with exact readings of no power at these buses."""
    import pandas

    if not buses or net.measurement.empty:
        return net
    rows = [(f"zero-{kind}-{bus}", kind, "bus", bus, 0.0, 0.0) for bus in dict.fromkeys(buses) for kind in "pq"]
    added = pandas.DataFrame(rows, columns=["name", "measurement_type", "element_type", "element", "value", "std_dev"])
    held = copy.copy(net)
    held["measurement"] = pandas.concat([net.measurement.astype(object), added.astype(object)])
    return held
