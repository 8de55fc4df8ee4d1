"""`estimate_pandapower`, which stands in for pandapower's own `estimate`."""

from typing import Any, Literal

from tieline.api import Result, estimate
from tieline.errors import InputError
from tieline.formats.grids.any_format import read_grid
from tieline.formats.grids.pandapower.json_file import is_net
from tieline.formats.tables.areas import Areas
from tieline.formats.tables.measurement_table import read_measurements


def estimate_pandapower(
    net: Any,
    algorithm: str = "wls",
    init: Literal["flat", "slack", "results"] = "flat",
    tolerance: float | None = None,
    maximum_iterations: int | None = None,
    zero_injection: Literal["aux_bus", "no_inj_bus"] | None = "aux_bus",
    *,
    areas: Areas = 1,
    **settings: Any,
) -> Result:
    """Estimate a pandapower network from `net.measurement`, and fill `net.res_bus_est` and the branch tables.

    It takes the arguments of `pandapower.estimation.estimate`, and those of `estimate`.
    """
    from tieline.formats.results.pandapower_tables import write_results

    if not is_net(net):
        raise InputError(f"estimate_pandapower takes a pandapower network, not a {type(net).__name__}.")
    if init not in ("flat", "slack", "results"):
        raise InputError(f"init is flat, slack or results, not {init!r}.")
    if not isinstance(zero_injection, str | None) or zero_injection not in (None, "aux_bus", "no_inj_bus"):
        raise InputError("zero_injection is aux_bus or no_inj_bus. For other buses, add readings of 0 with std_dev 0.")
    theirs: dict[str, Any] = {
        "start": "grid" if init == "results" else None,
        "tolerance": tolerance,
        "max_iterations": maximum_iterations,
        "zero_injections": zero_injection == "no_inj_bus",
    }
    settings = {name: value for name, value in theirs.items() if value is not None} | settings
    grid = read_grid(net)
    result = estimate(grid, read_measurements(net, grid), areas, algorithm, **settings)
    write_results(net, grid, result._estimate)
    return result
