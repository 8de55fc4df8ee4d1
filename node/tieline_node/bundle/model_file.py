"""bundle.pb: an area's model and meters, and the algorithm that it runs."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from google.protobuf.message import DecodeError

from tieline.area import Area, split_group
from tieline.errors import InputError
from tieline.estimators.registry import find_algorithm
from tieline.grid.area_graph import AreaGraph, Tie
from tieline.grid.borders import Border
from tieline.grid.equipment import Equipment, Nodes, Positions, Units
from tieline.grid.model import Branches, Buses, Grid, parse_label
from tieline.joining.own_area import OwnArea
from tieline.measurements.meters import TOTAL, Meters, MeterType
from tieline.runs import Plan
from tieline_node.wire import bundle_pb2, codec
from tieline_node.wire.checksums import sealed, unsealed

MODEL_FILE = "bundle.pb"
WRITE_AGAIN = "Run `tieline split` or `tieline-node init` again."
# The release reads a split's bundles, and must refuse an operator's, and a split's with equipment.
_SPLIT_FORMAT, _OPERATOR_FORMAT, _EQUIPPED_FORMAT = 1, 2, 3
_METER_SHARE = "meter_share"  # stored among the attachments


class Model(NamedTuple):
    """The content of a bundle.pb. `plan` has this one area."""

    plan: Plan
    plan_id: bytes
    own: OwnArea | None  # for an operator's own model


def encode_model(plan: Plan, area: Area | OwnArea) -> bytes:
    """The bytes of a bundle.pb, for an area of a split or for an operator."""
    wire = _of_operator(plan, area) if isinstance(area, OwnArea) else _of_split(plan, area)
    return sealed(wire.SerializeToString(deterministic=True))


def decode_model(data: bytes, path: Path) -> Model:
    """The reverse of `encode_model`. Errors name `path`."""
    try:
        wire = bundle_pb2.Bundle.FromString(unsealed(data))
        if wire.format_version > _EQUIPPED_FORMAT:
            raise InputError(f"{path}: format version {wire.format_version} is from a later release. Upgrade Tieline.")
        own = _own_area(wire) if wire.format_version == _OPERATOR_FORMAT else None
        area, settings = own.area if own else _split_area(wire), dict(json.loads(wire.settings_json))
    except InputError:
        raise
    except (DecodeError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path}: the file is damaged ({error}). {WRITE_AGAIN}") from None
    algorithm = find_algorithm(wire.algorithm)
    return Model(Plan(algorithm, algorithm.settings(settings), [area]), wire.plan, own)


def _encoded(plan: Plan, area: Area, format_version: int) -> bundle_pb2.Bundle:
    wire = bundle_pb2.Bundle(
        format_version=format_version,
        algorithm=plan.algorithm.name,
        settings_json=plan.settings.stored(),
        name=area.name,
        base_mva=area.grid.base_mva,
        own=area.own,
    )
    codec.put_table(wire.buses, area.grid.buses)
    codec.put_table(wire.branches, area.grid.branches)
    codec.put_table(wire.meters, area.meters)
    for name, table in vars(area.grid.equipment).items() if area.grid.equipment else ():
        codec.put_table(getattr(wire.equipment, name), table)
    codec.put_array(wire.zones, area.zones)
    share = {_METER_SHARE: np.array([area.meter_share])} if area.meter_share < 1 else {}
    codec.put_arrays(wire.attachments, {**area.attachments, **share})
    return wire


def split_id(plan: Plan, area: Area) -> bytes:
    """What the bundles of one split have in common."""
    equipped = [] if area.grid.equipment is None else ["equipment"]
    shared = json.dumps([area.graph.names, area.graph.ties, plan.algorithm.name, plan.settings.stored(), *equipped])
    return hashlib.sha256(shared.encode()).digest()[:8]


def _of_split(plan: Plan, area: Area) -> bundle_pb2.Bundle:
    wire = _encoded(plan, area, _SPLIT_FORMAT if area.grid.equipment is None else _EQUIPPED_FORMAT)
    wire.plan = split_id(plan, area)
    wire.areas.extend(area.graph.names)
    for tie in area.graph.ties:
        wire.ties.add(
            branch=int(tie.border),
            from_area=tie.from_area,
            from_bus=str(tie.from_bus),
            to_area=tie.to_area,
            to_bus=str(tie.to_bus),
        )
    return wire


def _of_operator(plan: Plan, own: OwnArea) -> bundle_pb2.Bundle:
    wire = _encoded(plan, own.area, _OPERATOR_FORMAT)
    wire.reference = own.reference
    for border in own.borders:
        wire.borders.add(**vars(border))
    wire.plan = hashlib.sha256(wire.SerializeToString(deterministic=True)).digest()[:8]
    return wire


def _tables(wire: bundle_pb2.Bundle, metered_buses: int) -> tuple[Grid, Meters]:
    grid = Grid(wire.base_mva, codec.get_table(wire.buses, Buses), codec.get_table(wire.branches, Branches))
    meters = codec.get_table(wire.meters, Meters)
    if not 0 < wire.own <= len(grid.buses):
        raise ValueError("its buses do not fit together")
    # The kernels trust these indices.
    for indices, lowest, count in (
        (grid.branches.ends(), 0, len(grid.buses)),
        (meters.bus, 0, min(metered_buses, len(grid.buses))),
        (meters.branch, -1, len(grid.branches)),
        (meters.types, 0, len(MeterType) if wire.HasField("equipment") else MeterType.TAP),
    ):
        if indices.dtype.kind not in "iu" or ((indices < lowest) | (indices >= count)).any():
            raise ValueError("an index is out of range")
    return (replace(grid, equipment=_equipment(wire, grid, meters)) if wire.HasField("equipment") else grid), meters


def _equipment(wire: bundle_pb2.Bundle, grid: Grid, meters: Meters) -> Equipment:
    nodes, units = codec.get_table(wire.equipment.nodes, Nodes), codec.get_table(wire.equipment.units, Units)
    positions = codec.get_table(wire.equipment.positions, Positions)
    is_tap = meters.types == MeterType.TAP
    if not (
        len(nodes) == len(grid.buses)
        and np.isin(units.bus, range(wire.own)).all()
        and np.isin(positions.bus, range(-1, wire.own)).all()
        and np.isin(positions.branch, range(-1, len(grid.branches))).all()
        and set(meters.elements[is_tap]) <= set(positions.changers)
        and set(meters.elements[~is_tap]) <= {"", TOTAL, *units.names}
    ):
        raise ValueError("its equipment does not fit its grid and meters")
    return Equipment(nodes, units, positions)


def _split_area(wire: bundle_pb2.Bundle) -> Area:
    ties = (
        Tie(tie.branch, tie.from_area, parse_label(tie.from_bus), tie.to_area, parse_label(tie.to_bus))
        for tie in wire.ties
    )
    graph = AreaGraph(tuple(wire.areas), tuple(ties))
    (grid, meters), zones = _tables(wire, wire.own), codec.get_array(wire.zones)
    if zones.shape != (len(grid.buses),):
        raise ValueError("its buses and zones do not fit together")
    attachments = codec.get_arrays(wire.attachments)
    share = float(attachments.pop(_METER_SHARE, np.ones(1))[0])
    return Area(grid, wire.own, meters, split_group(wire.name, grid, graph), zones, attachments, share)


def _own_area(wire: bundle_pb2.Bundle) -> OwnArea:
    borders = tuple(Border(one.name, one.neighbour, one.branch, one.is_half) for one in wire.borders)
    grid, meters = _tables(wire, wire.own + len(borders))
    ends = np.sort(grid.branches.ends()[[border.branch for border in borders]], axis=1)
    if ends[:, 1].tolist() != list(range(wire.own, len(grid.buses))) or (ends[:, 0] >= wire.own).any():
        raise ValueError("its buses and borders do not fit together")
    own = OwnArea.of(wire.name, grid, meters, borders, wire.reference)
    return replace(own, area=own.area.attached(codec.get_arrays(wire.attachments)))
