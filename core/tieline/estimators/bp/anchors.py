"""Which angles are fixed in real time. It is settled beforehand, so that no area has to ask another while it runs.

Angle meters are the reference, unless `reference=fixed`. An island's reference bus is fixed until the first of them
reports, which is news that travels with the beliefs. A group that has lost all angle meters fixes its reference bus.
If it has none, it fixes a bus of its first area with a power meter, and its buses are `no-reference`. For this, each
bundle says which areas have an angle meter, a reference bus and a power meter.
"""

from typing import NamedTuple

import numpy as np

from tieline.analysis.islands import islands_as_given
from tieline.area import Area
from tieline.arrays import Bools, Floats
from tieline.errors import InputError, listed
from tieline.estimators.bp.settings import DcSettings, Start
from tieline.estimators.least_squares.settings import Reference
from tieline.exchange.collectives import all_reduce
from tieline.exchange.components import sum_over_components
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyAreas
from tieline.measurements.meters import MeterType

# Variances beyond those of any reading: a fixed angle, a reference bus that gives way to angle readings,
# the most that a bus with an estimate may have, a virtual factor, and a meter that has not reported yet.
SLACK, _STAND_IN, UNKNOWN, VIRTUAL, UNREAD = 1e-100, 1e90, 1e110, 1e130, 1e200


@declared
class AnchorOffers(NamedTuple):
    """For each area of the graph: whether it has an angle meter, a reference bus and a power meter."""

    angles: AnyAreas
    references: AnyAreas
    powers: AnyAreas


def check_tie_switches(area: Area) -> None:
    """Refuse the one kind of reading on which two areas would have to agree."""
    meters = area.meters
    switches = np.flatnonzero(meters.types == MeterType.STATUS)
    if len(on_ties := switches[area.grid.branches.ends()[meters.branch[switches]].max(axis=1) >= area.own]):
        raise InputError(
            f"Meter {listed(list(meters.ids[on_ties]))} reads the switch of a tie line, on which two areas would "
            "have to agree. Leave it out, or run dc-bp without real_time."
        )


def with_anchors(area: Area, settings: DcSettings) -> Steps[Area]:
    """Settle which angles are fixed, and where all start."""
    buses, branches, types = area.grid.buses, area.grid.branches, area.meters.types
    islands = yield from islands_as_given(area)
    roots = islands.root & islands.referenced
    angle = yield from sum_over_components(area.group, branches.ends()[branches.closed], np.where(roots, buses.va, 0.0))
    gives_way = islands.has_va & (settings.reference != Reference.FIXED)
    variance = np.where(roots, np.where(gives_way, _STAND_IN, SLACK), VIRTUAL)
    anchors = np.column_stack([variance, buses.va if settings.start == Start.GRID else angle])
    own = np.outer([MeterType.VA in types, roots.any(), MeterType.P in types], np.array(area.graph.names) == area.name)
    offers = yield from all_reduce(area.group, AnchorOffers(*own.tolist()))
    return area.attached({"anchors": anchors[: area.own], "offers": np.array(offers).T})


def anchor_variances(anchors: Floats, synchronized: Bools) -> Floats:
    """Those in force. A reference bus is fixed until an angle reading reaches it, or loops of meters would drift."""
    return np.where((anchors[:, 0] == _STAND_IN) & ~synchronized, SLACK, anchors[:, 0])


def anchors_in_group(area: Area) -> tuple[Floats, bool]:
    """The (variance, mean) of each bus's local factor in the present group, and whether the angles have a reference.

    A group that has lost all angle meters fixes its reference buses. If it has none, its first area with a power meter
    fixes a bus.
    """
    anchors = np.full((len(area.grid.buses), 2), (VIRTUAL, 0.0))
    anchors[: area.own] = area.attachments["anchors"]
    if not area.group.missing:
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
