"""A PowSyBl network from a flattened grid."""

from typing import Any

import numpy as np

from tieline.exchange.components import component_of
from tieline.formats.solved.flat import UNLIMITED, are_transformers, ratings_mva, with_plain_branches
from tieline.grid.model import Branches, BusType, Grid


def network_of(library: Any, grid: Grid) -> Any:
    """Each bus has a voltage level of its own. A branch's id is `branch` and its number."""
    is_transformer, network = are_transformers(grid), library.network.create_empty("solved-case")
    ratings, grid = ratings_mva(grid), with_plain_branches(grid, is_transformer)
    buses, branches, base, kv = grid.buses, grid.branches, grid.base_mva, grid.buses.base_kv
    labels = np.array(list(map(str, buses.labels)), object)
    levels, keys = "level " + labels, np.array([f"branch {number}" for number in branches.numbers], object)

    def create(method: str, **columns: Any) -> None:
        if count := len(next(iter(columns.values()))):
            getattr(network, method)(**{key: np.broadcast_to(value, count).tolist() for key, value in columns.items()})

    def at(word: str, chosen: Any) -> dict[str, Any]:
        return {"id": f"{word} " + labels[chosen], "voltage_level_id": levels[chosen], "bus_id": labels[chosen]}

    def between(chosen: Any) -> tuple[Branches, Any, dict[str, Any]]:
        own = branches.take(chosen)
        ohms, columns = kv[own.to_bus] ** 2 / base, {"id": keys[chosen], "name": own.names}
        for side, ends in (("1", own.from_bus), ("2", own.to_bus)):
            columns |= {f"voltage_level{side}_id": levels[ends], f"bus{side}_id": labels[ends]}
        return own, ohms, columns | {"r": own.impedance.real * ohms, "x": own.impedance.imag * ohms}

    stations = "substation " + labels[component_of(len(buses), branches.ends()[is_transformer])]
    create("create_substations", id=np.unique(stations))
    limits = {"low_voltage_limit": buses.vm_min * kv, "high_voltage_limit": buses.vm_max * kv}
    create(
        "create_voltage_levels", id=levels, substation_id=stations, topology_kind="BUS_BREAKER", nominal_v=kv, **limits
    )
    create("create_buses", id=labels, voltage_level_id=levels)
    has = buses.load != 0
    create("create_loads", **at("load", has), p0=buses.load.real[has] * base, q0=buses.load.imag[has] * base)
    has = ~np.isnan(buses.setpoint)
    output, holds = buses.generation[has] * base, buses.types[has] != BusType.LOAD
    targets = {"target_p": output.real, "target_q": output.imag, "target_v": (buses.setpoint * kv)[has]}
    create(
        "create_generators", **at("gen", has), **targets, min_p=-UNLIMITED, max_p=UNLIMITED, voltage_regulator_on=holds
    )
    for bus in np.flatnonzero(buses.types == BusType.REFERENCE):
        network.create_extensions("slackTerminal", voltage_level_id=levels[bus], element_id=f"gen {labels[bus]}")
        network.create_extensions("referencePriorities", id=f"gen {labels[bus]}", priority=1)
    if (has := buses.shunt != 0).any():
        from pandas import DataFrame

        siemens, place = (buses.shunt * base / kv**2)[has], at("shunt", has)
        model = {
            "id": place["id"],
            "g_per_section": siemens.real,
            "b_per_section": siemens.imag,
            "max_section_count": 1,
        }
        shunts = DataFrame(place | {"model_type": "LINEAR", "section_count": 1}).set_index("id")
        network.create_shunt_compensators(shunts, DataFrame(model).set_index("id"))
    own, ohms, columns = between(~is_transformer)
    create("create_lines", **columns, b1=own.from_shunt.imag / ohms, b2=own.to_shunt.imag / ohms, g1=0.0, g2=0.0)
    own, ohms, columns = between(is_transformer)
    rated = {"rated_u1": kv[own.from_bus] * np.abs(own.ratio), "rated_u2": kv[own.to_bus]}
    create("create_2_windings_transformers", **columns, **rated, g=0.0, b=0.0)
    if (has := own.ratio.imag != 0).any():
        from pandas import DataFrame

        fixed = {
            "id": columns["id"][has],
            "low_tap": 0,
            "tap": 0,
            "regulation_mode": "CURRENT_LIMITER",
            "regulating": False,
        }
        steps = {"id": fixed["id"], "rho": 1.0, "alpha": -np.angle(own.ratio[has], deg=True)} | dict.fromkeys(
            "rxgb", 0.0
        )
        network.create_phase_tap_changers(DataFrame(fixed).set_index("id"), DataFrame(steps).set_index("id"))
    create("update_branches", id=keys[~branches.closed], connected1=False, connected2=False)
    for side in ("ONE", "TWO"):
        permanent = {"side": side, "name": "permanent", "type": "APPARENT_POWER", "acceptable_duration": -1}
        create("create_operational_limits", element_id=keys[ratings > 0], value=ratings[ratings > 0], **permanent)
    return network
