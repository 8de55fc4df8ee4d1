"""Which angles are held in real time. It is settled where the grid is split, so that no area has to ask another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats
from tieline.errors import InputError, listed
from tieline.estimators.bp.settings import DcSettings, Start
from tieline.estimators.least_squares.settings import Reference
from tieline.exchange.components import component_of
from tieline.grid.model import BusType, Grid
from tieline.measurements.meters import MeterType

# Variances beyond those of any reading: a held angle, a reference bus that gives way to angle readings,
# the most that a bus with an estimate may have, a virtual factor, and a meter that has not reported yet.
SLACK, _STAND_IN, UNKNOWN, VIRTUAL, UNREAD = 1e-100, 1e90, 1e110, 1e130, 1e200


def prepare_real_time(grid: Grid, areas: Sequence[Area], settings: DcSettings) -> list[Area]:
    """Settle beforehand what the areas would have to agree on: which angles are held, and where all start."""
    buses = grid.buses
    island = component_of(len(buses), grid.branches.ends()[grid.branches.closed])
    references = np.flatnonzero(buses.types == BusType.REFERENCE)
    roots = references[np.unique(island[references], return_index=True)[1]]
    angle, has_va, anchor = np.zeros(len(buses)), np.zeros(len(buses), bool), np.full(len(buses), VIRTUAL)
    for area in areas:
        meters = area.meters
        has_va[island[area.grid.buses.rows[meters.bus[meters.types == MeterType.VA]]]] = True
        switches = np.flatnonzero(meters.types == MeterType.STATUS)
        if len(on_ties := switches[area.grid.branches.ends()[meters.branch[switches]].max(axis=1) >= area.own]):
            raise InputError(
                f"Meter {listed(list(meters.ids[on_ties]))} reads the switch of a tie line, on which two areas would "
                "have to agree. Leave it out, or run dc-bp without real_time."
            )
    angle[island[roots]] = buses.va[roots]
    anchor[roots] = np.where(has_va[island[roots]] & (settings.reference != Reference.FIXED), _STAND_IN, SLACK)
    anchors = np.column_stack([anchor, buses.va if settings.start == Start.GRID else angle[island]])
    own = [anchors[area.grid.buses.rows[: area.own]] for area in areas]
    # Whether each area has an angle meter, a reference bus and a power meter.
    by_name = {
        area.name: [MeterType.VA in area.meters.types, (part[:, 0] < VIRTUAL).any(), MeterType.P in area.meters.types]
        for area, part in zip(areas, own, strict=True)
    }
    offers = np.array([by_name[name] for name in areas[0].graph.names])
    return [
        replace(area, attachments={"anchors": part, "offers": offers}) for area, part in zip(areas, own, strict=True)
    ]


def anchor_variances(anchors: Floats, synchronized: Bools) -> Floats:
    """Those in force. A reference bus is held until an angle reading reaches it, or loops of meters would drift."""
    return np.where((anchors[:, 0] == _STAND_IN) & ~synchronized, SLACK, anchors[:, 0])


def anchors_in_group(area: Area) -> tuple[Floats, bool]:
    """The (variance, mean) of each bus's local factor in the present group, and whether the angles have a reference.

    A group that has lost all angle meters holds its reference buses. If it has none, its first area with a power meter
    holds a bus.
    """
    anchors = np.full((len(area.grid.buses), 2), (VIRTUAL, 0.0))
    anchors[: area.own] = area.attachments["anchors"]
    if not area.missing or "offers" not in area.attachments:  # an early bundle has none
        return anchors, True
    group = [name for name in area.graph.names if name in area.tree.neighbours]
    angles, references, powers = area.attachments["offers"][[area.graph.names.index(name) for name in group]].T
    if not angles.any():
        anchors[anchors[:, 0] == _STAND_IN, 0] = SLACK
    if angles.any() or references.any():
        return anchors, True
    if powers.any() and group[powers.argmax()] == area.name:
        anchors[np.bincount(area.meters.bus[area.meters.types == MeterType.P]).argmax(), 0] = SLACK
    return anchors, False
