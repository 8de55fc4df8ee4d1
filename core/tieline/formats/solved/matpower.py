"""A solved case for MATPOWER and PYPOWER."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tieline.arrays import Array, Bools, Floats
from tieline.errors import listed
from tieline.formats.grids.any_format import built_in
from tieline.formats.grids.matpower.case_file import case_fields, grid_of_fields
from tieline.formats.grids.matpower.values import Matrix, Value, scalar
from tieline.formats.solved.editing import Amendment
from tieline.formats.solved.flat import UNLIMITED, bus_numbers, ratings_mva, with_plain_branches
from tieline.formats.solved.solution import Solution, equipment_of
from tieline.grid.model import LEAST_REACTANCE, BusType, Grid, Source

_TYPE, _PD, _QD, _VM, _VA = 1, 2, 3, 7, 8
_PG, _QG, _VG, _RUNNING = 1, 2, 5, 7
_R, _X, _TAP, _SHIFT, _CLOSED, _FLOWS = 2, 3, 8, 9, 10, slice(13, 17)
_GENERATOR_COLUMNS = 21


class Own:
    """Every field of the case is kept, but not a script's comments and formulas."""

    def __init__(self, source: Source, suffix: str) -> None:
        given = source.given
        self._name = "The case" if isinstance(given, dict) else str(given)
        self._fields = case_fields(given if isinstance(given, dict) else built_in(given) or given)
        self.notes: list[str] = []

    def _table(self, name: str) -> Floats:
        table = self._fields.get(name)
        return table.numbers if isinstance(table, Matrix) and table.numbers.size else np.zeros((0, _GENERATOR_COLUMNS))

    def grid(self) -> Grid:
        return grid_of_fields(self._name, self._fields).detailed

    def operate(self, grid: Grid, closed: Mapping[int, bool], positions: Mapping[str, float]) -> None:
        self._table("branch")[list(closed), _CLOSED] = list(closed.values())

    def amend(self, grid: Grid, amendments: Mapping[int, Amendment]) -> None:
        for row, (ratio, resistance, reactance) in amendments.items():
            branch = self._table("branch")[row]
            branch[[_R, _X]] *= resistance, reactance
            if ratio != 1:
                branch[_TAP] = (branch[_TAP] or 1) * abs(ratio)
                branch[_SHIFT] += np.angle(ratio, deg=True)

    def adjustable(self, grid: Grid) -> Bools:
        return np.asarray(equipment_of(grid).units.names != "")

    def write(self, solution: Solution, path: Path) -> None:
        bus, gen, branch = map(self._table, ("bus", "gen", "branch"))
        units, base, state = solution.units, solution.grid.base_mva, solution.state
        is_solved = ~np.isnan(state[:, 0])
        bus[is_solved, _VM], bus[is_solved, _VA] = state[is_solved, 0], np.degrees(state[is_solved, 1])
        bus[solution.is_dead, _TYPE] = BusType.ISOLATED
        power = units.power[: len(gen)] * base
        at = np.flatnonzero(~np.isnan(power))
        gen[at, _PG], gen[at, _QG], gen[at, _VG] = power[at].real, power[at].imag, state[units.bus[at], 0]
        gen[at, _RUNNING] = np.maximum(gen[at, _RUNNING], 1)
        drawn = -units.power[len(gen) : len(gen) + len(bus)] * base
        drawn[list(solution.loads)] = [-injection * base for injection in solution.loads.values()]
        at = np.flatnonzero(~np.isnan(drawn))
        bus[at, _PD], bus[at, _QD] = drawn[at].real, drawn[at].imag
        row_of = {number: row for row, number in enumerate(bus[:, 0].tolist())}
        for line in self._table("dcline"):
            ends = [row_of[number] for number in line[:2].tolist()]
            line[7:9] = np.where(is_solved[ends], state[ends, 0], line[7:9])
        bus[list(solution.references), _TYPE] = BusType.REFERENCE
        if bare := [node for node, has_generator in solution.references.items() if not has_generator]:
            added = _generators(bus[bare, 0], np.zeros(len(bare), complex), state[bare, 0], base)[:, : gen.shape[1]]
            self._fields["gen"] = Matrix(np.vstack([gen, np.pad(added, ((0, 0), (0, gen.shape[1] - added.shape[1])))]))
            self._fields.pop("gencost", None)
        if branch.shape[1] >= _FLOWS.stop:
            branch[:, _FLOWS] = np.nan_to_num(solution.flows.view(float) * base)
        if len(ideal := np.flatnonzero((branch[:, _R] == 0) & (branch[:, _X] == 0))):
            branch[ideal, _X] = LEAST_REACTANCE
            self.notes.append(
                f"Solved case: Branch {listed((ideal + 1).tolist())} has no impedance, which MATPOWER cannot solve, "
                f"so it got a reactance of {LEAST_REACTANCE:g} pu."
            )
        _save(self._fields, path)


def _generators(numbers: Array, power: Array, setpoint: Floats, base: float) -> Floats:
    columns = [numbers, power.real, power.imag, UNLIMITED, -UNLIMITED, setpoint, base, 1, UNLIMITED, -UNLIMITED]
    return _table(*columns, *[0] * (_GENERATOR_COLUMNS - len(columns)))


def _table(*columns: object) -> Floats:
    return np.column_stack(np.broadcast_arrays(*(np.asarray(column, float) for column in columns)))


def write_new(grid: Grid, path: Path) -> None:
    """From a flattened grid."""
    grid = with_plain_branches(grid, np.zeros(len(grid.branches), bool))
    buses, branches, base, numbers = grid.buses, grid.branches, grid.base_mva, bus_numbers(grid, 1, 2**53)
    load, shunt, at = buses.load * base, buses.shunt * base, ~np.isnan(buses.setpoint)
    limits = np.nan_to_num(buses.vm_max), np.nan_to_num(buses.vm_min)
    bus = numbers, buses.types, load.real, load.imag, shunt.real, shunt.imag, 1, buses.vm, np.degrees(buses.va)
    section = branches.impedance.real, branches.impedance.imag, 2 * branches.from_shunt.imag
    ratio = np.where(branches.ratio == 1, 0, np.abs(branches.ratio)), np.angle(branches.ratio, deg=True)
    branch = *numbers[branches.ends()].T, *section, ratings_mva(grid), 0, 0, *ratio, branches.closed, -360, 360
    fields: dict[str, Value] = {
        "baseMVA": scalar(base),
        "bus": Matrix(_table(*bus, buses.base_kv, 1, *limits)),
        "gen": Matrix(_generators(numbers[at], buses.generation[at] * base, buses.setpoint[at], base)),
        "branch": Matrix(_table(*branch)),
    }
    if numbers.tolist() != buses.labels.tolist():
        fields["bus_name"] = list(map(str, buses.labels))
    _save(fields, path)


def _save(given: Mapping[str, Value], path: Path) -> None:
    fields = {name: value for name, value in given.items() if value != "" and not name.startswith("_")}
    fields = {"version": "2"} | fields | {"version": "2"}
    if path.suffix.lower() == ".mat":
        from scipy.io import savemat

        plain = {
            name: value.numbers
            if isinstance(value, Matrix)
            else np.array(value, object)[:, None]
            if isinstance(value, list)
            else value
            for name, value in fields.items()
            if "." not in name
        }
        savemat(path, {"mpc": plain})
        return
    function = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"\W", "_", path.stem, flags=re.ASCII))
    lines = [f"function mpc = {function}", *(f"mpc.{name} = {_text(value)};" for name, value in fields.items())]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _text(value: Value) -> str:
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if isinstance(value, list):
        return "{\n" + "".join(f"\t{_text(entry)};\n" for entry in value) + "}"
    rows = ["\t".join(map(_number, row)) for row in value.numbers.tolist()]
    return rows[0] if value.numbers.size == 1 else "[\n" + "".join(f"\t{row};\n" for row in rows) + "]"


def _number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
