"""MATPOWER case files. They are read as data and never executed."""

import re

import numpy as np

from tieline.errors import InputError
from tieline.formats.case_tables import grid_from_tables
from tieline.formats.files import PathLike, read_bytes
from tieline.grid.model import Grid

_COMMENT = re.compile(r"('[^'\n]*')|%.*")
_STATEMENT = re.compile(
    r"\s*(?:function[^\n]*|end\b|return\b|"
    r"mpc\.(\w+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|'[^'\n]*'|[-+.\deE]+)[ \t]*(?=[;\n]|$))[\s;]*"
)


def read_matpower(path: PathLike) -> Grid:
    """Read a `.m` file whose tables are plain numbers."""
    text = _COMMENT.sub(lambda match: match[1] or "", read_bytes(path).decode("utf-8-sig", "replace").replace("\r", ""))
    values: dict[str, tuple[int, str]] = {}
    position = len(text) - len(text.lstrip())
    while position < len(text):
        line = text.count("\n", 0, position) + 1
        if not (match := _STATEMENT.match(text, position)):
            statement = text[position:].partition("\n")[0].strip()[:60]
            raise InputError(
                f"{path}, line {line}: cannot apply `{statement}`. Save the case with MATPOWER's savecase."
            )
        if match[1]:
            values[match[1]] = line, match[2]
        position = match.end()
    for name in ("baseMVA", "bus", "branch"):
        if name not in values:
            raise InputError(f"{path}: there is no mpc.{name}. Is this a MATPOWER case file?")
    tables = {name: _matrix(path, *values.get(name, (1, "[]"))) for name in ("baseMVA", "bus", "gen", "branch")}
    base = tables["baseMVA"][0]
    if len(base) != 1 or not 0 < base[0][0] < np.inf or not tables["bus"][0]:
        raise InputError(f"{path}: the case needs a positive baseMVA and at least one bus.")
    bus, gen, branch = (np.array(tables[name][0]) for name in ("bus", "gen", "branch"))
    return grid_from_tables(base[0][0], bus, gen, branch, lambda name, row: f"{path}, line {tables[name][1][row]}")


def _matrix(path: PathLike, first_line: int, text: str) -> tuple[list[list[float]], list[int]]:
    rows: list[list[float]] = []
    lines = []
    for line, content in enumerate(text.strip("[]").split("\n"), first_line):
        for cells in filter(None, (row.replace(",", " ").split() for row in content.split(";"))):
            try:
                rows.append(list(map(float, cells)))
            except ValueError as error:
                raise InputError(f"{path}, line {line}: {str(error).rpartition(': ')[2]} is not a number.") from None
            if len(cells) != len(rows[0]):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} columns, but the table's first row has {len(rows[0])}."
                )
            lines.append(line)
    return rows, lines
