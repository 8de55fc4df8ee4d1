"""A test case as three companies, each with files of its own and an independent estimator's answer."""

import numpy as np
from typer.testing import CliRunner

from support.cases import CASES, column, load_case, read_rows
from tieline.grid.partition import Partition
from tieline_node.cli import app
from tieline_orchestrator.simulation.company_files import write_companies
from tieline_orchestrator.simulation.scenario import Sample
from tieline_orchestrator.simulation.tie_style import TieStyle

NAMES = "east", "north", "west"


def write_operators(folder, case):
    """A folder for each, in which truth.csv is the case's centralized estimate in that company's labels and units."""
    grid, measurements, areas = load_case(case)
    numbers = {row["bus"]: int(row["area"]) - 1 for row in read_rows(areas)}
    of_bus = np.array([numbers[str(label)] for label in grid.buses.labels]) * len(NAMES) // (max(numbers.values()) + 1)
    expected = read_rows(CASES / case / "expected.csv")
    state = np.column_stack([column(expected, "vm_pu"), np.radians(column(expected, "va_deg"))])
    sample = Sample(next(iter(measurements.frames)), state, [])
    write_companies(folder, grid, measurements.meters, [sample], Partition(NAMES, of_bus), TieStyle.MIXED, 0)
    return {name: folder / name for name in NAMES}


def node_command(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def init_operator(folder, address, out=None, listen="tcp://0.0.0.0:15601"):
    """A live bundle that plays the company's readings."""
    files = folder / "grid.m", folder / "measurements.csv", "--borders", folder / "borders.csv"
    addresses, out = (f"--listen={listen}", f"--advertise={address}"), out or folder / "bundle"
    node_command("init", *files, f"--name={folder.name}", *addresses, "--live", "--rate=2", "--out", out)
    return out
