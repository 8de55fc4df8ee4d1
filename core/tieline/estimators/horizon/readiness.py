"""What is checked before a run."""

from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.errors import InputError, listed
from tieline.estimators.horizon.readings import PhasorModel
from tieline.exchange.collectives import all_reduce
from tieline.exchange.components import sum_over_components
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea
from tieline.measurements.phasor_model import check_pairs
from tieline.measurements.ports import Ports

LARGEST_AREA = 1500


@declared
class HasPhasors(NamedTuple):
    """Whether any area reads a phasor."""

    any: AnyArea


def check_area(area: Area) -> None:
    """Refuse an area too large for dense covariances, and meters that cannot be paired."""
    if area.own > LARGEST_AREA:
        raise InputError(
            f"Area {area.name} has {area.own} buses, and a moving horizon keeps a dense covariance for at most "
            f"{LARGEST_AREA}. Use pmhe or mpmhe with more areas, or --algorithm linear."
        )
    check_pairs(Ports(area.grid, area.meters), area.meters)


def check_phasors(area: Area) -> Steps[None]:
    """Assumption 2 of the paper: given the far ends, each area's own phasors determine its buses.

    An island without any phasor is no area's fault, and is left empty.
    """
    grid, group, model = area.grid, area.group, PhasorModel(area)
    if not (yield from all_reduce(group, HasPhasors(len(model.meters) > 0))).any and group.is_everybody:
        raise InputError(
            "A moving horizon needs phasors: vm with va, or im with ia, at one place. "
            "For SCADA readings use --algorithm track."
        )
    if len(area.graph.names) == 1:
        return
    phasors = np.bincount(model.bus, minlength=len(grid.buses)).astype(float)
    needed = (yield from sum_over_components(group, grid.branches.ends()[grid.branches.closed], phasors)) > 0
    seen, _ = model.reach(np.ones(len(model.meters), bool), np.arange(len(grid.buses)) >= area.own)
    if len(unseen := grid.buses.labels[~seen & needed]):
        raise InputError(
            f"Area {area.name} is not locally observable: its phasors do not determine "
            f"bus {listed(list(unseen), most=30)}. Add PMUs, or move each such bus to the area of a PMU that sees it. "
            "--algorithm linear needs no local observability."
        )
