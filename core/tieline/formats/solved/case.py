"""Writing an estimate into the user's own grid file, or into a new one of another format."""

import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from tieline.analysis.powers import flows_of, is_lossless
from tieline.arrays import Ints
from tieline.errors import InputError, listed
from tieline.estimates import BusStatus, Estimate
from tieline.formats.files import PathLike, staged
from tieline.formats.grids.any_format import POWSYBL
from tieline.formats.grids.pandapower.json_file import is_net
from tieline.formats.solved.editing import Amendment, Case
from tieline.formats.solved.flat import flattened
from tieline.formats.solved.solution import Known, Solution, equipment_of, solve
from tieline.formats.trained_model import TrainedModel
from tieline.grid.model import Grid, Source
from tieline.measurements.meters import Meters, MeterType
from tieline.model_errors import Action, FindingKind
from tieline.stations.operation import as_operated

# Each module has `Own`, which is a `Case`, and `write_new`.
_FORMATS = {".m": "matpower", ".mat": "matpower", ".json": "pandapower", ".raw": "psse"}
_FORMATS |= dict.fromkeys((".xiidm", ".iidm", ".xml", ".zip"), "powsybl")
_SAME_FLOW = 1e-3  # per unit


def check_target(path: PathLike, source: Any = None) -> None:
    """Raise unless a case can be written there."""
    if Path(path).suffix.lower() not in _FORMATS or Path(path).is_dir():
        raise InputError(
            f"{path}: a solved case is a file that ends in .m or .mat (MATPOWER), .json (pandapower), .raw (PSS/E), "
            ".xiidm (PowSyBl) or .zip (CGMES)."
        )
    if isinstance(source, str | os.PathLike) and Path(path).resolve() == Path(source).resolve():
        raise InputError(f"{path}: that is the grid file itself. Give the solved case another name.")


def write_solved_case(
    path: PathLike, source: Source | None, grid: Grid, meters: Meters, estimate: Estimate, own: int | None = None
) -> list[str]:
    """Write the file, or after an error nothing, and return warnings.

    `grid` may be a part of the source's. Its buses after the `own` first are the far ends of tie lines.
    """
    check_target(path, source and source.given)
    if isinstance(grid, TrainedModel) or is_lossless(estimate):
        raise InputError("A solved case needs an estimate on the AC model of a grid. Choose an algorithm such as wls.")
    if not estimate.converged or np.isnan(estimate.state).all():
        raise InputError("The last frame has no estimate, so there is no solved case.")
    target, operated = Path(path), _as_estimated(grid, meters, estimate)
    kind = _FORMATS[target.suffix.lower()]
    module = import_module(f"tieline.formats.solved.{kind}")
    with staged(target.parent) as scratch:
        if source is not None and _format_of(source.given) == kind:
            case: Case = module.Own(source, target.suffix.lower())
            model = case.grid()
            rows = _rows_in(model, grid, source)
            model = _operated(case, model, rows, grid, operated, meters, estimate)
            solution = solve(model, _known(grid, estimate, rows, len(model.branches)), case.adjustable(model))
            case.write(solution, scratch / target.name)
            notes = case.notes
        else:
            rows = np.arange(len(grid.branches))
            known = _known(grid, estimate, rows, len(rows))
            solution = solve(operated, known, np.ones(len(equipment_of(operated).units), bool))
            module.write_new(flattened(solution), scratch / target.name)
            notes = []
    return [*_warnings(solution, grid, estimate, rows, own or len(grid.buses)), *notes]


def _format_of(given: Any) -> str:
    if not isinstance(given, str | os.PathLike):
        return "pandapower" if is_net(given) else "matpower" if isinstance(given, dict) else "powsybl"
    suffix = Path(given).suffix.lower()
    return "powsybl" if suffix in POWSYBL or Path(given).is_dir() else _FORMATS.get(suffix, "matpower")


def _as_estimated(grid: Grid, meters: Meters, estimate: Estimate) -> Grid:
    """With the estimate's switches and taps, and the corrections that it made to the model."""
    operated = as_operated(grid, meters, estimate.fitted)
    ratio, impedance = operated.branches.ratio.copy(), operated.branches.impedance.copy()
    for one in estimate.findings:
        if one.action != Action.CORRECTED or one.kind not in (FindingKind.TAP, FindingKind.IMPEDANCE):
            continue
        if one.quantity == "shift":
            ratio[one.at] *= np.exp(1j * (one.estimated - one.given))
        elif one.quantity == "ratio":
            ratio[one.at] *= one.estimated / one.given
        elif one.kind == FindingKind.IMPEDANCE:
            impedance[one.at] += (one.estimated - one.given) * (1j if one.quantity == "reactance" else 1)
    branches = replace(operated.branches, ratio=ratio, impedance=impedance, closed=estimate.closed)
    return replace(operated, branches=branches)


def _rows_in(own: Grid, grid: Grid, source: Source) -> Ints:
    """The case's branch for each of the estimate's. A copy of a PowSyBl network may have them in another order."""
    row_of, rows = {name: row for row, name in enumerate(own.branches.names.tolist())}, grid.branches.numbers - 1
    if len(row_of) == len(own.branches) and row_of.keys() >= set(grid.branches.names.tolist()):
        rows = np.array([row_of[name] for name in grid.branches.names], np.int64)
    if rows.max(initial=0) >= len(own.branches) or not _are_alike(own, rows, grid):
        name = source.given if isinstance(source.given, str | os.PathLike) else "The network"
        raise InputError(f"{name}: its branches are not those of the grid that was estimated. Is it the same version?")
    return rows


def _are_alike(own: Grid, rows: Ints, grid: Grid) -> bool:
    """In per unit, or in ohms: a boundary node may have the base voltage of either side."""
    ours, theirs = own.branches.take(rows), grid.branches
    ohms = (
        ours.impedance * own.buses.base_kv[ours.to_bus] ** 2,
        theirs.impedance * grid.buses.base_kv[theirs.to_bus] ** 2,
    )
    return bool((np.isclose(ours.impedance, theirs.impedance, atol=1e-5) | (np.isclose(*ohms) & (ohms[0] != 0))).all())


def _operated(
    case: Case, own: Grid, rows: Ints, grid: Grid, operated: Grid, meters: Meters, estimate: Estimate
) -> Grid:
    """Give the case the switches, taps and corrections of the estimate, and open what lies beyond its grid."""
    given, wanted = grid.branches, operated.branches
    is_beyond = own.branches.closed & (own.branches.impedance != 0)
    is_beyond[rows] = False
    closed = dict.fromkeys(np.flatnonzero(is_beyond).tolist(), False)
    closed |= {int(rows[at]): bool(wanted.closed[at]) for at in np.flatnonzero(wanted.closed != given.closed)}
    read = np.flatnonzero((meters.types == MeterType.TAP) & ~np.isnan(estimate.fitted))
    changers = set(equipment_of(own).positions.changers.tolist())
    positions = {meters.elements[at]: float(estimate.fitted[at]) for at in read if meters.elements[at] in changers}
    if closed or positions:
        case.operate(own, closed, positions)
        own = case.grid()
    amendments: dict[int, Amendment] = {}
    for at in np.flatnonzero((wanted.ratio != given.ratio) | (wanted.impedance != given.impedance)).tolist():
        new, old = wanted.impedance[at], own.branches.impedance[rows[at]]
        parts = (float(part(new) / part(old)) if part(old) else 1.0 for part in (np.real, np.imag))
        amendment = Amendment(complex(wanted.ratio[at] / own.branches.ratio[rows[at]]), *parts)
        amendments |= {} if np.allclose(amendment, 1, rtol=0, atol=1e-12) else {int(rows[at]): amendment}
    if amendments:
        case.amend(own, amendments)
        own = case.grid()
    return own


def _known(grid: Grid, estimate: Estimate, rows: Ints, count: int) -> Known:
    ends, state = grid.branches.ends(), np.full((count, 2, 2), np.nan)
    is_relative, is_dead = np.zeros((2, count, 2), bool)
    state[rows], status = (
        np.where(estimate.closed[:, None, None], estimate.state[ends], np.nan),
        estimate.bus_status[ends],
    )
    is_relative[rows], is_dead[rows] = status == BusStatus.NO_REFERENCE, status == BusStatus.DEAD
    metered: dict[str, complex] = {}
    if grid.equipment is not None and estimate.unit_powers is not None:
        units, powers = grid.equipment.units, estimate.unit_powers
        injections = np.where(units.signs < 0, -powers, powers)
        metered = {name: power for name, power in zip(units.names.tolist(), injections.tolist(), strict=True) if name}
    return Known(state, is_relative, is_dead, metered)


def _warnings(solution: Solution, grid: Grid, estimate: Estimate, rows: Ints, own: int) -> list[str]:
    labels, found = solution.grid.buses.labels, []
    is_first = solution.bus_of == np.arange(len(labels))
    if filled := labels[solution.is_filled & is_first].tolist():
        found.append(
            f"Bus {listed(filled)} has no estimate: it keeps the file's load and generation, "
            "and a power flow gave its voltage."
        )
    if left := labels[np.isnan(solution.state[:, 0]) & ~solution.is_dead & is_first].tolist():
        found.append(f"Bus {listed(left)} is in an island without any estimate, and is left as in the grid file.")
    far_ends = solution.bus_of[solution.grid.branches.ends()[rows][grid.branches.ends() >= own]]
    if added := sorted(solution.loads.keys() - set(far_ends.tolist())):
        node = max(added, key=lambda at: abs(solution.loads[at]))
        size = abs(solution.loads[node]) * grid.base_mva
        found.append(
            f"A load was added at bus {listed(labels[added].tolist())}, where the file has no unit for "
            f"the estimated injection. The largest is {size:.3g} MVA, at bus {labels[node]}. At a bus that truly "
            "has none, --zero-injections avoids that."
        )
    # One end alone differs where an operator's half line has taken over the shunt of its boundary node.
    gaps = np.nan_to_num(np.abs(solution.flows[rows] - flows_of(grid, estimate))).min(axis=1)
    gaps *= grid.branches.impedance != 0
    if numbers := grid.branches.numbers[gaps > _SAME_FLOW].tolist():
        found.append(
            f"Branch {listed(numbers)} was estimated with other data than the case can hold. Its flow differs by up to "
            f"{gaps.max() * grid.base_mva:.3g} MVA, which went into the injections at its ends."
        )
    return [f"Solved case: {text}" for text in found]
