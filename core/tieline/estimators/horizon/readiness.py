"""What is checked before a run, where the whole grid is at hand."""

from collections.abc import Sequence

import numpy as np

from tieline.area import Area
from tieline.errors import InputError, listed
from tieline.estimators.horizon.readings import PhasorModel
from tieline.exchange.components import component_of
from tieline.grid.model import Grid
from tieline.measurements.phasor_model import check_pairs

LARGEST_AREA = 1500


def checked_models(areas: Sequence[Area]) -> list[PhasorModel]:
    """Each area's phasors. Refuses areas too large for dense covariances, and meters that make no phasors."""
    for area in areas:
        if area.own > LARGEST_AREA:
            raise InputError(
                f"Area {area.name} has {area.own} buses, and a moving horizon keeps a dense covariance for at most "
                f"{LARGEST_AREA}. Use pmhe or mpmhe with more areas, or --algorithm linear."
            )
    models = [PhasorModel(area) for area in areas]
    for area, model in zip(areas, models, strict=True):
        check_pairs(model.ports, area.meters)
    if not any(len(model.meters) for model in models):
        raise InputError(
            "A moving horizon needs phasors: vm with va, or im with ia, at one place. "
            "For SCADA readings use --algorithm map."
        )
    return models


def check_locally_observable(grid: Grid, areas: Sequence[Area], models: Sequence[PhasorModel]) -> None:
    """Assumption 2 of the paper: given the far ends, each area's own phasors determine its buses.

    An island without any phasor is no area's fault, and is left empty.
    """
    island = component_of(len(grid.buses), grid.branches.ends()[grid.branches.closed])
    metered = np.concatenate([area.grid.buses.rows[model.bus] for area, model in zip(areas, models, strict=True)])
    needed, faults = np.isin(island, island[metered]), []
    for area, model in zip(areas, models, strict=True):
        buses = area.grid.buses
        seen, _ = model.reach(np.ones(len(model.meters), bool), np.arange(len(buses)) >= area.own)
        if len(unseen := buses.labels[~seen & needed[buses.rows]]):
            faults.append(
                f"Area {area.name} is not locally observable: its phasors do not determine "
                f"bus {listed(list(unseen), most=30)}."
            )
    if faults:
        raise InputError(
            f"{' '.join(faults)} Add PMUs, or move each such bus to the area of a PMU that sees it. "
            "--algorithm linear needs no local observability."
        )
