"""From an operator's own files to its area, and the plan for estimating that."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tieline.errors import InputError, listed
from tieline.estimators.registry import find_algorithm
from tieline.formats.own_model import OwnModel
from tieline.formats.tables.borders import name_fault
from tieline.joining.own_area import OwnArea
from tieline.measurements.meters import Frame
from tieline.runs import Plan


@dataclass(frozen=True, eq=False)
class OwnJob:
    """`plan` has the one area of `own`. `frames` can be iterated more than once."""

    own: OwnArea
    frames: Iterable[Frame]
    plan: Plan


def make_own_job(
    name: str, model: OwnModel, algorithm: str, settings: Mapping[str, object], reference: str = ""
) -> OwnJob:
    """Refuse what cannot work, whoever the neighbours are."""
    if fault := name_fault("area", name) or (reference and name_fault("reference area", reference)):
        raise InputError(fault[0].upper() + fault[1:])
    if circular := [border.name for border in model.borders if border.neighbour == name]:
        raise InputError(f"Border {listed(circular)} leads to {name}, which is our own name. Give the other side's.")
    chosen = find_algorithm(algorithm)
    if chosen.learned:
        raise InputError(f"{algorithm} is trained on all areas' history together. Use `tieline train` and `split`.")
    checked = chosen.settings(settings)
    own = OwnArea.of(name, model.grid, model.measurements.meters, model.borders, reference)
    rows = np.array([model.source.bus_index[label] for label in model.grid.buses.labels.tolist()], np.int64)
    tables = chosen.estimator.read_tables(model.source, checked)
    area = own.area.attached({key: table[rows] for key, table in tables.items()})
    plan = Plan(chosen, checked, [area])
    plan.check(area)
    return OwnJob(replace(own, area=area), model.measurements.frames, plan)
