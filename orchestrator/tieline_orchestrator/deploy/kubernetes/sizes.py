"""How much processor time, memory and disk a workload asks for."""

import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal

from tieline.errors import InputError, listed
from tieline_orchestrator.deploy.workload import Workload

Resources = dict[str, dict[str, str]]  # requests and limits

_UNITS = {"": Decimal(1), "m": Decimal("0.001")}
_UNITS |= {unit: Decimal(1000**power) for power, unit in enumerate(("k", "M", "G", "T", "P"), 1)}
_UNITS |= {unit: Decimal(1024**power) for power, unit in enumerate(("Ki", "Mi", "Gi", "Ti", "Pi"), 1)}
_SETTINGS = [f"{side}.{kind}" for side in ("requests", "limits") for kind in ("cpu", "memory")]
# docs/how-to/kubernetes.md says where these come from.
_IDLE_MILLICORES, _MS_PER_FRAME, _MS_PER_BUS = 20, 3, 0.012
_BASE_MIB, _MIB_PER_BUS, _LIMIT_PER_REQUEST, _DENSE_MATRICES = 192, 0.048, 4, 8
_LEAST_MEMORY = "64Mi"


def amount(quantity: str, place: str = "The cluster") -> Decimal:
    """The value of a quantity such as 250m or 2Gi."""
    parts = re.fullmatch(r"(\d+(?:\.\d+)?(?:e\d{1,2})?)([a-zA-Z]*)", str(quantity))
    if not parts or parts[2] not in _UNITS or not Decimal(parts[1]):
        raise InputError(f"{place}: {quantity!r} is not a positive quantity like 250m, 512Mi or 10Gi.")
    return Decimal(parts[1]) * _UNITS[parts[2]]


def room_for(store_mb: float) -> str:
    """The volume that a store of this size needs, with its journal."""
    return f"{math.ceil((1.25 * store_mb + 128) / 1024)}Gi"


def resources_of(workloads: Sequence[Workload], given: Mapping[str, str]) -> dict[str, Resources]:
    """By workload. What is `given` as limits.memory is for every area, and as NAME.limits.memory for that workload."""
    found = {workload.name: _default(workload) for workload in workloads}
    areas = [workload.name for workload in workloads if workload.role == "area"]
    for key in sorted(given, key=lambda key: key.count(".")):
        *named, setting = key.split(".", key.count(".") - 1)
        place = f"--resources {key}"
        if setting not in _SETTINGS or len(named) > 1:
            raise InputError(f"{place}: the settings are {listed(_SETTINGS)}, each perhaps after a name and a dot.")
        if named and named[0] not in found:
            raise InputError(f"{place}: there is no {named[0]}. There are {listed(list(found))}.")
        side, kind = setting.split(".")
        if amount(given[key], place) < amount(_LEAST_MEMORY) and kind == "memory":
            raise InputError(f"{place}: nothing runs in {given[key]}. Give at least {_LEAST_MEMORY}, with its unit.")
        for name in named or areas:
            found[name][side][kind] = given[key]
    for name, resources in found.items():
        for kind, limit in resources["limits"].items():
            if amount(request := resources["requests"][kind]) > amount(limit):
                raise InputError(
                    f"--resources: {name} would request {request} of {kind}, above its limit of {limit}. "
                    f"Set both requests.{kind} and limits.{kind}."
                )
    return found


def _default(workload: Workload) -> Resources:
    """There is no limit on processor time, as a throttled node would hold up all the others."""
    buses, rate, lanes, is_filter = workload.load
    # One thread does nearly all the work, so more than one processor would stay unused.
    millicores = min(_IDLE_MILLICORES + rate * (_MS_PER_FRAME + _MS_PER_BUS * buses), 1000)
    request = _rounded_up(_BASE_MIB + _MIB_PER_BUS * buses * lanes, 16)
    dense = _DENSE_MATRICES * 8 * (2 * buses) ** 2 / 2**20 if is_filter else 0
    return {
        "requests": {"cpu": f"{_rounded_up(millicores, 10)}m", "memory": f"{request}Mi"},
        "limits": {"memory": f"{_rounded_up(_LIMIT_PER_REQUEST * request + dense, 16)}Mi"},
    }


def _rounded_up(value: float, step: int) -> int:
    return step * math.ceil(value / step)
